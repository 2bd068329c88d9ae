"""Learn a `Model.switching_linear`: EM on each mode's regression, from many starts."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jmf_jax._utils.errors import InputError
from jmf_jax._utils.precision import as_device_floats
from jmf_jax._utils.pytree import replace
from jmf_jax._utils.robust import positive, robust_mean, robust_rms
from jmf_jax.filters.gated_imm import GatedIMM
from jmf_jax.filters.outliers import Gate
from jmf_jax.filters.start import Start
from jmf_jax.learn.chain import Chain, reestimated
from jmf_jax.learn.em_step import DOFS
from jmf_jax.learn.splits import windows
from jmf_jax.model.equations import is_seen
from jmf_jax.model.model import Model
from jmf_jax.model.noise_models import StudentT
from jmf_jax.model.statistics import Statistics, sticky
from jmf_jax.model.trajectories import Trajectories, hold_latest, real_rows

_STARTS, _SEARCH_ROWS, _MOST_ROWS, _WINDOW = 16, 2**13, 2**18, 500
_SEARCH_ITERATIONS, _ITERATIONS, _TOLERANCE = 25, 100, 1e-5
_ROWS_FOR_A_WEIGHT = 2  # The fewest complete rows for each regressor of each mode.
# A mode's noise gets one more row with this share of the common variance, so none can collapse.
_PRIOR_SHARE = 0.01
# The search looks for regimes that last about so many rows. Row by row, the likeliest mode would be
# one for the readings that a sensor holds, or rounds to the one before.
_LASTING = 11
_RIDGE = 1e-6
_EXACT = 1e-4  # An autoregression's R, as a share of its noise. The filter needs some.
_PARAMETER_SPREAD = 0.1  # Where states and inputs have a standard deviation of 1.
_WILD = 50.0  # Standard deviations past which a value is left out of the regressions.


class Regressions(NamedTuple):
    """Each mode's weights on the lags, the inputs and a constant, and its noise."""

    weights: Float[np.ndarray, "*start mode new regressor"]
    noise: Float[np.ndarray, "*start mode new new"]
    chain: Chain


class _Rows(NamedTuple):
    """A row that is not `complete` says nothing of its mode, and holds zeros."""

    regressors: Float[np.ndarray, "trajectory time regressor"]
    targets: Float[np.ndarray, "trajectory time new"]
    complete: np.ndarray
    real: np.ndarray
    modes: Int[np.ndarray, "trajectory time"] | None


