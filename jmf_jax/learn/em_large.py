"""EM for a large state: the modes come from the variances alone, and correlations are shrunk."""

import numpy as np
from jaxtyping import Float

from jmf_jax._utils.pytree import replace
from jmf_jax._utils.robust import positive, robust_mean
from jmf_jax.inference.residuals import residuals
from jmf_jax.learn.chain import Chain, reestimated
from jmf_jax.learn.splits import windows
from jmf_jax.model.constraints import Constraints
from jmf_jax.model.model import Model, is_timed
from jmf_jax.model.statistics import Statistics, is_shared, sticky
from jmf_jax.model.trajectories import Trajectories, hold_latest, real_rows

Residuals = dict[str, Float[np.ndarray, "trajectory time mode n"]]  # By their covariance's name.
Variances = dict[str, Float[np.ndarray, "mode n"]]

LARGE = 32  # States or observations. Above this a gradient through covariances takes too long.
_VALUES = 2**22  # Residuals at a time.
_ITERATIONS, _TOLERANCE = 30, 1e-4
_WILD = 20.0  # A residual counts as at most so many times the median one.


def is_large(model: Model) -> bool:
    return max(model.shape[1:]) > LARGE


def large_statistics(
    model: Model, data: Trajectories, constraints: Constraints, by_field: bool = False
) -> Statistics:
    """With `by_field`, Q is alike all over the grid, and Q and R hold only their diagonals."""
    data = windows(data, _rows_at_once(model))
    errors, real, modes = _residuals(model, data), real_rows(data), len(model.modes)

    def variances(labels: np.ndarray) -> Variances:
        found = {n: _variances(e, labels, is_shared(model, n)) for n, e in errors.items()}
        if by_field and model.grid:
            pooled = found["Q"].reshape(modes, -1, model.grid.cells).mean(2)
            found["Q"] = pooled.repeat(model.grid.cells, 1)
        return found

    def converged(labels: np.ndarray) -> Chain:
        chain = Chain(labels, sticky(modes, 0.9), np.array(-np.inf))
        for _ in range(_ITERATIONS):
            emissions = _log_emissions(errors, variances(chain.labels))
            before, chain = chain, reestimated(emissions, chain.transition, real, data.modes)
            if chain.log_likelihood - before.log_likelihood < _TOLERANCE * real.sum():
                break
        return chain

    # Modes that differ only in their noise need a start that tells them apart.
    even = np.full((*real.shape, modes), 1 / modes) * real[..., None]
    misfit = -_log_emissions(errors, variances(even)).max(-1)
    by_size = np.digitize(misfit, np.quantile(misfit[real], np.arange(1, modes) / modes))
    first, second = converged(even), converged(np.eye(modes)[by_size] * real[..., None])
    chain = second if second.log_likelihood > first.log_likelihood + 1e-2 * real.sum() else first
    found = variances(chain.labels)
    for name, each in () if by_field else errors.items():
        deviation = np.sqrt(found[name])
        labels = even if is_shared(model, name) else chain.labels
        correlations = _shrunk_correlations(each / deviation, labels, name in constraints.diagonal)
        found[name] = correlations * deviation[:, None] * deviation[..., None]
    free = np.isnan(constraints.transition) * chain.transition
    left = 1 - np.nansum(constraints.transition, 1, keepdims=True)
    transition = np.nan_to_num(constraints.transition) + left * free / positive(
        free.sum(1, keepdims=True), 1
    )
    learned = {**found, "transition": transition, "initial": chain.shares}
    known = {n: e for n, e in constraints.known.items() if not (by_field and n in found)}
    return replace(Statistics(), **learned | known)


def large_labels(
    model: Model, statistics: Statistics, data: Trajectories
) -> Float[np.ndarray, "trajectory time mode"]:
    entries = {name: np.asarray(getattr(statistics, name)) for name in "QR"}
    variances = {n: e if e.ndim == 2 else np.einsum("mii->mi", e) for n, e in entries.items()}
    count, parts = max(_rows_at_once(model) // data.observations.shape[1], 1), []
    for part in (data[first : first + count] for first in range(0, len(data), count)):
        emissions = _log_emissions(_residuals(model, part), variances)
        transition = np.asarray(statistics.transition)
        parts.append(reestimated(emissions, transition, real_rows(part), part.modes).labels)
    return np.concatenate(parts)


def _rows_at_once(model: Model) -> int:
    return _VALUES // (len(model.modes) * max(model.shape[1:]))


def _residuals(model: Model, data: Trajectories) -> Residuals:
    """NaN where a state is not known. Its latest value stands in, for the others' sake."""
    xs, us = np.asarray(data.states), data.inputs
    if us is None and model.inputs:
        us = np.full((*xs.shape[:2], 1), model.dt)
    xs = np.concatenate([np.nan * xs[:, :1] if data.x0 is None else data.x0[:, None], xs], 1)
    known, filled = np.isfinite(xs), hold_latest(xs)
    filled = np.where(np.isfinite(filled), filled, robust_mean(xs))
    Q, R, _ = residuals(model, filled[:, :-1], filled[:, 1:], data.observations, us)
    if is_timed(model) and us is not None:
        steps = np.asarray(us)[..., model.inputs.index("dt")] / model.dt
        Q /= np.sqrt(positive(steps, np.nan))[..., None, None]
    errors = {
        "Q": np.where((known[:, 1:] & known[:, :-1])[:, :, None], Q, np.nan),
        "R": np.where(known[:, 1:].any(-1)[..., None, None], R, np.nan),
    }
    for each in errors.values():
        largest = _WILD * positive(
            np.ma.median(np.ma.masked_invalid(abs(each[:, :, 0])), (0, 1)).filled(0), np.inf
        )
        np.clip(each, -largest, largest, out=each)
    return errors


def _variances(errors: np.ndarray, labels: np.ndarray, shared: bool) -> Float[np.ndarray, "mode n"]:
    """One more row of the modes' common variance keeps an unused mode valid."""
    sums, counts = (
        np.einsum("btm,btmn->mn", labels, part)
        for part in (np.nan_to_num(errors) ** 2, np.isfinite(errors))
    )
    common = sums.sum(0) / np.maximum(counts.sum(0), 1)
    common = positive(common, 1e-6 * common.max() or 1.0)
    return np.tile(common, (len(sums), 1)) if shared else (sums + common) / (counts + 1)


def _log_emissions(
    errors: Residuals, variances: Variances
) -> Float[np.ndarray, "trajectory time mode"]:
    terms = (e**2 / variances[name] + np.log(variances[name]) for name, e in errors.items())
    return -np.sum([np.nansum(each, -1) for each in terms], 0) / 2


def _shrunk_correlations(
    standard: np.ndarray, labels: np.ndarray, diagonal: bool
) -> Float[np.ndarray, "mode n n"]:
    """Toward zero, by the share of their size that chance explains (Schäfer and Strimmer, 2005)."""
    size, found = standard.shape[-1], []
    off = ~np.eye(size, dtype=bool)
    for mode in range(labels.shape[-1]):
        z = np.nan_to_num(standard[:, :, mode]).reshape(-1, size)
        weights = labels[..., mode].ravel()
        count = weights.sum() + 1
        moment = (z.T * weights) @ z / count
        chance = ((z.T**2 * weights) @ z**2 / count - moment**2) / count
        share = np.clip(chance[off].sum() / (np.square(moment[off]).sum() + 1e-30), 1e-3, 1)
        found.append(np.where(off, 0 if diagonal else (1 - share) * moment, 1))
    return np.array(found)
