"""A filter's gradient descent, and the fitted IMM's second one where there are no true states."""

from typing import NamedTuple

import numpy as np

from jmf_jax._utils.linalg import from_diagonal
from jmf_jax._utils.pytree import replace
from jmf_jax.filters.gated_imm import GatedIMM
from jmf_jax.learn.segments import TrainingSet
from jmf_jax.learn.sgd import History
from jmf_jax.learn.trainer import Trainer
from jmf_jax.learn.training import Training
from jmf_jax.learn.tunable import Trainable, as_filter
from jmf_jax.learn.validation import Validation

_HIDDEN_NOISE = 2.0  # The least factor on the noise's deviation that shows a sensor to smooth.


class Descent(NamedTuple):
    """`part` is what was trained on, and `additions` names how it was augmented."""

    trainer: Trainer
    part: TrainingSet
    additions: list[str]
    validation: Validation
    tuned: Trainable
    history: History
    epoch: int


def descended(name: str, trainer: Trainer, training: Training) -> Descent:
    part, additions = trainer.training_set(training.setup.data.part)
    validation = training.setup.validation(trainer.config)
    key = name if trainer.is_network else name + training.suffix
    found = trainer.trained(key, part, validation, training.store, training.progress)
    return Descent(trainer, part, additions, validation, *found)


def or_on_spaced_readings(run: Descent, training: Training) -> Descent:
    """From one row to the next a sensor that smooths its output looks exact, but not from afar.

    Spaced readings also score better where the motion is smoother than the model's. They then show
    less noise and give worse states, so a better score alone is not enough.
    """
    config = replace(run.trainer.config, spacing=run.trainer.config.trial_spacing)
    trainer = Trainer(_with_noisy_start(run.trainer), training.setup, config)
    spaced = descended("fitted-imm-spaced", trainer, training)
    new, old, check = as_filter(spaced.tuned), as_filter(run.tuned), spaced.validation
    if not _noise(new) > _HIDDEN_NOISE * _noise(old):
        return run
    return spaced if check.clearly_better(check.blocks(new), check.blocks(old)) else run


def _with_noisy_start(trainer: Trainer) -> Trainable:
    """R starts as large as the innovations. Near zero it has no gradient."""
    first, setup = trainer.filter, trainer.setup
    assert setup.calibration.noise_cov is not None
    deviations = np.sqrt(np.einsum("mii->mi", setup.calibration.noise_cov))
    wider = np.log(np.min(setup.scales(trainer.config).innovation, 0)[None] / deviations)
    changes = first.params["statistics"]
    changes = changes | {"R": changes["R"] + from_diagonal(wider)}
    return replace(first, params=first.params | {"statistics": changes})


def _noise(imm: GatedIMM) -> float:
    """The geometric mean of the observations' deviations."""
    return float(np.exp(np.log(np.einsum("mii->mi", imm.statistics.R)).mean() / 2))
