"""Primitives with no rule of their own, written in JAX from ones that have."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jmf_jax.apps.deploy.graph import UnsupportedError


def _before(a: Array, b: Array) -> Array:
    """The order of `sort`, in which NaN comes last."""
    return (a < b) | (jnp.isnan(b) & ~jnp.isnan(a))


def _total_order(x: Array) -> Array:
    """Integers that order floats as their bits do, so that -0 is below 0."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    x = x.astype(jnp.promote_types(x.dtype, jnp.float32))
    bits = jax.lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}"))
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _extreme(beats: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    def index_of(x: Array, *, axes: tuple[int], index_dtype: np.dtype) -> Array:
        best, *others = jnp.moveaxis(x, axes[0], 0)
        index = jnp.zeros(best.shape, index_dtype)
        for i, other in enumerate(others, 1):
            better = beats(other, best) | (jnp.isnan(other) & ~jnp.isnan(best))
            best, index = jnp.where(better, other, best), jnp.where(better, i, index)
        return index

    return index_of


def _sort(*arrays: Array, dimension: int, num_keys: int, **_: object) -> list[Array]:
    """Insertion sort, which is stable and has no branches."""
    if num_keys > 1:
        raise UnsupportedError("sorting by several keys")
    rows = [list(row) for row in zip(*(jnp.moveaxis(x, dimension, 0) for x in arrays))]
    for end in range(1, len(rows)):
        for i in range(end, 0, -1):
            low, high = rows[i - 1], rows[i]
            swap = _before(high[0], low[0])
            rows[i - 1] = [jnp.where(swap, b, a) for a, b in zip(low, high)]
            rows[i] = [jnp.where(swap, a, b) for a, b in zip(low, high)]
    return [jnp.stack(column, dimension) for column in zip(*rows)]


def _lu(a: Array) -> tuple[Array, Array, Array]:
    """Gaussian elimination with partial pivoting."""
    if a.ndim > 2:
        return jax.vmap(_lu)(a)
    rows, columns = np.arange(a.shape[0]), np.arange(a.shape[1])
    order, pivots = jnp.asarray(rows, jnp.int32), []
    for k in range(min(a.shape)):
        pivots.append(pivot := k + jnp.argmax(jnp.abs(a[k:, k])).astype(jnp.int32))
        swapped = jnp.where(rows == k, pivot, jnp.where((rows > k) & (rows == pivot), k, rows))
        a, order = a[swapped], order[swapped]
        factors = jnp.where(a[k, k] == 0, a[k + 1 :, k], a[k + 1 :, k] / a[k, k])[:, None]
        reduced = jnp.where(columns[None] > k, a[k + 1 :] - factors * a[k][None], a[k + 1 :])
        a = a.at[k + 1 :].set(jnp.where(columns[None] == k, factors, reduced))
    return a, jnp.stack(pivots), order


def _convolve(x: Array, kernel: Array, **params: Any) -> Array:
    """Convolving the elements' numbers with each unit kernel shows which element it takes."""
    params |= {"preferred_element_type": None, "precision": (jax.lax.Precision.HIGHEST,) * 2}
    padded, terms = jnp.concatenate([jnp.zeros(1, x.dtype), x.ravel()]), []
    for weight, unit in zip(kernel.ravel(), np.eye(kernel.size, dtype=np.float32)):
        with jax.ensure_compile_time_eval():
            numbers = 1 + jnp.arange(x.size, dtype=jnp.float32).reshape(x.shape)
            taken = jax.lax.conv_general_dilated_p.bind(
                numbers, unit.reshape(kernel.shape), **params
            )
        terms.append(weight * padded[np.rint(taken).astype(int)])
    return sum(terms[1:], terms[0])


EQUIVALENTS: dict[str, Callable[..., Any]] = {
    "lt_to": lambda a, b: _total_order(a) < _total_order(b),
    "le_to": lambda a, b: _total_order(a) <= _total_order(b),
    "eq_to": lambda a, b: _total_order(a) == _total_order(b),
    "argmax": _extreme(jnp.greater),
    "argmin": _extreme(jnp.less),
    "add_any": jnp.add,
    "square": lambda x: x * x,
    "one_minus_square": lambda x, **_: 1 - x * x,
    **dict.fromkeys(["fma", "fmuladd"], lambda a, b, c, **_: a * b + c),
    "polynomial": lambda x, *coefficients, **_: functools.reduce(
        lambda total, c: total * x + c, reversed(coefficients), jnp.zeros_like(x)
    ),
    "sinpi": lambda x, **_: jnp.sin(jnp.pi * x),
    "cospi": lambda x, **_: jnp.cos(jnp.pi * x),
    "clamp": lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high),
    "sort": _sort,
    "lu": _lu,
    "conv_general_dilated": _convolve,
}
