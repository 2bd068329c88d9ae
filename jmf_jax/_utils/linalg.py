"""Algebra on small matrices, at full precision on every backend.

Small products are written as multiply-and-sum, which fuses and never drops to TF32. Large ones go
to the usual kernels, so compile time does not grow with the dimension. The commonest functions are
jitted, so that JAX traces, batches and differentiates each of them once for a shape.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmf_jax._utils.pytree import AnyArray

_SMALL_PRODUCT = 1024  # Multiplications. Above this a library kernel is the faster.
_SMALL_SOLVE = 6  # Rows. Unrolling more compiles slowly.


@functools.partial(jax.jit, static_argnums=1)
def total(x: Float[Array, "*shape"], axis: int) -> Float[Array, "*rest"]:
    """A sum over a short axis.

    On a CPU, XLA hands any plain sum to a library built for large arrays, which makes a batch of
    filters ten times slower. Spelled like this the sum stays with XLA, and fuses.
    """
    return _total(x, axis % x.ndim)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _total(x: Float[Array, "*shape"], axis: int) -> Float[Array, "*rest"]:
    return jax.lax.reduce(x, np.zeros((), x.dtype), lambda a, b: a - (-b), (axis,))


_total.defjvp(lambda axis, xs, changes: (total(xs[0], axis), changes[0].sum(axis)))


@functools.partial(jax.jit, static_argnums=1)
def largest(x: Float[Array, "*shape"], axis: int) -> Float[Array, "*rest"]:
    """A maximum over a short axis, spelled so that it fuses as `total` does. It has no gradient."""
    lowest = np.array(-np.inf, x.dtype)
    return jax.lax.reduce(
        jax.lax.stop_gradient(x), lowest, lambda a, b: -jnp.minimum(-a, -b), (axis % x.ndim,)
    )


def transpose(a: Float[Array, "*batch m n"]) -> Float[Array, "*batch n m"]:
    return jnp.swapaxes(a, -1, -2)


@jax.jit
def matmul(
    a: Float[AnyArray, "*batch m k"], b: Float[AnyArray, "*batch k n"]
) -> Float[Array, "*batch m n"]:
    if a.shape[-2] * a.shape[-1] * b.shape[-1] > _SMALL_PRODUCT:
        return jnp.matmul(a, b, precision="highest")
    return total(a[..., :, :, None] * b[..., None, :, :], -2)


@jax.jit
def matvec(
    a: Float[AnyArray, "*batch m k"], x: Float[AnyArray, "*batch k"]
) -> Float[Array, "*batch m"]:
    if a.shape[-2] * a.shape[-1] > _SMALL_PRODUCT:
        return matmul(a, x[..., None])[..., 0]
    return total(a * x[..., None, :], -1)


def combination(
    weights: Float[Array, "*batch k"], matrices: Float[np.ndarray, "k m n"]
) -> Float[Array, "*batch m n"]:
    """A weighted sum of constant matrices.

    As multiply-and-sum, XLA would work the weights out again for every entry of the result.
    """
    return jnp.tensordot(weights, matrices, 1, precision="highest")


def sandwich(
    a: Float[Array, "*batch m n"], p: Float[Array, "*batch n n"]
) -> Float[Array, "*batch m m"]:
    """A P Aᵀ."""
    return matmul(matmul(a, p), transpose(a))


def outer(x: Float[Array, "*batch n"]) -> Float[Array, "*batch n n"]:
    return x[..., :, None] * x[..., None, :]


def _eye_like(a: AnyArray) -> np.ndarray:
    n = a.shape[-1]
    return np.eye(n, dtype=bool).reshape((1,) * (a.ndim - 2) + (n, n))


@jax.jit
def diagonal(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    return total(jnp.where(_eye_like(a), a, 0), -1)


def from_diagonal(x: Float[AnyArray, "*batch n"]) -> Float[Array, "*batch n n"]:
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


class Solution(NamedTuple):
    x: Float[Array, "n k"]
    inverse: Float[Array, "n n"]
    log_det: Float[Array, ""]


@jax.custom_jvp
@jax.jit
def solve(s: Float[Array, "n n"], b: Float[Array, "n k"]) -> Solution:
    """S⁻¹ B, S⁻¹ and log det S, for a covariance S. What goes unused is never computed."""
    n, limits = len(s), jnp.finfo(s.dtype)
    eye = np.eye(n, dtype=s.dtype)
    if n > _SMALL_SOLVE:
        factor = cholesky(s)
        x, inverse = (jax.scipy.linalg.cho_solve((factor, True), side) for side in (b, eye))
        return Solution(x, inverse, 2 * jnp.log(diagonal(factor)).sum())
    # Gauss-Jordan, each stage as a product: XLA stores a product's result, where it would redo an
    # elementwise stage in every operation that reads it.
    rest, inverse, log_det = s, jnp.asarray(eye), jnp.zeros((), s.dtype)
    for k in range(n):
        # Rounding can make a pivot negative. It is kept, since later updates correct that.
        least = limits.eps * jnp.abs(s[k, k]) + limits.tiny
        pivot = jnp.where(jnp.abs(rest[k, k]) > least, rest[k, k], least)
        column = jnp.where(eye[:, k : k + 1] > 0, 1, -rest[:, k : k + 1]) / pivot
        stage = jnp.where(eye[k : k + 1] > 0, column, eye)
        rest, b, inverse = (matmul(stage, side) for side in (rest, b, inverse))
        log_det += jnp.log(jnp.abs(pivot))
    return Solution(b, inverse, log_det)


@solve.defjvp
@jax.jit
def _solve_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Solution, Solution]:
    """The closed form is far cheaper to compile and run than differentiating the elimination."""
    (ds, db), (x, inverse, _) = tangents, (solution := solve(*primals))

    def times(a: Array, b: Array) -> Array:  # `total` cannot be transposed, as this rule must be.
        if len(a) > _SMALL_SOLVE:
            return jnp.matmul(a, b, precision="highest")
        return (a[:, :, None] * b[None]).sum(1)

    change = times(inverse, db - times(ds, x)), -times(times(inverse, ds), inverse)
    return solution, Solution(*change, (inverse * ds).sum())
