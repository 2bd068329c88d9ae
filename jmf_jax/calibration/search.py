"""A coarse search for the noise and the gate with which an IMM does best on a sample."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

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

_NEAR_GAUSSIAN = 30.0  # Degrees of freedom: a tail that barely shows, and can still be learned.
# Standard deviations and rows. A tight gate is used only if it clearly beats the wide one.
WIDE_GATE, *_TIGHT_GATES = (
    Gate(*np.array(pair, float)) for pair in ((100, 3), (10, 10), (5, 10), (10, 50), (5, 50))
)
# Powers of two on a guessed noise level. The guess is rough, and more often too large than small.
_DOWN, _UP = (-1, -2, -3, -4, -6, -8), (1, 2, 3, 4, 6)
_HOPELESS = 0.05  # A cost so far above the best, and still rising, ends the steps that way.
# On the observation noise. An error that lasts many rows is far larger than its part that changes.
_R_FACTORS = (1 / 3, 1 / 9)
_COST_OF_DOUBLING = 0.003  # Keeps the search from running far along a plateau for no gain.
_SWEEPS = 2  # Over the states. The second settles what the first traded between them.
_MOST_SHIFTED = 16  # Parameters. Each costs six passes over the sample.
_MARGIN = 0.02  # A smaller gain than this share may be chance.


class Attempt(NamedTuple):
    """`guess` holds the noise of a row with the usual reported accuracy."""

    cost: float
    guess: guesses.Guess
    start: Start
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
    candidates: list[guesses.Guess],
    start: Start,
    known: Mapping[str, Entry],
    lacks_modes: bool,
) -> tuple[Attempt, float]:
    """Try each guess at several levels of process noise, then with tighter outlier gates.

    Also returns the factor by which its observation noise falls short of the true errors. If the
    model `lacks_modes` of the data, no narrower noise is tried: it would make outliers of them.
    """
    truth = np.asarray(sample.states)
    labelled, trust = np.isfinite(truth).any((0, 1)), first_accuracy(model, sample)
    if labelled.any() and not guesses.is_fully_labelled(sample):
        candidates = [guesses.with_measured_noise(model, sample, g, start) for g in candidates]
    hidden = [states for states in guesses.alike_states(model) if not labelled[states].any()]

    def attempt(guess: guesses.Guess, gate: Gate) -> Attempt:
        tail = StudentT(*np.array([guess.dof, 0.5]))
        statistics = replace(with_accuracy(guess.statistics(), trust), tail=tail)
        statistics = replace(
            statistics, **known, **dict.fromkeys(["tail", "accuracy"] * ("R" in known))
        )
        filter = as_device_floats(
            FittedIMM(with_shifts(model, guess.shifts), statistics, start, gate)
        )
        estimate = run(filter, sample.observations, sample.x0, None, sample.inputs)
        estimate = jax.tree.map(np.asarray, estimate)
        if labelled.any():
            error = state_error(model, estimate.mean, truth)
            cost = np.log(robust_rms(error)[labelled] + 1e-30).mean()
        else:
            cost = -estimate.log_likelihood.sum() / np.isfinite(sample.observations).any(-1).sum()
        finite = np.isfinite(cost) and np.isfinite(estimate.mean).all()
        return Attempt(cost if finite else np.inf, guess, start, filter, estimate)

    def rescaled(best: Attempt, entry: str, chosen: Any) -> Attempt:
        """Try the chosen components of q or r at many levels. The cost has several minima."""
        tried = [(best.cost, best)]
        for powers in (_DOWN, _UP):
            last = best.cost
            for power in powers:
                level: Any = {entry: getattr(best.guess, entry) * 2.0 ** (power * chosen)}
                found = attempt(best.guess._replace(**level), best.filter.gate)
                tried.append((found.cost + _COST_OF_DOUBLING * abs(power), found))
                if found.cost > max(last, min(cost for cost, _ in tried) + _HOPELESS):
                    break
                last = found.cost
        return min(tried, key=lambda pair: pair[0])[1]

    def search(guess: guesses.Guess, gate: Gate) -> Attempt:
        best = attempt(guess, gate)
        for _ in range(_SWEEPS if hidden else 1):
            before = best
            for states in [*hidden, True]:
                if states is True and not labelled.any():
                    best = rescaled(best, "r", True)
                best = best if "Q" in known else rescaled(best, "q", states)
            if best is before:
                break
        return best

    def shifted(guess: guesses.Guess, gate: Gate) -> Attempt:
        best = attempt(guess, gate)
        for name in [n for n, p in model.parameters.items() if not p.value.ndim][:_MOST_SHIFTED]:
            moved = (best.guess._replace(shifts={**best.guess.shifts, name: s}) for s in (-1, 1))
            tried = _least(attempt(each, gate) for each in moved)
            best = tried if tried.cost < best.cost - _MARGIN else best
        return best

    best = _least(search(guess, WIDE_GATE) for guess in candidates)
    if not np.isfinite(best.cost):
        raise DivergenceError(
            "No level of noise keeps a filter finite on the training data. Check that the model's "
            "f and h are finite on these states, and that its units are those of the data."
        )
    gated = _least(attempt(best.guess, gate) for gate in _TIGHT_GATES)
    if gated.cost < best.cost - _MARGIN:
        best = _least(search(guess, gated.filter.gate) for guess in candidates)
    inflation = 1.0
    if labelled.any():
        best = _least([best, shifted(best.guess, best.filter.gate)])
    if labelled.any() and not lacks_modes:
        # From the first guess: a wrong parameter inflates the best Q, which then hides it.
        first = candidates[0]
        narrowed = [first._replace(q=f * first.q, r=f * first.r) for f in _R_FACTORS]
        narrow = _least(search(shifted(guess, WIDE_GATE).guess, WIDE_GATE) for guess in narrowed)
        if narrow.cost < best.cost - _MARGIN:
            best, inflation = narrow, float(np.mean(best.guess.r / narrow.guess.r))
    # The search uses a heavy tail, without which it misses optima such as coasting through a fault.
    light = attempt(best.guess._replace(dof=_NEAR_GAUSSIAN), best.filter.gate)
    return _least([best, light]), inflation


def _least(attempts: Iterable[Attempt]) -> Attempt:
    return min(attempts, key=lambda attempt: attempt.cost)
