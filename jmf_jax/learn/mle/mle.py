"""Maximum likelihood for an IMM, with standard errors from the Hessian."""

import warnings

import jax
import numpy as np
from jaxtyping import PyTree

from jmf_jax._utils.compiling import tuned_jit
from jmf_jax._utils.errors import DivergenceError, InputError
from jmf_jax._utils.precision import as_device_floats, keep_precision
from jmf_jax._utils.pytree import replace
from jmf_jax.filters.gated_imm import GatedIMM, MaximumLikelihoodIMM
from jmf_jax.filters.outliers import Gate
from jmf_jax.learn.calibration.calibration import sample_of
from jmf_jax.learn.calibration.guesses import first_guess
from jmf_jax.learn.mle.likelihood import Coordinates
from jmf_jax.learn.mle.maximum import (
    COLLAPSE,
    EM_STARTS,
    STARTS,
    Basis,
    Problem,
    Vector,
    maxima,
    maxima_from_em,
)
from jmf_jax.learn.naming import ModeNames
from jmf_jax.learn.tunable import no_shifts
from jmf_jax.learn.tunable_imm import tunable_imm
from jmf_jax.model.constraints import Constraints
from jmf_jax.model.equations import is_seen
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import ENTRIES
from jmf_jax.model.trajectories import Trajectories

# The starts are compared on about so many rows, in whole recordings. With no state rows are cheap.
_SEARCH_ROWS, _STATELESS_SEARCH_ROWS = 2000, 16_000
_CONVERGED = 1e-2  # In nats that a further step promises.
_TIE = 1e-2  # Nats within which two maxima count as the same.
_FLAT = 1e-3  # Curvature, as a share of what the scores promise, below which a direction is flat.


