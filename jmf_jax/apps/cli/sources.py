"""Where a run's data come from. Each source declares its flags and how it makes its task."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from jmf_jax._utils.errors import unknown
from jmf_jax.apps.cli import tasks
from jmf_jax.apps.cli.no_equations import Regimes
from jmf_jax.apps.cli.tasks import SIZES, SYSTEM_OPTIONS, Settings, Task
from jmf_jax.io.metr_la import WHERE
from jmf_jax.io.model_files.read import read_model
from jmf_jax.io.tables.times import Layout
from jmf_jax.model.model import Model
from jmf_jax.systems import SIMULATED


class Files(NamedTuple):
    model: str
    data: Path
    test: Path | None
    validation: Path | None
    layout: Layout
    regimes: Regimes | None = None

    def own_model(self) -> Model:
        return (
            self.regimes.model(self.data, self.layout) if self.regimes else read_model(self.model)
        )


class Source(NamedTuple):
    """A kind of data for `train`.

    Attributes:
        description: What messages call it.
        task: Makes the data to train and test on, and the filters that need no training.
        flags: Those of `train`'s data flags that apply to it.
        required: The flags that it cannot go without, and `advice` says how to give them.
        filters: What is trained if the user names nothing.
        test_task: Makes the test data again for `evaluate`, from the data's path and the model.
            A source without one has its test data stored in the run.
        simulated: Its true statistics are known, and its settings alone decide its data.
    """

    description: str
    task: Callable[[Settings, Files, Sequence[str]], Task]
    flags: tuple[str, ...]
    required: tuple[str, ...] = ()
    advice: str = ""
    filters: tuple[str, ...] = ()
    test_task: Callable[[Settings, Path, Model, Sequence[str]], Task] | None = None
    simulated: bool = False


RECORDINGS = Source(
    "your own data",
    lambda _, files, __: tasks.recorded(files.own_model(), *files[1:5]),
    flags=("data", "model", "test", "validation", *Regimes._fields),
    required=("data",),
    advice="Give --system NAME, or --data TABLE with --model FILE or --modes COUNT.",
)
_SIMULATION = Source(
    "a simulated system",
    lambda settings, _, references: tasks.simulated(settings, references, training=True),
    flags=(*SYSTEM_OPTIONS, *SIZES),
    test_task=lambda settings, _, __, names: tasks.simulated(settings, names, training=False),
    simulated=True,
)
_TRAFFIC = Source(
    "traffic",
    lambda settings, files, _: tasks.on_traffic(settings, files.data),
    flags=("data", *SIZES),
    required=("data",),
    advice=WHERE,
    filters=("jmfnet", "gru", "lstm", "transformer"),  # The paper's comparison.
    test_task=lambda settings, path, model, _: tasks.on_traffic(settings, path, model),
)
SYSTEMS = {**dict.fromkeys(SIMULATED, _SIMULATION), "traffic": _TRAFFIC}
DATA_FLAGS = tuple(dict.fromkeys(f for s in (RECORDINGS, *SYSTEMS.values()) for f in s.flags))


def source_of(system: str | None) -> Source:
    if system is not None and system not in SYSTEMS:
        raise unknown("system", system, SYSTEMS)
    return RECORDINGS if system is None else SYSTEMS[system]
