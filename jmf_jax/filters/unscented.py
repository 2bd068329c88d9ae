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

from jmf_jax._utils.arrays import wrap
from jmf_jax._utils.linalg import cholesky, matvec, outer, transpose
from jmf_jax.model import equations
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, observation_angles, state_angles

_BETA = 2  # Optimal for a Gaussian.

# A function's mean, its slope, and the covariance that the slope leaves unexplained.
Linearisation = tuple[
    Float[Array, "mode out"], Float[Array, "mode out state"], Float[Array, "mode out out"]
]


def linearise_f(
    model: Model, means: Float[Array, "mode state"], covs: Array, u: Inputs
) -> Linearisation:
    angles = state_angles(model)
    turns = equations.linearise_f(model, means, u)[1] if angles.any() else None
    return _regress(lambda xs: equations.move(model, xs, u), means, covs, angles, turns)


def linearise_h(
    model: Model, means: Float[Array, "mode state"], covs: Array, u: Inputs
) -> Linearisation:
    # A bearing turns by less than π however far a position moves, so only angular states count.
    angular = state_angles(model)[None, None]
    turns = equations.linearise_h(model, means, u)[1] * angular if angular.any() else None
    return _regress(
        lambda xs: equations.observe(model, xs, u), means, covs, observation_angles(model), turns
    )


def _regress(
    function: Callable[[Array], Array],
    means: Float[Array, "mode state"],
    covs: Float[Array, "mode state state"],
    angles: Bool[np.ndarray, "*mode out"],
    turns: Float[Array, "mode out state"] | None,
) -> Linearisation:
    """A sigma point may lie more than π away. The slope `turns` says on which turn to look."""
    size, factor = means.shape[1], cholesky(covs)
    offsets = math.sqrt(size) * jnp.moveaxis(factor, 2, 0)
    centre = function(means)
    near = (
        0
        if turns is None
        else jnp.where(angles.reshape(1, -1, turns.shape[1]), matvec(turns[None], offsets), 0)
    )
    ahead, behind = (
        sign * near
        + wrap(
            jax.vmap(function)(means[None] + sign * offsets) - centre[None] - sign * near, angles
        )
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
