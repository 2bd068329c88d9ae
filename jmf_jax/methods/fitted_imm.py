"""The fitted IMM: Q, R and Π by gradient descent through the filter."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jmf_jax.core.linalg import cholesky, matmul, transpose, triangular
from jmf_jax.core.precision import as_device_floats
from jmf_jax.core.pytree import Params, replace
from jmf_jax.filters.fitted_imm import FittedIMM
from jmf_jax.methods.finishing import with_tightest_gate
from jmf_jax.methods.method import Materials, Method
from jmf_jax.training.loop import Untrained


def _build(given: Materials) -> Untrained:
    statistics, start, gate = (
        given.calibration.statistics,
        given.calibration.start,
        given.calibration.gate,
    )
    assert statistics is not None
    # A little noise lets modes that start alike part ways.
    draw = np.random.default_rng(given.seed).normal
    changes = {name: draw(0, 0.01, np.shape(leaf)) for name, leaf in vars(statistics).items()}
    parts = as_device_floats(
        (FittedIMM(given.model, statistics, start, gate), {"statistics": changes})
    )
    return Untrained(*parts, _with_statistics, (("statistics",),), given.config.statistics_rate)


def _with_statistics(template: FittedIMM, params: Params) -> FittedIMM:
    """The weights are changes relative to the first guess, so they have no units."""
    first, changes = template.statistics, params["statistics"]

    def changed(cov: Array, change: Array) -> Array:
        factor = matmul(cholesky(cov), triangular(change))
        return matmul(factor, transpose(factor))

    Q, R = changed(first.Q, changes["Q"]), changed(first.R, changes["R"])
    transition = jax.nn.softmax(jnp.log(first.transition) + changes["transition"])
    return replace(template, statistics=replace(first, Q=Q, R=R, transition=transition))


_QUICK = {"epochs": 8, "batches": 75, "batch_size": 32, "rehearsal": 0.0, "weight_decay": 0.0}
METHOD = Method(
    "fitted-imm",
    _build,
    _QUICK,
    paper={**_QUICK, "epochs": 20},  # Not in the paper, so just a longer run.
    needs_states=False,
    needs_covariances=True,
    finishing=(with_tightest_gate,),
)
