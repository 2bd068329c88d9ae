"""The statistics, the model's parameters and soft labels of the modes, by EM."""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jmf_jax._utils.compiling import tuned_jit
from jmf_jax._utils.errors import DivergenceError, InputError
from jmf_jax._utils.precision import in_working_precision, precision
from jmf_jax._utils.pytree import AnyArray, replace
from jmf_jax._utils.robust import positive, robust_mean, robust_rms
from jmf_jax.learn.em_large import is_large, large_labels, large_statistics
from jmf_jax.learn.em_step import DOFS, PRIOR_ROWS, Fit, Problem, Rows, iterate
from jmf_jax.learn.naming import reordered_statistics
from jmf_jax.learn.splits import windows
from jmf_jax.model.constraints import Constraints, constraints_of
from jmf_jax.model.equations import is_seen
from jmf_jax.model.model import Model
from jmf_jax.model.noise_models import AccuracyCalibration, StudentT
from jmf_jax.model.statistics import ENTRIES, Statistics, is_shared, known_entries, sticky
from jmf_jax.model.trajectories import Trajectories, checked_data, hold_latest, real_rows

Labels = Float[np.ndarray, "trajectory time mode"]

_SEARCH_ROWS, _MOST_ROWS = 2**12, 2**16  # To compare the starts on, and to finish the best on.
_STARTS, _ITERATIONS = 8, 40
_TOLERANCE = 1e-5  # Nats a row that an iteration must gain for another to follow.
_OUTLIER_WIDTH, _OUTLIER_MEMORY = 2.0, 0.3


class Solution(NamedTuple):
    fit: Fit
    labels: Labels
    log_likelihood: float


def em(
    model: Model, data: Trajectories, *, statistics: Statistics | None = None
) -> tuple[Statistics, Labels]:
    """Find Q, R, Π and the first mode by expectation-maximisation. No filter runs.

    The observation noise is Student's t, so that outliers are not taken for a mode. The model's
    parameters are refined along the way, and `FittedIMM.create` gives the filter that has them.

    Args:
        model: The modes' equations.
        data: Recordings with every true state, on some rows at least. A model with no state
            needs none. Labelled modes are not used.
        statistics: What is known, as for `fit`.

    Returns:
        The statistics, and each row's probabilities of the modes, [trajectory, time, mode].

    Raises:
        InputError: If the data lack true states, or do not fit the model.
    """
    data = replace(checked_data(model, data), modes=None)
    if not can_use_em(model, data):
        raise InputError(
            "em needs every true state on consecutive rows, or a model with no state. For other "
            'data use fit("fitted-imm", model, data).'
        )
    constraints = constraints_of(model, known_entries(model, statistics), "")
    fit = best_fit(model, data, constraints)
    return fit.statistics, labels_under(model, fit, data, constraints)


def can_use_em(model: Model, data: Trajectories) -> bool:
    """Whether there are steps enough, with all states known, to estimate each mode's Q."""
    if not model.states or data.states is None:
        return not model.states
    if is_large(model):  # A few of so many states may never be known.
        known = np.asarray(np.isfinite(data.states).mean(-1) >= 0.9)
        return bool((known[:, 1:] & known[:, :-1]).sum() > 10 * len(model.modes))
    known = np.asarray(np.isfinite(data.states).all(-1))
    return bool((known[:, 1:] & known[:, :-1]).sum() > len(model.modes) * len(model.states))


def best_fit(
    model: Model,
    data: Trajectories,
    constraints: Constraints,
    accuracy: AccuracyCalibration | None = None,
) -> Fit:
    """The likeliest of the starts that has no mode of outliers."""
    if is_large(model) and model.states:
        return Fit(large_statistics(model, data, constraints), {}, {})
    found = solutions(model, windows(data, _SEARCH_ROWS), constraints, 0, _STARTS, True, accuracy)
    found = [
        each for each in found if not (_has_outlier_mode(each) or has_collapsed(each))
    ] or found
    # An earlier start is nearer to the guesses. As in AIC, a later one must gain a nat for each
    # number that it frees: each mode's R and its row of Π.
    (modes, _, size), rows = model.shape, found[0].labels.sum()
    least = (
        max(each.log_likelihood for each in found) - modes * (modes + size * (size + 1) / 2) / rows
    )
    fit = next(each.fit for each in found if each.log_likelihood >= least)
    with precision(double=True):
        problem = _problem(model, windows(data, _MOST_ROWS), constraints)
        free = fit._replace(shared=fit.shared | {"transition": np.array(False)})
        fit = _best_trade(problem, _converged(problem, free)).fit
        # With the labels settled, each mode may have its own R.
        own = fit._replace(shared=_shared(model))
        return _converged(problem, own, iterations=1).fit


