"""A coarse multi-start search for the noise, parameters and gate with which an IMM does best."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jmf_jax.calibration import guesses
from jmf_jax.calibration.moments import robust_rms
from jmf_jax.core.errors import DivergenceError
from jmf_jax.core.precision import as_device_floats
from jmf_jax.core.pytree import replace
from jmf_jax.estimation.run import run
from jmf_jax.filters.fitted_imm import FittedIMM
from jmf_jax.filters.outliers import Gate
from jmf_jax.filters.start import Start
from jmf_jax.model.equations import state_error
from jmf_jax.model.model import Model, with_shifts
from jmf_jax.model.noise_models import AccuracyCalibration, StudentT
from jmf_jax.model.statistics import Entry, Statistics
from jmf_jax.model.trajectories import Trajectories

# Standard deviations and rows. A tight gate is used only if it clearly beats the wide one.
WIDE_GATE, *_TIGHT_GATES = (
    Gate(*np.array(pair, float)) for pair in ((100, 3), (10, 10), (5, 10), (10, 50), (5, 50))
)
# Each round tries `_TRIES` points about the best so far, within this share of the whole range.
_ROUNDS, _TRIES = (1.0, 0.6, 0.35, 0.2), 16
# The ranges: powers of two on the guessed process and observation noise, and parameters' spreads.
_Q_RANGE, _R_RANGE, _PARAMETER_RANGE = 7.0, 3.0, 1.0
_COST_OF_DISTANCE = 0.02  # For a whole range. It keeps the search from wandering along a plateau.
_MARGIN = 0.02  # A smaller gain than this share may be chance.


class Attempt(NamedTuple):
    """`point` says how far `guess` is from the first guess, as a share of each range."""

    cost: float
    point: Float[np.ndarray, "dimension"]
    guess: guesses.Guess
    filter: FittedIMM
    estimate: PyTree


def first_accuracy(model: Model, sample: Trajectories) -> AccuracyCalibration | None:
    """Believe the reported accuracy, and take a row that reports none for a usual one."""
    if not model.accuracy:
        return None
    usual = np.ones(len(model.observations))
    for observation, source in model.accuracy:
        column = np.asarray(sample.inputs)[..., model.inputs.index(source)]
        if (reported := column[np.isfinite(column) & (column > 0)]).size:
            usual[model.observations.index(observation)] = np.median(reported)
    return AccuracyCalibration(usual, np.ones_like(usual), usual)


def with_accuracy(statistics: Statistics, accuracy: AccuracyCalibration | None) -> Statistics:
    """Turn the R of a row with the usual reported accuracy into the R of D R D."""
    if accuracy is None:
        return statistics
    R = statistics.R / np.outer(accuracy.usual, accuracy.usual)[None]
    return replace(statistics, R=R, accuracy=accuracy)


def best_imm(
    model: Model,
    sample: Trajectories,
    first: guesses.Guess,
    start: Start,
    known: Mapping[str, Entry],
    keep_parameters: bool,
) -> Attempt:
    """The cost is the log error of the true states or, with none, the observations' NLL.

    It has several minima, which gradient descent alone would not leave.
    """
    truth, accuracy = np.asarray(sample.states), first_accuracy(model, sample)
    labelled = np.isfinite(truth).any((0, 1))
    # One factor scales all process noise, and one more each group of states that has no truth.
    hidden = [states for states in guesses.alike_states(model) if not labelled[states].any()]
    groups = np.array(
        [np.ones_like(labelled), *(hidden if len(hidden) > 1 or labelled.any() else [])]
    )
    scalars = [n for n, p in model.parameters.items() if getattr(p.value, "ndim", None) == 0]
    scalars = [] if keep_parameters else scalars

    def attempt(point: np.ndarray, gate: Gate) -> Attempt:
        q, (r,), shifts = np.split(point, [len(groups), len(groups) + 1])
        guess = first._replace(
            q=first.q * 2 ** (_Q_RANGE * q @ groups),
            r=first.r * 2 ** (_R_RANGE * r),
            shifts=dict(zip(scalars, _PARAMETER_RANGE * shifts)),
        )
        statistics = replace(guess.statistics(), **known)
        if "R" not in known:
            # With Gaussian noise the search would miss optima such as coasting through a fault.
            tail = StudentT(*np.array([guesses.FIRST_DOF, 0.5]))
            statistics = replace(with_accuracy(statistics, accuracy), tail=tail)
        filter = as_device_floats(
            FittedIMM(with_shifts(model, guess.shifts), statistics, start, gate)
        )
        estimate = jax.device_get(run(filter, sample.observations, sample.x0, None, sample.inputs))
        if labelled.any():
            error = state_error(model, estimate.mean, truth)
            cost = np.log(robust_rms(error)[labelled] + 1e-30).mean()
        else:
            cost = -estimate.log_likelihood.sum() / np.isfinite(sample.observations).any(-1).sum()
        cost += _COST_OF_DISTANCE * np.abs(point).sum() + _MARGIN * (gate is not WIDE_GATE)
        finite = np.isfinite(cost) and np.isfinite(estimate.mean).all()
        return Attempt(cost if finite else np.inf, point, guess, filter, estimate)

    size, rng = len(groups) + 1 + len(scalars), np.random.default_rng(0)
    best, gate = attempt(np.zeros(size), WIDE_GATE), WIDE_GATE
    for width in _ROUNDS:
        for step in np.linspace(-width, width, _TRIES)[rng.permutation(_TRIES)]:
            # Moving one or two dimensions at a time keeps what the others have gained.
            moved = np.eye(size)[rng.integers(size)] * step
            moved += width * rng.uniform(-1, 1, size) * (rng.random(size) < 1 / size)
            best = _least([best, attempt(best.point + moved, gate)])
        if width == _ROUNDS[1]:
            tried = [(best, gate), *((attempt(best.point, each), each) for each in _TIGHT_GATES)]
            best, gate = min(tried, key=lambda pair: pair[0].cost)
    if not np.isfinite(best.cost):
        raise DivergenceError(
            "No level of noise keeps a filter finite on the training data. Check that the model's "
            "f and h are finite on these states, and that its units are those of the data."
        )
    return best


def _least(attempts: Iterable[Attempt]) -> Attempt:
    return min(attempts, key=lambda attempt: attempt.cost)
