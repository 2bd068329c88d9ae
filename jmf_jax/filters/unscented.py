"""The unscented transform, as a statistical linearisation that the Kalman algebra can use.

The sigma points are the scaled ones of Wan and van der Merwe (2000) with alpha = 1, beta = 2 and
kappa = 0. No weight is then negative, which float32 needs. They are drawn afresh for the update.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmf_jax.core.arrays import wrap
from jmf_jax.core.linalg import cholesky, outer, sandwich, transpose
from jmf_jax.filters.gaussian import Belief, Prediction, predict
from jmf_jax.model.equations import move, observation_noise, observe, process_noise
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, observation_angles, state_angles
from jmf_jax.model.statistics import Statistics

_BETA = 2  # Optimal for a Gaussian.


def unscented_predict(
    model: Model,
    mixed: Belief,
    Q: Float[Array, "mode state state"],
    R: Float[Array, "mode obs obs"],
    u: Inputs,
) -> tuple[Prediction, Float[Array, "mode state state"], Float[Array, "mode obs obs"]]:
    """The prediction, and Q and R enlarged by what the straight lines leave unexplained."""
    means, F, left = _regress(
        lambda xs: move(model, xs, u), mixed.means, mixed.covs, state_angles(model)
    )
    covs, Q = sandwich(F, mixed.covs), Q + left
    expected, H, left = _regress(
        lambda xs: observe(model, xs, u), means, covs + Q, observation_angles(model)
    )
    return Prediction(means, covs, mixed.log_probs, F, expected, H), Q, R + left


def _regress(
    function: Callable[[Array], Array],
    means: Float[Array, "mode state"],
    covs: Float[Array, "mode state state"],
    angles: Bool[np.ndarray, "*mode out"],
) -> tuple[Float[Array, "mode out"], Float[Array, "mode out state"], Float[Array, "mode out out"]]:
    size, factor = means.shape[1], cholesky(covs)
    offsets = math.sqrt(size) * jnp.moveaxis(factor, 2, 0)
    centre = function(means)
    ahead, behind = (
        wrap(jax.vmap(function)(means[None] + sign * offsets) - centre[None], angles)
        for sign in (1, -1)
    )
    odd, even = (ahead - behind) / (2 * math.sqrt(size)), (ahead + behind) / 2
    shift = even.mean(0)
    slope = jax.scipy.linalg.solve_triangular(factor, jnp.moveaxis(odd, 0, 1), trans=1, lower=True)
    return (
        centre + shift,
        transpose(slope),
        outer(even - shift[None]).mean(0) + _BETA * outer(shift),
    )


def classical_predict(
    model: Model, statistics: Statistics, mixed: Belief, u: Inputs, unscented: bool
) -> tuple[Prediction, Float[Array, "mode state state"], Float[Array, "mode obs obs"]]:
    """The prediction with this step's Q and R, by sigma points or by Jacobians."""
    Q, R = process_noise(model, statistics.Q, u), observation_noise(model, statistics.R, u)
    return (
        unscented_predict(model, mixed, Q, R, u) if unscented else (predict(model, mixed, u), Q, R)
    )
