"""What a run trains and scores on: a simulated system, a user's tables, or the traffic data."""

import dataclasses
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import numpy as np

from jmf_jax import systems
from jmf_jax._utils.errors import InputError, flag, unknown
from jmf_jax._utils.precision import precision
from jmf_jax._utils.pytree import AnyArray
from jmf_jax._utils.robust import robust_mean
from jmf_jax.apps.cli import baselines
from jmf_jax.apps.cli.transitions import fit_transition
from jmf_jax.filters.classical import IMM, KnownMode
from jmf_jax.filters.ensemble import EnsembleFilter
from jmf_jax.filters.particle import ParticleFilter
from jmf_jax.filters.protocol import Estimate, Filter
from jmf_jax.filters.rao_blackwellised import RaoBlackwellisedFilter
from jmf_jax.inference import readings
from jmf_jax.inference.scores import Scores, Subsets, near_the_truth, score_estimates, score_filter
from jmf_jax.io.metr_la import read_speeds
from jmf_jax.io.tables.read import read_table
from jmf_jax.io.tables.times import Layout
from jmf_jax.learn.calibration.calibration import keeps_covariances
from jmf_jax.learn.config import LONGEST_FULL_BPTT, Preset
from jmf_jax.learn.ensemble import tuned_ensemble
from jmf_jax.learn.precision import needs_float64
from jmf_jax.learn.splits import TEST_SHARE, hold_out
from jmf_jax.model.model import Model
from jmf_jax.model.trajectories import Trajectories
from jmf_jax.systems import traffic

GIVEN_TRUE_STATISTICS = ("imm", "particle", "rb-particle", "known-mode", "ensemble")
SYSTEM_OPTIONS = ("noise", "noise_db", "mismatch", "sigma", "size")
SIZES = ("train_size", "validation_size", "test_size")

_GRID_SIZES, _TUNING_RECORDINGS = (256, 16, 32), 8  # Each cell of a grid is a sample too.
_TRAFFIC_SIZES = {"quick": (2048, 256, 512), "paper": (40_000, 10_000, 5000)}


class Settings(NamedTuple):
    """All that decides a run's result, besides its data."""

    system: str | None
    options: Mapping[str, float | str]
    sizes: Mapping[str, int]
    preset: str = "quick"
    seed: int = 0
    particles: int = 200
    hyperparameters: Preset = MappingProxyType({})
    use_modes: bool = False


@dataclasses.dataclass(eq=False)
class Task:
    """`references` are filters that need no training, and `baselines` are no filters."""

    model: Model
    test: Trajectories
    train: Trajectories | None = None
    validation: Trajectories | None = None
    references: dict[str, Filter] = dataclasses.field(default_factory=dict)
    baselines: dict[str, Callable[[Trajectories], Any]] = dataclasses.field(default_factory=dict)
    subsets: Subsets = dataclasses.field(default_factory=dict)
    dt: float | None = None

    def precision(self) -> AbstractContextManager[None]:
        """That of training on such data, whose programs are compiled already."""
        return precision(needs_float64(self.model, self.test))

    def test_scores(self, learned: Mapping[str, Filter]) -> dict[str, Scores]:
        filters = {**learned, **self.references}
        with self.precision():
            scores = {n: score_filter(each, self.test, self.subsets) for n, each in filters.items()}
        for name, estimate in self.baselines.items():
            found = near_the_truth(self.model, Estimate(estimate(self.test)), self.test.states)
            scores[name] = score_estimates([(self.test, found)], self.subsets)
        return {name: row for name, row in scores.items() if row}


def make_system(name: str | None, options: Mapping[str, float | str]) -> systems.System:
    if name not in systems.SIMULATED:
        raise unknown("system", name, systems.SIMULATED)
    make = systems.SIMULATED[name]
    for option in sorted(options.keys() - inspect.signature(make).parameters.keys()):
        raise InputError(f"{flag(option)} does not apply to the system {name}. Leave it out.")
    return make(**options)


