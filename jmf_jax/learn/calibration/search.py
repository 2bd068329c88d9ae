"""A coarse multi-start search for the noise, parameters and gate with which an IMM does best."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jmf_jax._utils.errors import DivergenceError
from jmf_jax._utils.precision import as_device_floats
from jmf_jax._utils.pytree import replace
from jmf_jax._utils.robust import robust_rms
from jmf_jax.filters.gated_imm import GatedIMM
from jmf_jax.filters.outliers import Gate
from jmf_jax.filters.start import Start
from jmf_jax.inference.run import run
from jmf_jax.learn.calibration import guesses
from jmf_jax.learn.em_large import is_large
from jmf_jax.learn.tunable_imm import FIRST_DOF
from jmf_jax.model.equations import state_error
from jmf_jax.model.model import Model, with_shifts
from jmf_jax.model.noise_models import AccuracyCalibration, StudentT
from jmf_jax.model.statistics import Entry, Statistics
from jmf_jax.model.trajectories import Trajectories

# Standard deviations and rows. Another gate is used only if it clearly beats the wide one. The last
# never takes a track for lost, which suits readings that the model cannot explain at times.
WIDE_GATE, *_OTHER_GATES = (
    Gate(*np.array(each, float))
    for each in (
        (100, 3, 100),
        (10, 10, 10),
        (5, 10, 5),
        (10, 50, 10),
        (5, 50, 5),
        (np.inf, 3, np.inf),
    )
)
# Later recordings may have wild rows where these have none, so a few in a run are always dropped.
_WILD_SIGMAS = 20.0
# Powers of two on all noise, for each start. A narrow start finds filters that take a sensor's
# slow wander for outliers, and coast through it.
_STARTS = (0.0, -1.6, -3.2)
# Steps each way: powers of two on a level of noise, and spreads of a parameter.
_NOISE_STEPS, _PARAMETER_STEPS = np.array([1, 2, 3, 4, 6, 8]), np.array([1])
_SWEEPS = 2  # Over the coordinates. The second settles what the first traded between them.
_MOST_PARAMETERS = 16
_HOPELESS = 0.05  # A cost so far above the best, and still rising, ends the steps that way.
_COST_OF_DISTANCE = 0.003  # For each unit of a step. It keeps the search off long plateaus.
_MARGIN = 0.02  # A smaller gain than this share may be chance.


class Attempt(NamedTuple):
    """`point` holds the steps that lead from the `first` guess to `guess`."""

    cost: float
    first: guesses.Guess
    point: Float[np.ndarray, "dimension"]
    gate: Gate
    guess: guesses.Guess
    filter: GatedIMM
    estimate: PyTree

    @property
    def narrowing(self) -> float:
        """The logarithm of the factor by which all noise was taken to be smaller than measured."""
        return float(-np.log(2) * min(self.point[-1], 0))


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
    plain: guesses.Guess,
    by_em: guesses.Guess | None,
    start: Start,
    known: Mapping[str, Entry],
    only_q: bool,
) -> Attempt:
    """The cost is the log error of the true states or, with none, the observations' NLL.

    It has several minima, which gradient descent alone would not leave. `only_q` keeps the
    parameters and the measured R. A narrow R would make outliers of the modes that a model lacks.

    EM's guess is kept unless the plain one does clearly better. It may, where a sensor's errors
    last: EM takes them for white, and its narrow R then makes outliers of them.
    """
    truth, accuracy = np.asarray(sample.states), first_accuracy(model, sample)
    labelled = np.isfinite(truth).any((0, 1))
    # One factor scales all process noise, and one more each group of states that has no truth.
    hidden = [states for states in guesses.alike_states(model) if not labelled[states].any()]
    hidden = [] if is_large(model) else hidden
    groups = np.array([*hidden, np.ones_like(labelled)])
    scalars = [n for n, p in model.parameters.items() if getattr(p.value, "ndim", None) == 0]
    scalars = [] if only_q else scalars[:_MOST_PARAMETERS]

    def attempt(first: guesses.Guess, point: np.ndarray, gate: Gate) -> Attempt:
        shifts, q, (r,) = np.split(point, [len(scalars), -1])
        moved = {name: first.shifts.get(name, 0) + shift for name, shift in zip(scalars, shifts)}
        guess = first._replace(
            q=first.q * 2 ** (q @ groups + r), r=first.r * 2**r, shifts={**first.shifts, **moved}
        )
        statistics = replace(guess.statistics(), **known)
        if "R" not in known:
            # With Gaussian noise the search would miss optima such as coasting through a fault.
            tail: StudentT | None = statistics.tail or StudentT(*np.array([FIRST_DOF, 0.5]))
            tail = None if is_large(model) else tail  # No gradient would follow to correct it.
            statistics = replace(with_accuracy(statistics, accuracy), tail=tail)
        filter = as_device_floats(
            GatedIMM(with_shifts(model, guess.shifts), statistics, start, gate)
        )
        estimate = jax.device_get(run(filter, sample.observations, sample.x0, None, sample.inputs))
        if labelled.any():
            error = state_error(model, estimate.mean, truth)
            cost = np.log(robust_rms(error)[labelled] + 1e-30).mean()
        else:
            cost = -estimate.log_likelihood.sum() / np.isfinite(sample.observations).any(-1).sum()
        cost += _COST_OF_DISTANCE * np.abs(point).sum()
        departures = gate is not WIDE_GATE, r < 0 and labelled.any(), first is not (by_em or plain)
        cost += _MARGIN * np.count_nonzero(departures)
        finite = np.isfinite(cost) and np.isfinite(estimate.mean).all()
        return Attempt(cost if finite else np.inf, first, point, gate, guess, filter, estimate)

    def along(best: Attempt, direction: np.ndarray, steps: np.ndarray) -> Attempt:
        tried = [best]
        for sign in (-1, 1):
            last = best.cost
            for step in steps:
                point = best.point + sign * step * direction
                tried.append(found := attempt(best.first, point, best.gate))
                if found.cost > max(last, _least(tried).cost + _HOPELESS):
                    break
                last = found.cost
        return _least(tried)

    # Parameters come first: a wrong one inflates the best process noise, which then hides it.
    axes = np.eye(len(scalars) + len(groups) + 1)
    lines = [(axis, _PARAMETER_STEPS) for axis in axes[: len(scalars)]]
    lines += [(axis, _NOISE_STEPS) for axis in axes[len(scalars) : -1] if "Q" not in known]
    if not labelled.any():  # The likelihood, unlike the states' error, shows the noise's size.
        lines.append((axes[-1] - axes[-2], _NOISE_STEPS))

    def descended(best: Attempt) -> Attempt:
        for _ in range(_SWEEPS if len(lines) > 1 else 1):
            before = best
            for line in lines:
                best = along(best, *line)
            if best is before:
                break
        return best

    starts = [(by_em, 0.0)] if by_em else []
    starts += [(plain, s) for s in (_STARTS if labelled.any() and not only_q else _STARTS[:1])]
    if by_em and is_large(model):  # Each attempt would take too long.
        best = attempt(by_em, 0 * axes[-1], WIDE_GATE)
    else:
        best = _least(descended(attempt(first, s * axes[-1], WIDE_GATE)) for first, s in starts)
        gated = _least([best, *(attempt(best.first, best.point, gate) for gate in _OTHER_GATES)])
        best = best if gated is best else descended(gated)
    if not np.isfinite(best.cost):
        raise DivergenceError(
            "No level of noise keeps a filter finite on the training data. Check that the model's "
            "f and h are finite on these states, and that its units are those of the data."
        )
    gate = replace(best.gate, sigmas=np.minimum(best.gate.sigmas, _WILD_SIGMAS))
    return best._replace(filter=replace(best.filter, gate=as_device_floats(gate)))


def _least(attempts: Iterable[Attempt]) -> Attempt:
    return min(attempts, key=lambda attempt: attempt.cost)
