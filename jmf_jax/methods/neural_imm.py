"""The neural IMM: a GRU on top of the fitted IMM."""

from typing import cast

import jax.numpy as jnp

from jmf_jax.filters.fitted_imm import FittedIMM
from jmf_jax.filters.neural_imm import NeuralIMM
from jmf_jax.methods.config import paper_input_size
from jmf_jax.methods.finishing import with_calibrated_covariance, with_tightest_gate
from jmf_jax.methods.method import Materials, Method, with_first_weights
from jmf_jax.training.loop import Untrained


def _build(given: Materials) -> Untrained:
    fitted = cast(FittedIMM, given.trained["fitted-imm"])
    sizes = (given.config.hidden_size or 6 * paper_input_size(fitted.model),) * 2
    measured = given.calibration.scales, fitted.start, given.calibration.gate
    uninflated = jnp.zeros(len(fitted.model.states))
    template = NeuralIMM(
        fitted.model, fitted.statistics, {}, *measured, uninflated, sizes, given.labelled
    )
    return with_first_weights(template, given, "noise")


_QUICK = {"batches": 100, "batch_size": 32, "learning_rate": 5e-3, "weight_decay": 5.0}
METHOD = Method(
    "neural-imm",
    _build,
    _QUICK,
    paper={**_QUICK, "epochs": 50, "batches": 500},  # Not in the paper, so just a longer run.
    needs_states=False,
    needs_covariances=True,
    builds_on=("fitted-imm",),
    finishing=(with_tightest_gate, with_calibrated_covariance),
)