def _best_trade(problem: Problem, found: Solution) -> Solution:
    """Modes with like equations may have each other's statistics, and EM cannot trade them."""
    modes = np.arange(len(problem.model.modes))
    for i, j in itertools.combinations(modes, 2) if problem.model.states else ():
        order = np.where(modes == i, j, np.where(modes == j, i, modes))
        traded = reordered_statistics(found.fit.statistics, order)
        moved = {name: getattr(traded, name) for name in problem.learned}
        fit = found.fit._replace(statistics=replace(found.fit.statistics, **moved))
        tried = _converged(problem, fit, iterations=2)
        if tried.log_likelihood > found.log_likelihood + 10 * _TOLERANCE:
            found = tried
    return found


def labels_under(model: Model, fit: Fit, data: Trajectories, constraints: Constraints) -> Labels:
    """In groups of the size that EM has been compiled for."""
    if is_large(model) and model.states:
        return large_labels(model, fit.statistics, data)
    count, parts = max(_MOST_ROWS // data.observations.shape[1], 1), []
    with precision(double=True):
        for first in range(0, len(data), count):
            chosen = np.resize(np.arange(first, len(data))[:count], min(count, len(data)))
            problem = _problem(model, data[chosen], constraints)
            parts.append(_converged(problem, fit, iterations=1).labels)
    return np.concatenate(parts)[: len(data)]


def solutions(
    model: Model,
    data: Trajectories,
    constraints: Constraints,
    seed: int,
    count: int,
    robust: bool,
    accuracy: AccuracyCalibration | None = None,
) -> list[Solution]:
    """Where EM ends from each start. Unless it is `robust`, the noise is Gaussian.

    The first start is the model's guesses, with one R and one chance of staying for all modes. The
    second frees those. The others begin from made-up labels, which give every mode some rows,
    however far its guess is.
    """
    with precision(double=True):
        problem = _problem(model, data, constraints)
        fit = _first_fit(problem, constraints, robust, accuracy)
        found = [_converged(problem, fit._replace(shared=_shared(model, "R", "transition")))]
        if len(model.modes) > 1:
            found += [_converged(problem, fit._replace(statistics=found[0].fit.statistics))]
            made_up = _made_up_labels(data, len(model.modes), count - 2, seed)
            found += [_converged(problem, fit, each) for each in made_up]
    if not (found := [each for each in found if np.isfinite(each.log_likelihood)]):
        raise DivergenceError(
            "The likelihood is not finite at any start. Check f, h and the statistics at the "
            "guesses."
        )
    return found


_iterate = tuned_jit(iterate)


def _converged(
    problem: Problem, fit: Fit, forced: Labels | None = None, iterations: int = _ITERATIONS
) -> Solution:
    none, rows = np.zeros(problem.rows.allowed.shape), float(np.sum(problem.rows.real))
    fit, before = in_working_precision(fit), -np.inf
    for _ in range(0 if forced is None else 3):  # The parameters need a few steps to follow.
        fit = _iterate(problem, fit, forced)[0]
    for _ in range(iterations):
        fit, labels, value = _iterate(problem, fit, none)
        if not abs(value / rows - before) > _TOLERANCE:
            break
        before = float(value) / rows
    return Solution(jax.device_get(fit), np.asarray(labels), float(value / rows))


def _problem(model: Model, data: Trajectories, constraints: Constraints) -> Problem:
    ys, modes = np.asarray(data.observations, float), len(model.modes)
    xs = np.asarray(data.states, float) if model.states else ys[..., :0]
    x0 = np.nan * xs[:, 0] if data.x0 is None or not model.states else np.asarray(data.x0)
    us = (
        np.full((*ys.shape[:2], 1), model.dt)
        if data.inputs is None and model.inputs
        else data.inputs
    )
    labelled = np.full(ys.shape[:2], -1) if data.modes is None else np.asarray(data.modes)
    allowed = (labelled[..., None] < 0) | (labelled[..., None] == np.arange(modes))
    rows = np.concatenate([x0[:, None], xs[:, :-1]], 1), xs, ys, us, real_rows(data), allowed
    floors = {name: 1e-12 * _change(values) ** 2 for name, values in (("Q", xs), ("R", ys))}
    learned = tuple(sorted({"Q", "R", "transition", "initial"} - constraints.known.keys()))
    given: PyTree = (
        model,
        Rows._make(rows),
        robust_mean(xs),
        constraints.transition,
        floors,
        learned,
        constraints.diagonal,
    )
    return in_working_precision(Problem(*given))


def _change(values: AnyArray) -> Float[np.ndarray, "n"]:
    """Each column's typical change from one value to the next."""
    values = np.where(is_seen(np.asarray(values)), values, np.nan)
    return positive(robust_rms(np.diff(hold_latest(values), axis=1) + 0 * values[:, 1:]), 1.0)


def _first_fit(
    problem: Problem, constraints: Constraints, robust: bool, accuracy: AccuracyCalibration | None
) -> Fit:
    """Noise as large as the data's changes, so that no mode is ruled out at once."""
    model, modes = problem.model, len(problem.model.modes)
    Q, R = (np.tile(np.diag(_change(a) ** 2), (modes, 1, 1)) for a in problem.rows[1:3])
    usual = replace(Statistics(), Q=Q, R=R, transition=sticky(modes, 0.8))
    if accuracy is not None and "R" not in constraints.known:
        usual = replace(
            usual, R=R / np.outer(accuracy.usual, accuracy.usual)[None], accuracy=accuracy
        )
    heavy = robust and "R" not in constraints.known
    tail = StudentT(*np.array([DOFS[4], 0])) if heavy else None
    statistics = replace(
        usual, tail=tail, **{"initial": np.ones(modes) / modes, **constraints.known}
    )
    shifts = {
        n: jax.tree.map(lambda a: np.zeros(a.shape), p.value) for n, p in model.parameters.items()
    }
    return Fit(statistics, shifts, _shared(model))


def _shared(model: Model, *more: str) -> dict[str, AnyArray]:
    return {name: np.array(name in more or is_shared(model, name)) for name in ENTRIES}


def _made_up_labels(data: Trajectories, modes: int, count: int, seed: int) -> list[Labels]:
    """By the observations' level, by how much they change, then by stretches from long to short."""
    rng, real = np.random.default_rng(seed), real_rows(data)
    ys = np.where(is_seen(np.asarray(data.observations)), data.observations, np.nan)
    standard = np.nan_to_num((hold_latest(ys) - robust_mean(ys)) / _change(ys))
    activity = np.square(np.diff(standard, axis=1, prepend=standard[:, :1])).sum(-1)
    activity = np.sum([np.roll(activity, shift, 1) for shift in range(-4, 5)], 0)
    turns = [
        np.digitize(values, np.quantile(values[real], np.arange(1, modes) / modes))
        for values in (standard.sum(-1), activity)
    ]
    turns += stretches_in_turn(real, modes, count - len(turns), rng)
    return [np.eye(modes)[each] for each in turns]


def stretches_in_turn(
    real: np.ndarray, modes: int, count: int, rng: np.random.Generator
) -> list[Int[np.ndarray, "trajectory time"]]:
    """Made-up labels in which the modes take turns, in stretches from long to short."""
    row, longest = real.cumsum().reshape(real.shape), real.sum() / modes
    lengths = np.geomspace(longest, min(10, longest), count)
    return [rng.permutation(modes)[(row / n + rng.random()).astype(int) % modes] for n in lengths]


def has_collapsed(found: Solution) -> bool:
    """Whether a mode fits its rows exactly, so that only the prior keeps its R above zero."""
    if callable(R := found.fit.statistics.R):
        return False
    rows, variances = found.labels.sum((0, 1))[:, None], np.einsum("mii->mi", R)
    common = (rows * variances).sum(0) / rows.sum()
    return bool(((rows > 1) & (rows * variances < 1.01 * PRIOR_ROWS * common)).any())


def _has_outlier_mode(found: Solution) -> bool:
    """Whether one mode has a much wider R than all others, and hardly lasts longer than chance."""
    R, transition = found.fit.statistics.R, found.fit.statistics.transition
    if callable(R) or callable(transition) or len(R) == 1:
        return False
    widths = np.exp(np.linalg.slogdet(R)[1] / (2 * R.shape[-1]))
    *_, second, widest = widths.argsort()
    share = found.labels[..., widest].sum() / found.labels.sum()
    lasts = transition[widest, widest] - share > _OUTLIER_MEMORY * (1 - share)
    return bool(widths[widest] > _OUTLIER_WIDTH * widths[second] and not lasts)
