"""First guesses of Q, R and Π from the training data, with no filter run yet."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmf_jax.core.compiling import over_rows
from jmf_jax.model import equations
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import sticky

_EM_ITERATIONS = 30  # A first guess needs no more: gradient descent refines it.
_EM_WINDOW = 50  # Rows. Windows go through the forward-backward pass side by side.
STAY = 0.9  # The first guess of how likely a mode is to last another step.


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


def baum_welch(
    noise: Float[np.ndarray, "trajectory time mode n"],
    pooled: Float[np.ndarray, "n"],
    ranks: np.ndarray,
) -> tuple[Float[np.ndarray, "mode n"], Float[np.ndarray, "mode mode"]]:
    """Each mode's noise level, and Π. Given true states, the modes are a hidden Markov chain."""
    window = min(_EM_WINDOW, noise.shape[1])
    noise = noise[:, : noise.shape[1] // window * window].reshape(-1, window, *noise.shape[2:])
    known = np.isfinite(noise).swapaxes(0, 1)
    squares = np.minimum(np.nan_to_num(noise / pooled) ** 2, 400).swapaxes(0, 1)
    modes = noise.shape[2]
    # Unequal variances let modes with like equations converge to different noise levels.
    variance = np.linspace(0.8, 1.2, modes)[ranks, None] * np.ones(len(pooled))
    transition = sticky(modes, STAY)
    for _ in range(_EM_ITERATIONS):
        cost = np.einsum("tbmn,mn->tbm", squares, 1 / variance)
        cost += np.einsum("tbmn,mn->tbm", known, np.log(variance))
        fit = np.exp((cost.min(-1, keepdims=True) - cost) / 2) + 1e-30
        forward, backward = _normalised(fit), np.ones_like(fit)
        for t in range(1, window):
            forward[t] = _normalised(forward[t - 1] @ transition * fit[t])
            backward[-t - 1] = _normalised((fit[-t] * backward[-t]) @ transition.T)
        ahead = (fit * backward)[1:]
        ahead /= (forward[:-1] @ transition * ahead).sum(-1, keepdims=True)
        transition = _normalised(transition * np.einsum("tbi,tbj->ij", forward[:-1], ahead) + 1)
        weight = _normalised(forward * backward)
        total = np.einsum("tbm,tbmn->mn", weight, squares) + 1
        variance = np.maximum(total / (np.einsum("tbm,tbmn->mn", weight, known) + 1), 1e-3)
    return np.sqrt(variance) * pooled, transition


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(-1, keepdims=True)


def _rows(values: Float[np.ndarray, "*rows n"]) -> Float[np.ndarray, "row n"]:
    return values.reshape(math.prod(values.shape[:-1]), values.shape[-1])  # -1 fails if n is 0.
