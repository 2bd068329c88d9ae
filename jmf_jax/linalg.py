"""Algebra on small matrices, at full precision on every backend.

Small products are written as multiply-and-sum, which fuses and never drops to TF32. Large ones go
to the usual kernels, so compile time does not grow with the dimension.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_SMALL_PRODUCT = 1024
_SMALL_SOLVE = 6


def transpose(a: Float[Array, "*batch m n"]) -> Float[Array, "*batch n m"]:
    return jnp.swapaxes(a, -1, -2)


def matmul(
    a: Float[Array, "*batch m k"], b: Float[Array, "*batch k n"]
) -> Float[Array, "*batch m n"]:
    if a.shape[-2] * a.shape[-1] * b.shape[-1] > _SMALL_PRODUCT:
        return jnp.matmul(a, b, precision="highest")
    return (a[..., :, :, None] * b[..., None, :, :]).sum(-2)


def matvec(a: Float[Array, "*batch m k"], x: Float[Array, "*batch k"]) -> Float[Array, "*batch m"]:
    if a.shape[-2] * a.shape[-1] > _SMALL_PRODUCT:
        return matmul(a, x[..., None])[..., 0]
    return (a * x[..., None, :]).sum(-1)


def sandwich(
    a: Float[Array, "*batch m n"], p: Float[Array, "*batch n n"]
) -> Float[Array, "*batch m m"]:
    """A P Aᵀ."""
    return matmul(matmul(a, p), transpose(a))


def outer(x: Float[Array, "*batch n"]) -> Float[Array, "*batch n n"]:
    return x[..., :, None] * x[..., None, :]


def _eye_like(a: Array) -> np.ndarray:
    n = a.shape[-1]
    return np.eye(n, dtype=bool).reshape((1,) * (a.ndim - 2) + (n, n))


def diagonal(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    return jnp.where(_eye_like(a), a, 0).sum(-1)


def from_diagonal(x: Float[Array, "*batch n"]) -> Float[Array, "*batch n n"]:
    return jnp.where(_eye_like(x[..., None, :]), x[..., None, :], 0)


def triangular(free: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Any matrix as a Cholesky factor, with zero as the identity. Row i scales by exp(free_ii)."""
    unit = jnp.where(_eye_like(free), 1, jnp.tril(free, -1))
    return jnp.exp(diagonal(free))[..., None] * unit


def cholesky(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """A factor that also exists for singular covariances."""
    limits = jnp.finfo(a.dtype)
    jitter = 8 * limits.eps * diagonal(a) + limits.tiny**0.5
    return jnp.linalg.cholesky(a + from_diagonal(jitter))


@jax.custom_jvp
def solve(
    s: Float[Array, "n n"], b: Float[Array, "n k"]
) -> tuple[Float[Array, "n k"], Float[Array, ""]]:
    """S⁻¹ B and log det S, for a covariance S."""
    n = len(s)
    if n > _SMALL_SOLVE:
        factor = cholesky(s)
        return jax.scipy.linalg.cho_solve((factor, True), b), 2 * jnp.log(diagonal(factor)).sum()
    limits = jnp.finfo(s.dtype)
    rows, log_det = jnp.concatenate([s, b], axis=1), jnp.zeros((), s.dtype)
    for k in range(n):  # Gauss-Jordan. Rounding must not turn a pivot negative.
        pivot = jnp.maximum(rows[k, k], limits.eps * jnp.abs(s[k, k]) + limits.tiny)
        row = rows[k : k + 1] / pivot
        rows = jnp.where(np.arange(n)[:, None] == k, row, rows - rows[:, k : k + 1] * row)
        log_det += jnp.log(pivot)
    return rows[:, n:], log_det


@solve.defjvp
def _solve_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The closed form is far cheaper to compile and run than differentiating the elimination."""
    (s, b), (ds, db) = primals, tangents
    both, log_det = solve(s, jnp.concatenate([b, jnp.eye(len(s), dtype=s.dtype)], axis=1))
    x, inverse = both[:, : b.shape[1]], both[:, b.shape[1] :]
    return (x, log_det), (matmul(inverse, db - matmul(ds, x)), (inverse * ds).sum())