def maximum_likelihood(
    model: Model,
    data: Trajectories,
    constraints: Constraints,
    seed: int,
    near: GatedIMM | None = None,
) -> tuple[MaximumLikelihoodIMM, dict[str, float], str]:
    """Given a filter that is `near` the maximum, it tries no other start."""
    for name, column in zip(model.observations, np.moveaxis(np.asarray(data.observations), -1, 0)):
        if "R" not in constraints.known and len(np.unique(column[is_seen(column)])) < 2:
            raise InputError(
                f"{name!r} is constant or absent, so its likelihood has no maximum. Leave it out."
            )
    dtype = jax.dtypes.canonicalize_dtype(float)
    with jax.enable_x64(True):
        space = _coordinates(model, data, constraints)
        data = replace(data, labels=(), states=None)
        data = jax.tree.map(lambda a: np.asarray(a, float if a.dtype.kind == "f" else None), data)
        rows = _SEARCH_ROWS if model.states else _STATELESS_SEARCH_ROWS
        count = max(1, rows // data.observations.shape[1])
        some = data[np.unique(np.linspace(0, len(data) - 1, count).astype(int))]
        width = STARTS if model.states else EM_STARTS
        search = Problem(space, some, width if near is None else 1)
        whole = search if len(some) == len(data) else Problem(space, data, 1)

        if near is None:
            found = (
                maxima(search, seed) if model.states else maxima_from_em(search, constraints, seed)
            )
            point = _best_maximum(search, *found, data.modes is None and len(model.modes) > 1)
        else:
            point = search.maximum_near(space.vector(near))[0][0]
        basis = search.basis(point, rows=float(np.sum(data.lengths)))[0]
        starts, bases = np.tile(point, (whole.width, 1)), np.tile(basis, (whole.width, 1, 1))
        (point, *_), (value, *_) = whole.descended(starts, bases, longest=np.inf)
        if not np.isfinite(value):
            raise DivergenceError(COLLAPSE)
        stationary = "initial" not in (*constraints.known, *space.names)
        if again := stationary and _begin_in_one_mode(whole, point, value):
            near = _filter(space, point)
        else:
            filter = _with_errors(
                whole, point, *search.basis(point, rows=float(np.sum(data.lengths)))
            )
    if again:
        return maximum_likelihood(model, data, constraints._replace(own_start=True), seed, near)
    with jax.enable_x64(dtype == np.float64):
        figures = {key: float(getattr(filter, key)) for key in ("log_likelihood", "aic", "bic")}
        filter = replace(keep_precision(as_device_floats(filter)), **figures)
    verdict = "mle: log likelihood {log_likelihood:.3f}, AIC {aic:.3f}, BIC {bic:.3f}"
    return filter, figures, f"{verdict.format(**figures)}, with {len(point)} free numbers."


def _coordinates(model: Model, data: Trajectories, constraints: Constraints) -> Coordinates:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        guess, start, _ = first_guess(model, sample_of(model, data, _SEARCH_ROWS))
    # A wide start is as good as a diffuse one.
    start = replace(start, spread=np.where(start.observed, 3, 1) * start.spread)
    statistics = replace(guess.statistics(), **constraints.known)
    template = GatedIMM(model, statistics, start, Gate(*np.array([np.inf, 1, np.inf])))
    tunable = tunable_imm(template, constraints, data.inputs, no_shifts(template))
    if not (space := Coordinates.of(as_device_floats(tunable))).names:
        raise InputError(
            "There is nothing to fit: all statistics are given, and the model has no "
            "parameters. Use IMM."
        )
    return space


def _best_maximum(search: Problem, points: np.ndarray, values: np.ndarray, rename: bool) -> Vector:
    space = search.space
    if not rename:
        return points[values.argmin()]
    # The same maximum recurs with the modes traded. Keep the one that is nearest to the guesses.
    modes, best = ModeNames(space.tunable.template.model), _filter(space, points[values.argmin()])
    modes.warn_of_twins()
    if ((order := modes.nearest(best.model)) != np.arange(len(order))).any():
        more, reached = search.maximum_near(space.vector(modes.reordered(best, order)))
        points, values = np.vstack([points, more]), np.append(values, reached)
    distances = np.square(points[:, space.is_parameter]).sum(1)
    return points[np.where(values < values.min() + _TIE, distances, np.inf).argmin()]


def _begin_in_one_mode(problem: Problem, point: Vector, value: float) -> bool:
    """Whether the recordings clearly do, and not as Π's stationary law has it.

    One recording always begins in one mode, so it takes several to show that.
    """
    tunable = problem.space.tunable
    template, modes = tunable.template, len(tunable.template.model.modes)
    for initial in np.eye(modes) if len(problem.data) > 1 else ():
        certain = replace(template, statistics=replace(template.statistics, initial=initial))
        other = replace(tunable, template=certain, stationary_share=np.zeros(()))
        tried = Problem(replace(problem.space, tunable=other), problem.data, problem.width)
        # About the 95% point of a likelihood ratio test.
        if tried.evaluate(point[None])[0][0][0] < value - (modes + 1):
            return True
    return False


def _with_errors(
    problem: Problem, point: Vector, basis: Basis, information: Vector
) -> MaximumLikelihoodIMM:
    space, (nll, gradient, hessian, basis) = problem.space, problem.curvature(point, basis)
    sizes, axes = np.linalg.eigh(hessian)
    flat = sizes < _FLAT
    root = axes[:, ~flat] / np.sqrt(sizes[~flat])  # Of the estimate's covariance, in the basis.
    if (promised := np.square(gradient @ root).sum() / 2) > _CONVERGED or sizes.min() < -1:
        warnings.warn(
            f"mle has not converged: it is not at a maximum, and {promised:.2g} more is within a "
            "step. Give better guesses or spreads, or try another seed.",
            stacklevel=2,
        )
    along = np.linalg.qr(information[:, None] * (basis @ axes[:, flat]))[0]
    unidentified = np.square(along).sum(1) > 0.01
    # A first mode that is certain lies at a bound, which is no fault.
    if names := ", ".join(
        n for n in dict.fromkeys(np.array(space.names)[unidentified]) if n != "initial"
    ):
        warnings.warn(
            f"Not identified, or at a bound such as zero: {names}. The likelihood is flat along "
            "it, so its standard error is infinite. Fix it, share it, or remove it.",
            stacklevel=2,
        )

    # The delta method, by differences.
    filter, step = _filter(space, point), 1e-6
    moved = [_estimates(_filter(space, point + step * unit)) for unit in np.eye(len(point))]

    def error(value: np.ndarray, *others: np.ndarray) -> np.ndarray:
        slopes = (np.stack(others, -1) - value[..., None]) / step
        loose = (slopes[..., unidentified] != 0).any(-1)
        return np.where(loose, np.inf, np.sqrt(np.square(slopes @ basis @ root).sum(-1)))

    spreads, errors = jax.tree.map(error, _estimates(filter), *moved)
    parameters = {n: replace(p, spread=spreads[n]) for n, p in filter.model.parameters.items()}
    rows = is_seen(problem.data.observations).any(-1).sum()
    return MaximumLikelihoodIMM(
        **vars(replace(filter, model=replace(filter.model, parameters=parameters))),
        log_likelihood=-nll,
        aic=2 * nll + 2 * len(point),
        bic=2 * nll + np.log(rows) * len(point),
        standard_errors={name: errors[name] for name in ENTRIES if name in space.names},
    )


def _estimates(filter: GatedIMM) -> tuple[dict[str, PyTree], dict[str, PyTree]]:
    entries = {name: getattr(filter.statistics, name) for name in ENTRIES}
    values = {name: p.value for name, p in filter.model.parameters.items()}
    return values, {name: entry for name, entry in entries.items() if not callable(entry)}


_compiled_filter = tuned_jit(Coordinates.filter)


def _filter(space: Coordinates, point: Vector) -> GatedIMM:
    return jax.device_get(_compiled_filter(space, point))
