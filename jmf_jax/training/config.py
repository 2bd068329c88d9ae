"""Hyperparameters and their presets. Each is a keyword of `fit` and a flag of `train`."""

import dataclasses
import math
from typing import Any

import numpy as np

from jmf_jax.errors import InputError, unknown
from jmf_jax.limits import COVARIANCE_DIMENSION

LEARNED = ("jmfnet", "kalmannet", "gru", "lstm", "transformer", "fitted-imm", "neural-imm")
MODEL_FREE = ("gru", "lstm", "transformer")
WITH_COVARIANCE = ("fitted-imm", "neural-imm")
PRESETS = ("quick", "paper")


def _option(default: Any, help: str, *, least: float = 0, choices: tuple[str, ...] = ()) -> Any:
    metadata = {"help": help, "least": least, "choices": choices}
    return dataclasses.field(default=default, metadata=metadata)


@dataclasses.dataclass(frozen=True)
class Config:
    """The defaults are the `quick` preset of JMFNet."""

    epochs: int = _option(10, "epochs; each ends with a validation", least=1)
    batches: int = _option(250, "updates of each network in an epoch; 0 is a pass over the data")
    batch_size: int = _option(16, "segments in a batch", least=1)
    segment: int = _option(50, "rows that a gradient flows through; 0 is whole trajectories")
    learning_rate: float = _option(7e-3, "Adam's step size for networks", least=1e-12)
    statistics_rate: float = _option(6e-2, "Adam's step size for fitted-imm", least=1e-12)
    decay: str = _option("cosine", "the step size's schedule", choices=("cosine", "constant"))
    clip_norm: float = _option(1.0, "largest gradient norm of the active network", least=1e-12)
    weight_decay: float = _option(2.0, "decoupled weight decay, for each pass over the data")
    schedule: str = _option(
        "als", "train the networks in turn, or together", choices=("als", "joint")
    )
    alternate: str = _option("batch", "how often ALS changes network", choices=("batch", "epoch"))
    rehearsal: float = _option(0.1, "share of segments that rehearse odd starts and outages")
    tempering: float = _option(
        50.0, "squared error, in typical ones, past which the loss flattens; 0 is never"
    )
    nll_weight: float = _option(
        0.1, "weight of the NLL beside the MSE, where there is a covariance"
    )
    features: str = _option("relative", "the networks' inputs", choices=("relative", "paper"))
    gain: str = _option(
        "auto",
        "how the gain is formed; auto is weighted up to 16 states, then factored",
        choices=("auto", "weighted", "direct", "factored"),
    )
    gain_rank: int = _option(32, "rank of the learned part of a factored gain", least=1)
    mode_size: int = _option(32, "units in each layer of the mode network", least=1)
    mode_layers: int = _option(1, "GRU layers of the mode network", least=1)
    hidden_size: int = _option(32, "units of every other network; 0 is the paper's rule")
    heads: int = _option(4, "attention heads of the Transformer", least=1)
    head_size: int = _option(64, "units in the Transformer's feed-forward layers", least=1)
    context: int = _option(32, "rows that the Transformer looks back; 0 is a whole trajectory")
    dropout: float = _option(0.0, "dropout rate of the Transformer")

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, rules = getattr(self, field.name), field.metadata
            if rules["choices"]:
                if value not in rules["choices"]:
                    raise unknown(field.name, value, rules["choices"])
                continue
            whole = field.type is int
            kinds = (int, np.integer) if whole else (int, float, np.integer, np.floating)
            if not isinstance(value, kinds) or not rules["least"] <= value < math.inf:
                wanted = "a whole number" if whole else "a number"
                raise InputError(
                    f"{field.name} must be {wanted} of at least {rules['least']}, not {value!r}."
                )
            object.__setattr__(self, field.name, int(value) if whole else float(value))
        if self.rehearsal >= 1 or self.dropout >= 1:
            raise InputError("rehearsal and dropout are shares, and must be below 1.")


# Filters with one network get as many updates as JMFNet's two have together.
_QUICK: dict[str, dict[str, Any]] = {
    "jmfnet": {},
    "kalmannet": {"batches": 500},
    "gru": {"batches": 500, "hidden_size": 64},
    "lstm": {"batches": 500, "hidden_size": 64},
    "transformer": {"batches": 500, "learning_rate": 3e-3},
    "fitted-imm": {
        "epochs": 8,
        "batches": 75,
        "batch_size": 32,
        "rehearsal": 0.0,
        "weight_decay": 0.0,
    },
    "neural-imm": {"batches": 100, "batch_size": 32, "learning_rate": 5e-3, "weight_decay": 5.0},
}

_TABLE_I: dict[str, Any] = {
    "epochs": 50,
    "batches": 0,
    "batch_size": 16,
    "learning_rate": 5e-4,
    "clip_norm": 2.5,
    "decay": "constant",
    "alternate": "epoch",
    "rehearsal": 0.0,
    "tempering": 0.0,
    "weight_decay": 0.0,
    "features": "paper",
    "gain": "direct",
    "mode_size": 64,
    "mode_layers": 2,
    "hidden_size": 0,
}

# The last two are not in the paper, so they get a longer quick run.
_PAPER: dict[str, dict[str, Any]] = {
    "jmfnet": _TABLE_I,
    "kalmannet": _TABLE_I,
    "gru": {**_TABLE_I, "epochs": 100},
    "lstm": {**_TABLE_I, "epochs": 100},
    "transformer": {
        **_TABLE_I,
        "epochs": 250,
        "heads": 8,
        "head_size": 256,
        "context": 0,
        "dropout": 0.1,
    },
    "fitted-imm": {**_QUICK["fitted-imm"], "epochs": 20},
    "neural-imm": {**_QUICK["neural-imm"], "epochs": 50, "batches": 500},
}

_LONGEST_FULL_BPTT = 200
_PAPER_SEGMENT = 20


def configure(
    name: str, preset: str, length: int, states: int, overrides: dict[str, Any]
) -> Config:
    """The hyperparameters of one filter, for trajectories of up to `length` rows."""
    if name not in LEARNED:
        raise unknown("learned filter", name, LEARNED)
    if preset not in PRESETS:
        raise unknown("preset", preset, PRESETS)
    known = [field.name for field in dataclasses.fields(Config)]
    for option in overrides.keys() - known:
        raise unknown("hyperparameter", option, known)
    values = dict((_QUICK if preset == "quick" else _PAPER)[name])
    if preset == "quick" and states > COVARIANCE_DIMENSION:  # Each update costs far more.
        values["batches"] = values.get("batches", Config.batches) // 10
    if preset == "paper" and name not in WITH_COVARIANCE:
        values["segment"] = 0 if length <= _LONGEST_FULL_BPTT else _PAPER_SEGMENT
    config = Config(**{**values, **overrides})
    segment, context = min(config.segment or length, length), min(config.context or length, length)
    return dataclasses.replace(config, segment=segment, context=context)


def sample_sizes(preset: str, length: int, name: str = "jmfnet") -> tuple[int, int, int]:
    """How many trajectories to simulate for training, validation and test."""
    if preset == "paper":
        return 100_000 if name == "transformer" else 40_000, 10_000, 10_000
    return (8192, 512, 2048) if length <= _LONGEST_FULL_BPTT else (1024, 64, 1024)