def sample_sizes(preset: str, length: int, name: str = "jmfnet") -> tuple[int, int, int]:
    """How many trajectories to simulate for training, validation and test."""
    if preset == "paper":
        return 100_000 if name == "transformer" else 40_000, 10_000, 10_000
    return (8192, 512, 2048) if length <= LONGEST_FULL_BPTT else (1024, 64, 1024)


def simulated(settings: Settings, references: Sequence[str], *, training: bool) -> Task:
    system = make_system(settings.system, settings.options)
    usual = _GRID_SIZES if system.model.grid else sample_sizes(settings.preset, system.length)
    sizes = _sizes(settings, usual)
    keys = jax.random.split(jax.random.key(settings.seed), 3)
    known = system.model, system.statistics
    told: dict[str, Any] = {
        "imm": IMM(*known),
        "particle": ParticleFilter(*known, settings.particles, settings.seed),
        "rb-particle": RaoBlackwellisedFilter(*known, settings.particles, settings.seed),
        "known-mode": KnownMode(*known),
    }

    def sample(key: jax.Array, count: int) -> Trajectories:
        return jax.tree.map(np.asarray, system.sample(key, count))

    task = Task(system.model, sample(keys[2], sizes[2]))
    if system.model.grid:
        # The IMM's covariances would take longer than all the rest, past a few dozen states.
        told = {"imm": told["imm"]} if keeps_covariances(system.model) else {}
        if "ensemble" in references:
            validation = sample(keys[1], sizes[1])[:_TUNING_RECORDINGS]
            told["ensemble"] = tuned_ensemble(
                EnsembleFilter(*known, seed=settings.seed), validation
            )
    task.references = {name: filter for name, filter in told.items() if name in references}
    if training:
        task.train, task.validation = map(sample, keys[:2], sizes[:2])
    return task


def recorded(
    model: Model, data: Path, test: Path | None, validation: Path | None, layout: Layout
) -> Task:
    table = read_table(data, model, layout=layout)

    def read(path: Path) -> Trajectories:
        return read_table(path, model, layout=layout).data

    rest, tested = (table.data, read(test)) if test else hold_out(table.data, TEST_SHARE)
    return Task(model, tested, rest, read(validation) if validation else None, dt=table.dt)


def add_measurements(task: Task, typical_state: AnyArray) -> None:
    """On users' data the baseline is what the sensors said, where they read a state directly."""
    if readings.measured_states(task.model):
        task.subsets = {"measured": readings.measured_subset(task.model)}
        task.baselines["measurements"] = lambda d: readings.raw_measurements(
            task.model, d, typical_state
        )


def on_traffic(settings: Settings, path: Path, model: Model | None = None) -> Task:
    """Without `model`, each mode's transition is learned first, from the training days alone."""
    days, seed = traffic.split(read_speeds(path)), settings.seed
    usual = robust_mean(days[0].values)
    sizes = _sizes(settings, _TRAFFIC_SIZES[settings.preset])
    train, validation, test = (
        traffic.splice(part, usual, size, np.random.default_rng([seed, i]))
        for i, (part, size) in enumerate(zip(days, sizes))
    )
    if model is None:
        keys = jax.random.split(jax.random.key(seed), len(traffic.MODES))
        pairs = (_pairs_by_mode(part, usual) for part in days[:2])
        model = traffic.model(days[0].sensors, list(map(fit_transition, *pairs, keys)))
    seen = np.arange(len(model.states)) < traffic.SEEN
    task = Task(model, test, train, validation, subsets={"seen": seen, "unseen": ~seen})
    task.baselines = {
        "last-known": baselines.last_known,
        "ridge": lambda data: baselines.ridge_from_seen(train, validation, data, from_start=False),
        "ridge-from-x0": lambda data: baselines.ridge_from_seen(
            train, validation, data, from_start=True
        ),
    }
    return task


def _pairs_by_mode(
    speeds: traffic.Speeds, usual: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    before, after = speeds.filled(usual)[:-1], speeds.values[1:]
    for mode in range(len(traffic.MODES)):
        chosen = speeds.modes[1:] == mode
        yield before[chosen], after[chosen]


def _sizes(settings: Settings, defaults: Sequence[int]) -> list[int]:
    return [settings.sizes.get(part, default) for part, default in zip(SIZES, defaults)]
