"""Every hyperparameter, and what the presets share."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from jmf_jax._utils.errors import InputError, unknown
from jmf_jax._utils.pytree import T
from jmf_jax.model.model import Model

PRESETS = ("quick", "paper")
# What a user may set, as a keyword of `fit` or a flag of `train`. A preset decides the rest.
COMMON = "epochs", "hidden_size", "learning_rate", "segment", "gate", "horizon"
ADVANCED = (
    *("batches", "batch_size", "clip_norm", "weight_decay", "schedule", "augment", "diagonal"),
    *("tail", "correction", "features", "gain", "mode_size", "head_size", "context"),
)
Preset = Mapping[str, object]

# The paper's Table I. It truncates BPTT to 20 rows on its long systems only.
TABLE_I: Preset = {
    "epochs": 50,
    "batches": 0,
    "batch_size": 16,
    "learning_rate": 5e-4,
    "clip_norm": 2.5,
    "optimizer": "adam",
    "rounds": 1,
    "decay": "constant",
    "alternate": "epoch",
    "rehearsal": 0.0,
    "tempering": 0.0,
    "weight_decay": 0.0,
    "features": "paper",
    "augment": "off",
    "starts": "observed",
    "gain": "direct",
    "mode_size": 64,
    "mode_layers": 2,
    "hidden_size": 0,
    "segment": lambda length: 0 if length <= LONGEST_FULL_BPTT else 20,
}
LONGEST_FULL_BPTT = 200


def option(
    default: T,
    help: str,
    *,
    least: float = 0,
    below: float = math.inf,
    choices: tuple[str, ...] = (),
    words: tuple[str, ...] = (),
) -> T:
    """`choices` are all that it may be. `words` may stand in place of a number."""
    metadata = {"help": help, "least": least, "below": below, "choices": choices, "words": words}
    return dataclasses.field(default=default, metadata=metadata)


@dataclasses.dataclass(frozen=True)
class Config:
    """The defaults are those that the filters of the preset `quick` share."""

    epochs: int = option(5, "epochs in a round; each ends with a validation", least=1)
    batches: int = option(40, "updates in an epoch, for each network; 0 is a pass over the data")
    batch_size: int = option(64, "segments in a batch", least=1)
    segment: int = option(20, "rows that a gradient flows through; 0 is whole trajectories")
    horizon: int = option(0, "train on forecasts of up to so many rows, and choose by them")
    spacing: int = option(0, "train by the likelihood of readings so many rows apart")
    trial_spacing: int = option(0, "also try this spacing, in case the sensors smooth")
    optimizer: str = option("muon", "for the networks' matrices", choices=("muon", "adam"))
    learning_rate: float = option(2e-2, "the step size for networks", least=1e-12)
    decay: str = option("cosine", "the step size's schedule", choices=("cosine", "constant"))
    rounds: int = option(
        3, "most rounds of epochs; validation asks for each after the first", least=1
    )
    growth: int = option(1, "each round has so many times the updates of the last", least=1)
    stall: float = option(
        0.03, "share by which a round must improve validation for another to follow", below=1
    )
    stall_over: float = option(0.5, "the last part of a round in which that gain is measured")
    clip_norm: float = option(1.0, "largest gradient norm of the active network", least=1e-12)
    weight_decay: float = option(2.0, "decoupled weight decay, for each pass over the data")
    schedule: str = option(
        "als", "train the networks in turn, or together", choices=("als", "joint")
    )
    alternate: str = option("batch", "how often ALS changes network", choices=("batch", "epoch"))
    starts: str = option(
        "true",
        "where a segment with no x0 starts; true takes what the truth gives",
        choices=("observed", "true"),
    )
    rehearsal: float = option(0.1, "share of segments with wrong starts and outages", below=1)
    tempering: float = option(
        10.0, "squared error, in typical ones, past which an error costs only its size; 0 is never"
    )
    nll_weight: float = option(
        0.03, "weight of the NLL beside the MSE, where there is a covariance"
    )
    augment: str = option(
        "auto",
        "mirror the recordings and swap their errors; auto is on if each row is seen 10 times",
        choices=("auto", "on", "off"),
    )
    statistics_rate: float = option(6e-2, "Adam's step size for fitted-imm", least=1e-12)
    gate: float | str = option(
        "auto",
        "standard deviations past which an observation is dropped; or off",
        least=1,
        words=("auto", "off"),
    )
    tail: str = option("learned", "Student's t noise in the fitted IMM", choices=("learned", "off"))
    diagonal: str = option(
        "off", "learn these without correlations", choices=("off", "Q", "R", "QR")
    )
    correction: str = option(
        "learned", "corrections to f, and a sensor's bias over the map", choices=("learned", "off")
    )
    features: str = option(
        "body",
        "what the networks see: body adds the body's frame, states and inputs to relative",
        choices=("body", "relative", "paper"),
    )
    gain: str = option(
        "auto",
        "JMFNet's: auto is ours, direct the paper's; factored and local are for large states",
        choices=("auto", "direct", "factored", "local"),
    )
    gain_rank: int = option(32, "rank of the learned part of a factored gain", least=1)
    mode_size: int = option(16, "units in each layer of the mode network", least=1)
    mode_layers: int = option(1, "GRU layers of the mode network", least=1)
    hidden_size: int = option(32, "units of every other network; 0 is the paper's rule")
    heads: int = option(4, "attention heads of the Transformer", least=1)
    head_size: int = option(64, "units in the Transformer's feed-forward layers", least=1)
    context: int = option(32, "rows that the Transformer looks back; 0 is a whole trajectory")
    dropout: float = option(0.0, "dropout rate of the Transformer", below=1)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, rules = getattr(self, field.name), field.metadata
            if rules["choices"]:
                if value not in rules["choices"]:
                    raise unknown(field.name, value, rules["choices"])
                continue
            if value in rules["words"]:
                continue
            whole = field.type is int
            kinds = (int, np.integer) if whole else (int, float, np.integer, np.floating)
            if not isinstance(value, kinds) or not rules["least"] <= value < rules["below"]:
                wanted = "a whole number" if whole else "a number"
                span = f"at least {rules['least']}"
                span += " and below 1" if rules["below"] == 1 else ""
                span += "".join(f", or {word}" for word in rules["words"])
                raise InputError(f"{field.name} must be {wanted} of {span}, not {value!r}.")
            object.__setattr__(self, field.name, int(value) if whole else float(value))


def check_hyperparameters(given: Preset) -> None:
    for name in given.keys() - {*COMMON, *ADVANCED}:
        raise unknown("hyperparameter", name, (*COMMON, *ADVANCED))
    Config(**given)  # type: ignore[arg-type]


def paper_input_size(model: Model) -> int:
    """The length of the paper's input I, of which its layers' sizes are multiples."""
    modes, states, observations = model.shape
    return 2 * observations + states + modes
