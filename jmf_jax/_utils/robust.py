"""Means and sizes that outliers and missing values do not spoil."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from jmf_jax._utils.pytree import AnyArray


def robust_rms(values: Float[np.ndarray, "*rows n"]) -> Float[np.ndarray, "n"]:
    """Each column's root mean square, with gross outliers capped. NaN for an empty column."""
    sizes = []
    for column in np.abs(_rows(values), dtype=float).T:
        column = column[np.isfinite(column)]
        cap = (3 * np.quantile(column, 0.98, method="lower") or np.inf) if column.size else 0
        sizes.append(np.sqrt(np.mean(np.minimum(column, cap) ** 2)) if column.size else np.nan)
    return np.array(sizes)


def robust_mean(values: Float[np.ndarray, "*rows n"]) -> Float[np.ndarray, "n"]:
    """Each column's mean, with gross outliers capped. Zero for an empty column."""
    columns = [c[np.isfinite(c)] for c in _rows(values).astype(float).T]
    return np.array(
        [
            np.clip(c, *np.quantile(c, [0.02, 0.98], method="nearest")).mean() if c.size else 0.0
            for c in columns
        ]
    )


def positive(sizes: np.ndarray, fallback: np.ndarray | float) -> np.ndarray:
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, fallback)


def correlation(noise: Float[np.ndarray, "*rows n"]) -> Float[np.ndarray, "n n"]:
    """Of noise in units of its typical size, without outliers, and kept clear of singular."""
    rows = noise.reshape(-1, noise.shape[-1])
    rows = np.where(np.abs(rows) < 4, rows, 0)
    moment = rows.T @ rows + np.eye(rows.shape[1])
    size = np.sqrt(np.diag(moment))
    return 0.98 * moment / np.outer(size, size) + 0.02 * np.eye(len(size))


def _rows(values: Float[np.ndarray, "*rows n"]) -> Float[np.ndarray, "row n"]:
    return values.reshape(math.prod(values.shape[:-1]), values.shape[-1])  # -1 fails if n is 0.


def pooled(
    sizes: Float[AnyArray, "*batch n"], vectors: Iterable[Sequence[int]]
) -> Float[np.ndarray, "*batch n"]:
    """The same size for all components of a vector, so that it holds in any frame."""
    sizes = np.array(sizes, float)
    for vector in map(list, vectors):
        sizes[..., vector] = np.sqrt(np.mean(sizes[..., vector] ** 2, -1, keepdims=True))
    return sizes
