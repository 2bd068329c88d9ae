"""Every hyperparameter, and what the presets share."""

import dataclasses
import warnings
from collections.abc import Mapping

from jmf_jax.model.model import Model
from jmf_jax.training.config import TrainingConfig, option

PRESETS = ("quick", "paper")
COMMON = ("epochs", "hidden_size", "learning_rate", "segment", "gate", "horizon")  # What users set.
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
# A filter with one network gets as many updates as two networks have together.
ONE_NETWORK: Preset = {"batches": 2 * TrainingConfig.batches}
# A network that adapts the fitted IMM starts close to its best, and soon overfits.
ON_THE_IMM: Preset = {"batch_size": 64, "learning_rate": 7e-3, "weight_decay": 5.0}
# With no equations to start from, a network needs many more, and longer segments.
MODEL_FREE: Preset = {
    "epochs": 10,
    "batches": 500,
    "batch_size": 16,
    "segment": 50,
    "optimizer": "adam",
    "learning_rate": 7e-3,
    "rounds": 1,
}
# Released hyperparameters that no longer do anything, with their types. They are accepted.
RETIRED = {"loss": str, "folds": int}
RENAMED = {"thinning": "horizon"}


@dataclasses.dataclass(frozen=True)
class Config(TrainingConfig):
    """Those of training, then those of the methods."""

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
        choices=("body", "relative", "invariant", "paper"),
    )
    gain: str = option(
        "auto",
        "JMFNet's; auto trains tracked and paired, and held-out data choose",
        choices=("auto", "weighted", "direct", "factored", "tracked", "paired"),
    )
    gain_rank: int = option(32, "rank of the learned part of a factored gain", least=1)
    mode_size: int = option(32, "units in each layer of the mode network", least=1)
    mode_layers: int = option(1, "GRU layers of the mode network", least=1)
    hidden_size: int = option(32, "units of every other network; 0 is the paper's rule")
    heads: int = option(4, "attention heads of the Transformer", least=1)
    head_size: int = option(64, "units in the Transformer's feed-forward layers", least=1)
    context: int = option(32, "rows that the Transformer looks back; 0 is a whole trajectory")
    dropout: float = option(0.0, "dropout rate of the Transformer", below=1)


def without_retired(hyperparameters: Preset) -> Preset:
    """Warn of those that have no effect, and leave them out. Give the renamed their new names."""
    kept = dict(hyperparameters)
    for name, value in hyperparameters.items():
        if name in RETIRED or (name, value) == ("features", "invariant"):
            warnings.warn(f"{name}={value} no longer has an effect. Leave it out.", stacklevel=2)
            del kept[name]
        elif name in RENAMED and kept.pop(name) != 1:  # A thinning of 1 was none.
            kept.setdefault(RENAMED[name], value)
    return kept


def paper_input_size(model: Model) -> int:
    """The length of the paper's input I, of which its layers' sizes are multiples."""
    modes, states, observations = model.shape
    return 2 * observations + states + modes
