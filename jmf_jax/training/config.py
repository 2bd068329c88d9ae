"""The hyperparameters of gradient descent."""

import dataclasses
import math

import numpy as np

from jmf_jax.core.errors import InputError, unknown
from jmf_jax.core.pytree import T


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
class TrainingConfig:
    """Each field is a keyword of `fit` and a flag of `train`. The defaults are `quick`'s."""

    epochs: int = option(5, "epochs in a round; each ends with a validation", least=1)
    batches: int = option(40, "updates of each network in an epoch; 0 is a pass over the data")
    batch_size: int = option(128, "segments in a batch", least=1)
    segment: int = option(20, "rows that a gradient flows through; 0 is whole trajectories")
    horizon: int = option(0, "train on forecasts of up to so many rows, and choose by them")
    optimizer: str = option("muon", "for the networks' matrices", choices=("muon", "adam"))
    learning_rate: float = option(2e-2, "the step size for networks", least=1e-12)
    decay: str = option("cosine", "the step size's schedule", choices=("cosine", "constant"))
    rounds: int = option(
        3, "most rounds of epochs; validation asks for each after the first", least=1
    )
    stall: float = option(
        0.03, "share by which a round must improve validation for another to follow", below=1
    )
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
                span = f"at least {rules['least']}" + " and below 1" * (rules["below"] == 1)
                span += "".join(f", or {word}" for word in rules["words"])
                raise InputError(f"{field.name} must be {wanted} of {span}, not {value!r}.")
            object.__setattr__(self, field.name, int(value) if whole else float(value))
