"""Robust sizes of the training data and of their residuals, with no filter run yet."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmf_jax.core.compiling import over_rows
from jmf_jax.model import equations
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model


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


@over_rows
def residuals(
    model: Model, before: Array, x: Array, y: Array, u: Inputs
) -> tuple[Array, Array, Array]:
    """Under each mode: the process noise, the observation noise, and the one-step innovation."""
    priors = equations.move(model, equations.for_each_mode(model, before), u)

    def unexplained(xs: Array) -> Array:
        innovation = equations.innovations(model, y, equations.observe(model, xs, u))
        return jnp.where(equations.is_seen(y)[None], innovation, jnp.nan)

    return (
        equations.state_error(model, equations.for_each_mode(model, x), priors),
        unexplained(equations.for_each_mode(model, x)),
        unexplained(priors),
    )


def best_mode(noise: Float[np.ndarray, "*rows mode n"]) -> Float[np.ndarray, "*rows n"]:
    """Each row's residual under the mode that explains it best."""
    unit = positive(robust_rms(np.abs(noise).min(-2)), 1.0)
    best = np.nansum((noise / unit) ** 2, -1).argmin(-1)
    return np.take_along_axis(noise, best[..., None, None], -2)[..., 0, :]


def correlation(noise: Float[np.ndarray, "*rows n"]) -> Float[np.ndarray, "n n"]:
    """Of noise in units of its typical size, without outliers, and kept clear of singular."""
    rows = noise.reshape(-1, noise.shape[-1])
    rows = np.where(np.abs(rows) < 4, rows, 0)
    moment = rows.T @ rows + np.eye(rows.shape[1])
    size = np.sqrt(np.diag(moment))
    return 0.98 * moment / np.outer(size, size) + 0.02 * np.eye(len(size))


def _rows(values: Float[np.ndarray, "*rows n"]) -> Float[np.ndarray, "row n"]:
    return values.reshape(math.prod(values.shape[:-1]), values.shape[-1])  # -1 fails if n is 0.
