"""Maximum likelihood for an IMM: L-BFGS from many starts, and standard errors from the Hessian."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jmf_jax.calibration.calibration import sample_of
from jmf_jax.calibration.guesses import first_guesses
from jmf_jax.core.compiling import tuned_jit
from jmf_jax.core.errors import DivergenceError, InputError
from jmf_jax.core.precision import as_device_floats, keep_precision
from jmf_jax.core.pytree import replace
from jmf_jax.filters.fitted_imm import FittedIMM, MaximumLikelihoodIMM
from jmf_jax.filters.outliers import Gate
from jmf_jax.methods.config import Config
from jmf_jax.methods.lbfgs import Points, minimise
from jmf_jax.methods.likelihood import Family, Usage, nll_and_gradient
from jmf_jax.methods.method import Method, Trained
from jmf_jax.methods.naming import ModeNames
from jmf_jax.model.equations import is_seen
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import ENTRIES, Entry
from jmf_jax.model.trajectories import Trajectories

_STARTS, _ITERATIONS = 24, 250
# The starts are compared on about so many rows, in whole recordings. With no state rows are cheap.
_SEARCH_ROWS, _STATELESS_SEARCH_ROWS = 2000, 16_000
_TOLERANCE, _CONVERGED = 1e-6, 1e-2  # In nats that a further step promises.
_TIE = 1e-2  # Nats within which two maxima count as the same.
# A mode has collapsed if its variance is this far below the widest mode's; or a hundredth of
# that mode's, on fewer rows than this.
_COLLAPSED_RATIO, _FEW_ROWS = 1e-7, 8
_COLLAPSE = (
    "The likelihood has no maximum that was found: a mode's variance collapsed onto a few rows, or "
    "onto rows of one value. Share R among the modes, give it a floor, or use fewer modes."
)
# The information, per squared unit of the search, below which a direction is flat.
_FLAT = 1e-3


class _Problem:
    """The likelihood of some recordings, evaluated at a fixed number of points at a time."""

    def __init__(self, family: Family, data: Trajectories, width: int) -> None:
        self.given, self.width = jax.device_put((family, data)), width

    def evaluate(self, points: Points) -> tuple[tuple[np.ndarray, Usage], Points]:
        padded = np.resize(points, (-(-len(points) // self.width), self.width, points.shape[1]))
        parts = [jax.device_get(nll_and_gradient(part, *self.given)) for part in padded]
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[: len(points)], *parts)

    def __call__(self, points: Points) -> tuple[np.ndarray, Points]:
        (values, _), gradients = self.evaluate(points)
        return values, gradients

    def hessian(self, point: Float[np.ndarray, "n"]) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, the gradient, and the gradient's differences, which compile nothing new."""
        step = 1e-6
        values, gradients = self(point + np.vstack([0 * point, step * np.eye(len(point))]))
        differences = np.nan_to_num((gradients[1:] - gradients[0]) / step)
        return values[0], gradients[0], (differences + differences.T) / 2


