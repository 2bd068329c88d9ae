"""Covariances as weighted columns, P = W diag(d) Wᵀ, which keeps small variances beside huge ones.

See Thornton and Bierman, Automatica 13(1), 1977.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jmf_jax._utils.linalg import diagonal, matmul, matvec, outer, transpose

_LARGEST_UNROLLED = 8  # Rows. More compile slowly.


class Factor(NamedTuple):
    columns: Float[Array, "*batch n k"]
    weights: Float[Array, "*batch k"]

    @property
    def cov(self) -> Float[Array, "*batch n n"]:
        return matmul(self.columns * self.weights[..., None, :], transpose(self.columns))


def _nonzero_ratio(a: Array, b: Array) -> Array:
    return jnp.where(b > 0, a / jnp.where(b > 0, b, 1), 0)


def _stages(n: int) -> PyTree:
    """For each stage of an elimination, its row and the rows below it."""
    return np.eye(n, dtype=bool), np.triu(np.ones((n, n), bool), 1)


def factorise(cov: Float[Array, "n n"]) -> Factor:
    """L D Lᵀ, also of a singular covariance."""

    def stage(rest: Array, masks: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        row, below = masks
        column = jnp.where(row[None], rest, 0).sum(1)
        pivot = jnp.where(
            row & (column > jnp.finfo(cov.dtype).eps * diagonal(cov)), column, 0
        ).sum()
        unit = row + below * _nonzero_ratio(column, pivot)
        return rest - pivot * outer(unit), (unit, pivot)

    unroll = len(cov) <= _LARGEST_UNROLLED
    units, pivots = jax.lax.scan(stage, cov, _stages(len(cov)), unroll=unroll)[1]
    return Factor(units.T, pivots)


def orthogonalise(
    joint: Factor, beside: Float[Array, "n extra"], given: int
) -> tuple[Factor, Float[Array, "n extra"]]:
    """Weighted Gram-Schmidt: the same covariance as L D Lᵀ.

    The first `given` rows are eliminated from `beside` too. That conditions the rest on them.
    """
    n, weights = len(beside), joint.weights

    def stage(carried: tuple[Array, Array], masks: tuple[Array, ...]) -> tuple[PyTree, PyTree]:
        (rows, beside), (row, below, conditions) = carried, masks
        pivot, own = (jnp.where(row[:, None], part, 0).sum(0) for part in carried)
        variance, unit = (pivot * weights * pivot).sum(), row.astype(rows.dtype)
        for _ in range(2):  # The second pass removes the rounding error of the largest columns.
            share = below * _nonzero_ratio(matvec(rows, pivot * weights), variance)
            rows, unit = rows - share[:, None] * pivot[None], unit + share
            beside -= share[:, None] * (own * conditions)[None]
        return (rows, beside), (unit, variance)

    masks: PyTree = *_stages(n), np.arange(n) < given
    first = joint.columns, beside.astype(joint.columns.dtype)
    found: PyTree = jax.lax.scan(stage, first, masks, unroll=n <= _LARGEST_UNROLLED)
    (_, rest), (units, variances) = found
    return Factor(units.T, variances), rest


def conditioned(
    prior: Factor, H: Float[Array, "obs state"], R: Float[Array, "obs obs"]
) -> tuple[Factor, Float[Array, "state obs"], Float[Array, "obs obs"], Float[Array, "obs"]]:
    """The Kalman update.

    Returns the posterior, the gain, what decorrelates an innovation, and the variances then.
    """
    noise, (o, s) = factorise(R), H.shape
    columns = jnp.block(
        [[matmul(H, prior.columns), noise.columns], [prior.columns, jnp.zeros((s, o))]]
    )
    joint = Factor(columns, jnp.concatenate([prior.weights, noise.weights]))
    (L, D), rest = orthogonalise(joint, jnp.eye(o + s, o), o)
    return Factor(L[o:, o:], D[o:]), -rest[o:], rest[:o], D[:o]
