"""The square-root variant of mixing and updating, for a diffuse P0.

A plain float32 covariance cannot hold variances of 1e12 and 0.01 together. A `Factor` can.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jmf_jax._utils.factors import Factor, conditioned, factorise
from jmf_jax._utils.linalg import matvec, total


def mixed(
    factors: Factor, weights: Float[Array, "mode"], offsets: Float[Array, "mode state"]
) -> Factor:
    """The covariance of a mixture whose means lie `offsets` from its own."""
    return Factor(
        jnp.hstack([*factors.columns, offsets.T]),
        jnp.concatenate([*(weights[:, None] * factors.weights), weights]),
    )


def update(
    moved: Factor,
    Q: Float[Array, "state state"],
    H: Float[Array, "obs state"],
    R: Float[Array, "obs obs"],
    innovation: Float[Array, "obs"],
) -> tuple[Factor, Float[Array, "state"], Float[Array, ""], Float[Array, ""]]:
    """From F P Fᵀ: the posterior covariance, the change of the mean, the NIS and log det S."""
    noise = factorise(Q)
    prior = Factor(
        jnp.hstack([moved.columns, noise.columns]), jnp.concatenate([moved.weights, noise.weights])
    )
    # The innovation stays out of the elimination, so a batch with no gaps shares all of it.
    posterior, gain, decorrelating, variances = conditioned(prior, H, R)
    nis = total(matvec(decorrelating, innovation) ** 2 / variances, 0)
    return posterior, matvec(gain, innovation), nis, jnp.log(variances).sum()