def regressed_imm(model: Model, data: Trajectories, seed: int) -> GatedIMM:
    """With lags this is the result. With hidden states it is the start for a gradient."""
    ys = np.where(is_seen(data.observations), np.asarray(data.observations, float), np.nan)
    us = ys[..., :0] if data.inputs is None else np.asarray(data.inputs, float)
    us = us[..., : len(model.inputs)]
    (y_mean, y_scale), (u_mean, u_scale) = map(_location_and_scale, (ys, us))
    standard = (ys - y_mean) / y_scale
    standard[np.abs(standard) > _WILD] = np.nan
    size, hidden, values = len(model.states), "H" in model.parameters, {}
    if hidden:
        signal, H, R = _principal_components(standard, size)
        values = {"H": (y_scale[:, None] * H, y_scale[:, None]), "H.offset": (y_mean, y_scale)}
        mean, scale = np.zeros(size), np.ones(size)
    else:
        signal, lags = standard, size // len(y_mean)
        mean, scale = np.tile(y_mean, lags), np.tile(y_scale, lags)
    new, inputs = signal.shape[-1], (us - u_mean) / u_scale
    series = Trajectories(
        signal, None, None, inputs if inputs.size else None, data.lengths, data.modes
    )
    found, rows = _best_regressions(series, len(model.modes), size // new, seed)
    weights, noise, chain = found

    # Back to the user's units.
    units = scale[:new, None] / np.concatenate([scale, u_scale, [1]])
    for name, own in zip(model.mode_names, weights * units):
        offset = own[:, -1] + mean[:new] - own[:, :-1] @ np.concatenate([mean, u_mean])
        values[f"{name}.A"] = own[:, :size], units[:, :size]
        values[f"{name}.B"] = own[:, size:-1], units[:, size:-1]
        values[f"{name}.offset"] = offset, scale[:new]
    parameters = {
        name: replace(
            old,
            value=values[name][0],
            spread=_PARAMETER_SPREAD * values[name][1] + 0 * values[name][0],
        )
        for name, old in model.parameters.items()
    }
    Q = np.pad(noise * np.outer(scale[:new], scale[:new]), [(0, 0), *[(0, size - new)] * 2])
    variances = R * y_scale**2 if hidden else _EXACT * np.einsum("mii->mi", Q)[:, :new].min(0)
    Q += 1e-6 * np.diag(np.tile(np.einsum("mii->mi", Q)[:, :new].min(0), size // new))
    statistics = Statistics(Q, np.diag(variances), chain.transition, chain.shares)
    statistics = replace(statistics, tail=None if hidden else _tail(rows, found))
    reads = np.ones((len(y_mean), size)) if hidden else np.eye(len(y_mean), size)
    start = Start(mean, scale, np.sqrt(variances), reads, 1)
    gate = Gate(*np.array([20.0, 3, 100]))
    return as_device_floats(
        GatedIMM(replace(model, parameters=parameters), statistics, start, gate)
    )


def _location_and_scale(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = robust_mean(values)
    return mean, positive(robust_rms(values - mean), 1.0)


def _lagged(values: np.ndarray, lags: range) -> np.ndarray:
    """Each row's values so many rows before, side by side."""
    padded = np.pad(values, ((0, 0), (lags[-1], 0), (0, 0)), constant_values=np.nan)
    return np.concatenate([padded[:, lags[-1] - lag :][:, : values.shape[1]] for lag in lags], -1)


def _principal_components(ys: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """First hidden states from the latest rows, how they are observed, and the noise's variance."""
    stacked = _lagged(hold_latest(ys), range(size // ys.shape[-1] + 1))
    stacked[np.isnan(ys).all(-1)] = np.nan
    known = np.isfinite(stacked).all(-1)
    _check_enough(known, size)
    _, sizes, axes = np.linalg.svd(stacked[known] / np.sqrt(known.sum()), full_matrices=False)
    sizes, axes = np.maximum(sizes[:size], 1e-3), axes[:size]
    states, H = stacked @ axes.T / sizes, (axes.T * sizes)[: ys.shape[-1]]
    # The components pass the sensors' noise for state, so some of the change is handed back.
    noise = robust_rms(ys - states @ H.T) ** 2 + 0.02 * robust_rms(np.diff(ys, axis=1)) ** 2
    return states, H, positive(noise, 1.0)


def _check_enough(complete: np.ndarray, regressors: int) -> None:
    if complete.sum() < (needed := _ROWS_FOR_A_WEIGHT * regressors):
        raise InputError(
            f"Only {complete.sum()} rows are complete, with the rows before them, and this model "
            f"needs {needed}. Use fewer modes, lags or states, or fill or drop the sparse columns."
        )


def _rows(series: Trajectories, lags: int) -> _Rows:
    signal, ones = np.asarray(series.observations), np.ones((*series.observations.shape[:2], 1))
    inputs = [] if series.inputs is None else [series.inputs]
    regressors = np.concatenate([_lagged(signal, range(1, lags + 1)), *inputs, ones], -1)
    complete = np.isfinite(regressors).all(-1) & np.isfinite(signal).all(-1)
    known = (np.where(complete[..., None], part, 0) for part in (regressors, signal))
    return _Rows._make((*known, complete, real_rows(series), series.modes))


def _best_regressions(
    series: Trajectories, modes: int, lags: int, seed: int
) -> tuple[Regressions, _Rows]:
    some, whole = (_rows(_in_windows(series, n), lags) for n in (_SEARCH_ROWS, _MOST_ROWS))
    _check_enough(whole.complete, modes * whole.regressors.shape[-1])
    labels = _first_labels(some, modes, np.random.default_rng(seed))
    chain = Chain(labels, np.tile(sticky(modes, 0.95), (len(labels), 1, 1)), np.array(-np.inf))
    found = _converged(some, _regressed(some, chain), _SEARCH_ITERATIONS, _LASTING)
    best = found.chain.log_likelihood.argmax()
    first = Chain(labels[0], found.chain.transition[best], np.array(-np.inf))
    found = _converged(
        whole, Regressions(found.weights[best], found.noise[best], first), _ITERATIONS
    )
    if (unused := (found.chain.labels.sum((0, 1)) < whole.regressors.shape[-1]).sum()) > 0:
        warnings.warn(
            f"{unused} of the {modes} modes explain almost no rows. Use fewer.", stacklevel=2
        )
    if series.modes is not None:
        return found, whole
    order = np.argsort(np.linalg.slogdet(found.noise)[1])  # The quietest mode comes first.
    labels, transition, value = found.chain
    chain = Chain(labels[..., order], transition[order][:, order], value)
    return Regressions(found.weights[order], found.noise[order], chain), whole


def _tail(rows: _Rows, found: Regressions) -> StudentT | None:
    """The likeliest. The noise keeps its size, so that bands and samples have the data's spread."""
    from scipy.stats import multivariate_t

    white, eye = _whitened(rows, found), np.eye(found.noise.shape[-1])

    def log_likelihood(dof: float) -> float:
        emissions = _emissions(rows, found, multivariate_t.logpdf(white, None, eye, dof))
        return float(reestimated(emissions, found.chain.transition, rows.real, rows.modes)[2])

    dof = max(DOFS, key=log_likelihood)
    return StudentT(*np.array([dof, 0])) if dof < DOFS[-1] else None


def _in_windows(series: Trajectories, rows: int) -> Trajectories:
    """NumPy loops over the rows of a recording, so long ones are cut."""
    return windows(series, rows, _WINDOW, always=True)


def _first_labels(rows: _Rows, modes: int, rng: np.random.Generator) -> np.ndarray:
    """By the signal's level, by its activity, then by its likeness to random stretches."""
    from scipy.ndimage import uniform_filter1d

    signal, new = rows.targets, rows.targets.shape[-1]
    change = np.square(signal - rows.regressors[..., :new])
    found = []
    for start, width in enumerate(np.resize([20, 5, 50], _STARTS)):
        share = uniform_filter1d(rows.complete[..., None] * 1.0, width, 1) + 1e-9
        level, activity = (uniform_filter1d(a, width, 1) / share for a in (signal, change))
        features = np.concatenate([level, np.log(np.abs(activity) + 1e-6) / 2], -1)
        if start < 2:
            values = features[..., start * new : (start + 1) * new].sum(-1)
            edges = np.quantile(values[rows.complete], np.arange(1, modes) / modes)
            found.append(np.digitize(values, edges))
        else:
            centres = rng.choice(features[rows.complete], modes)
            found.append(np.square(features[..., None, :] - centres).sum(-1).argmin(-1))
    labels = np.array(found) if rows.modes is None else np.where(rows.modes < 0, found, rows.modes)
    return 0.98 * np.eye(modes)[labels] + 0.02 / modes


def _converged(rows: _Rows, found: Regressions, iterations: int, pooled: int = 1) -> Regressions:
    """Each row is judged by the mean log likelihood of the `pooled` rows around it."""
    from scipy.ndimage import uniform_filter1d

    for _ in range(iterations):
        emissions = _emissions(rows, found, -np.square(_whitened(rows, found)).sum(-1) / 2)
        emissions = uniform_filter1d(emissions, pooled, -2)
        chain = reestimated(emissions, found.chain.transition, rows.real, rows.modes)
        gain, found = chain.log_likelihood - found.chain.log_likelihood, _regressed(rows, chain)
        if gain.max() < _TOLERANCE * rows.complete.sum():
            break
    return found


def _emissions(
    rows: _Rows, found: Regressions, of_whitened: Float[np.ndarray, "*start mode row"]
) -> Float[np.ndarray, "*start trajectory time mode"]:
    """The rows' log densities, from those of their whitened errors."""
    each = of_whitened - np.linalg.slogdet(found.noise)[1][..., None] / 2
    each = each.swapaxes(-1, -2).reshape(*each.shape[:-2], *rows.real.shape, -1)
    return each * rows.complete[..., None]


def _errors(rows: _Rows, weights: np.ndarray) -> Float[np.ndarray, "*start mode row new"]:
    regressors, targets = (part.reshape(rows.real.size, -1) for part in rows[:2])
    return targets - regressors @ weights.swapaxes(-1, -2)


def _whitened(rows: _Rows, found: Regressions) -> Float[np.ndarray, "*start mode row new"]:
    whiten = np.linalg.inv(np.linalg.cholesky(found.noise))
    return _errors(rows, found.weights) @ whiten.swapaxes(-1, -2)


def _regressed(rows: _Rows, chain: Chain) -> Regressions:
    """The M-step: weighted least squares."""
    regressors, targets = (part.reshape(rows.real.size, -1) for part in rows[:2])
    labels = chain.labels * rows.complete[..., None]
    labels = labels.reshape(*labels.shape[:-3], rows.real.size, -1).swapaxes(-1, -2)[..., None, :]
    weighted, counts = regressors.T * labels, labels.sum(-1, keepdims=True)
    ridge = _RIDGE * np.eye(regressors.shape[1])
    weights = np.linalg.solve(weighted @ regressors + ridge, weighted @ targets).swapaxes(-1, -2)
    errors = _errors(rows, weights)
    sums = (errors.swapaxes(-1, -2) * labels) @ errors
    common = sums.sum(-3, keepdims=True) / counts.sum(-3, keepdims=True)
    prior = (_PRIOR_SHARE * common + 1e-9) * np.eye(targets.shape[1])
    return Regressions(weights, (sums + prior) / (counts + 1), chain)