def _solve(model: Model, data: Trajectories, known: Mapping[str, Entry], seed: int) -> Trained:
    for name, column in zip(model.observations, np.moveaxis(np.asarray(data.observations), -1, 0)):
        if "R" not in known and len(np.unique(column[is_seen(column)])) < 2:
            raise InputError(
                f"{name!r} is constant or absent, so its likelihood has no maximum. Leave it out."
            )
    dtype = jax.dtypes.canonicalize_dtype(float)
    with jax.enable_x64(True):
        family = _family(model, data, known)
        if not family.names:
            raise InputError(
                "There is nothing to fit: all statistics are given, and the model has no "
                "parameters. Use IMM."
            )
        data = replace(data, labels=(), states=None)
        data = jax.tree.map(lambda a: np.asarray(a, float if a.dtype.kind == "f" else None), data)
        rows = _SEARCH_ROWS if model.states else _STATELESS_SEARCH_ROWS
        count = max(1, rows // data.observations.shape[1])
        some = data[np.unique(np.linspace(0, len(data) - 1, count).astype(int))]
        search = _Problem(family, some, _STARTS)
        point = _best_start(family, search, seed, data.modes is None and len(model.modes) > 1)
        whole = search if len(some) == len(data) else _Problem(family, data, 1)
        curvature = search.hessian(point)[2] * np.sum(data.lengths) / np.sum(some.lengths)
        point = _polished(whole, point, curvature)
        if _collapsed(whole.evaluate(point[None])[0][1]).any():
            raise DivergenceError(_COLLAPSE)
        filter = _with_errors(
            family, point, *whole.hessian(point), int(is_seen(data.observations).any(-1).sum())
        )
    with jax.enable_x64(dtype == np.float64):
        figures = {key: float(getattr(filter, key)) for key in ("log_likelihood", "aic", "bic")}
        filter = replace(keep_precision(as_device_floats(filter)), **figures)
    verdict = "mle: log likelihood {log_likelihood:.3f}, AIC {aic:.3f}, BIC {bic:.3f}".format(
        **figures
    )
    verdict += f", with {len(point)} free numbers."
    return Trained(filter, Config(), [], filter, data, figures, verdict)


def _family(model: Model, data: Trajectories, known: Mapping[str, Entry]) -> Family:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        (guess, *_), start, _ = first_guesses(model, sample_of(model, data, _SEARCH_ROWS))
    # A wide start is as good as a diffuse one.
    start = replace(start, spread=np.where(start.observed, 3, 1) * start.spread)
    template = FittedIMM(
        model, replace(guess.statistics(), **known), start, Gate(*np.array([np.inf, 1]))
    )
    first_inputs = (
        None if data.inputs is None else np.nan_to_num(np.asarray(data.inputs)[:, 0]).mean(0)
    )
    if data.inputs is None and model.inputs:
        first_inputs = np.array([model.dt])
    return as_device_floats(Family.of(template, known, first_inputs))


def _best_start(
    family: Family, search: _Problem, seed: int, rename: bool
) -> Float[np.ndarray, "n"]:
    names, rng = np.array(family.names), np.random.default_rng(seed)
    centre = np.where(names == "transition", -2.0, 0)
    # From the guess itself, through near it, to a spread away.
    starts = centre + np.linspace(0, 1.2, _STARTS)[:, None] * rng.normal(size=(_STARTS, len(names)))
    points, values = minimise(search, starts, _ITERATIONS, _TOLERANCE)
    if not np.isfinite(values).any():
        raise DivergenceError(
            "The likelihood is not finite at any start. Check f, h and the statistics at the "
            "guesses."
        )
    values = np.where(_collapsed(search.evaluate(points)[0][1]), np.inf, values)
    if not np.isfinite(values).any():
        raise DivergenceError(_COLLAPSE)
    if not rename:
        return points[values.argmin()]
    # The same maximum recurs with the modes traded. Keep the one that is nearest to the guesses.
    modes, best = ModeNames(family.template.model), _filter(family, points[values.argmin()])
    modes.warn_of_twins()
    if ((order := modes.nearest(best.model)) != np.arange(len(order))).any():
        traded = np.tile(family.vector(modes.reordered(best, order)), (_STARTS, 1))
        more, reached = minimise(search, traded, _ITERATIONS, _TOLERANCE)
        reached = np.where(_collapsed(search.evaluate(more)[0][1]), np.inf, reached)
        points, values = np.vstack([points, more]), np.append(values, reached)
    distances = np.square(points[:, np.char.startswith(names, "parameter")]).sum(1)
    return points[np.where(values < values.min() + _TIE, distances, np.inf).argmin()]


def _collapsed(usage: Usage) -> Bool[np.ndarray, "start"]:
    rows = np.asarray(usage.rows)[..., None]
    used = np.where(rows > 0.5, usage.log_variance, np.nan)
    ratio = np.exp(used - np.fmax.reduce(used, axis=1, keepdims=True))
    return ((ratio < _COLLAPSED_RATIO) | ((ratio < 0.01) & (rows < _FEW_ROWS))).any((1, 2))


def _polished(
    problem: _Problem, point: np.ndarray, curvature: np.ndarray
) -> Float[np.ndarray, "n"]:
    """L-BFGS once more, on all the data, in coordinates in which the curvature is near 1."""
    sizes, axes = np.linalg.eigh(curvature)
    scaling = axes / np.sqrt(np.maximum(np.abs(sizes), 1))

    def scaled(points: Points) -> tuple[np.ndarray, Points]:
        values, gradients = problem(point + points @ scaling.T)
        return values, gradients @ scaling

    found = minimise(
        scaled, np.zeros((problem.width, len(point))), _ITERATIONS, _TOLERANCE, np.inf
    )[0]
    return point + scaling @ found[0]


def _with_errors(
    family: Family,
    point: np.ndarray,
    nll: float,
    gradient: np.ndarray,
    hessian: np.ndarray,
    rows: int,
) -> MaximumLikelihoodIMM:
    sizes, axes = np.linalg.eigh(hessian)
    flat = sizes < max(_FLAT, 1e-7 * sizes.max())
    root = axes[:, ~flat] / np.sqrt(sizes[~flat])  # Of the estimate's covariance.
    if (promised := np.square(gradient @ root).sum() / 2) > _CONVERGED or sizes.min() < -1:
        warnings.warn(
            f"mle has not converged: it is not at a maximum, and {promised:.2g} more is within a "
            "step. Give better guesses or spreads, or try another seed.",
            stacklevel=2,
        )
    unidentified = np.square(axes[:, flat]).sum(1) > 0.01
    if unidentified.any():
        names = ", ".join(dict.fromkeys(np.array(family.names)[unidentified]))
        warnings.warn(
            f"Not identified, or at a bound such as zero: {names}. The likelihood is flat along "
            "it, so its standard error is infinite. Fix it, share it, or remove it.",
            stacklevel=2,
        )

    # The delta method, by differences.
    filter, step = _filter(family, point), 1e-6
    moved = [_estimates(_filter(family, point + step * unit)) for unit in np.eye(len(point))]

    def error(value: np.ndarray, *others: np.ndarray) -> np.ndarray:
        slopes = (np.stack(others, -1) - value[..., None]) / step
        loose = (slopes[..., unidentified] != 0).any(-1)
        return np.where(loose, np.inf, np.sqrt(np.square(slopes @ root).sum(-1)))

    spreads, errors = jax.tree.map(error, _estimates(filter), *moved)
    parameters = {n: replace(p, spread=spreads[n]) for n, p in filter.model.parameters.items()}
    fields: dict[str, Any] = {
        **vars(filter),
        "model": replace(filter.model, parameters=parameters),
        "log_likelihood": -nll,
        "aic": 2 * nll + 2 * len(point),
        "bic": 2 * nll + np.log(rows) * len(point),
        "standard_errors": {name: errors[name] for name, _ in family.blocks if name in errors},
    }
    return MaximumLikelihoodIMM(**fields)


def _estimates(filter: FittedIMM) -> tuple[dict[str, Any], dict[str, Any]]:
    entries = {name: getattr(filter.statistics, name) for name in ENTRIES}
    values = {name: p.value for name, p in filter.model.parameters.items()}
    return values, {name: entry for name, entry in entries.items() if not callable(entry)}


_assembled = tuned_jit(Family.filter)


def _filter(family: Family, point: Float[np.ndarray, "n"]) -> FittedIMM:
    return jax.device_get(_assembled(family, point))


METHOD = Method(
    "mle", None, needs_states=False, needs_covariances=True, weighs_modes=True, solve=_solve
)
