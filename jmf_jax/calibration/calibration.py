"""Everything that a learned filter takes from the training data before its first gradient."""

import warnings
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jmf_jax.calibration import guesses
from jmf_jax.calibration.moments import best_mode, positive, robust_mean, robust_rms
from jmf_jax.calibration.ridge import Pairs, ridge
from jmf_jax.core import limits
from jmf_jax.core.compiling import over_rows
from jmf_jax.core.errors import DivergenceError, InputError
from jmf_jax.core.linalg import matmul, sandwich, transpose
from jmf_jax.core.precision import as_device_floats
from jmf_jax.core.pytree import replace
from jmf_jax.estimation.groups import group_size, resized
from jmf_jax.estimation.run import run
from jmf_jax.filters.features import Scales
from jmf_jax.filters.fitted_imm import FittedIMM
from jmf_jax.filters.gate import Gate
from jmf_jax.filters.robust import Trust, per_reported
from jmf_jax.filters.start import Start
from jmf_jax.model import equations
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import Statistics
from jmf_jax.model.trajectories import Trajectories

_LONGEST_SAMPLE = 4000  # Rows. The search filters the sample some fifty times.
# On the guessed process noise. The guess is rough, and more often too large than too small.
_Q_FACTORS = 2.0 ** np.array([0, -1, 1, -2, 2, -3, 3, -4, 4, -6, 6, -8])
# Standard deviations and rows. A tighter gate than the wide one must earn its place.
WIDE_GATE, *_TIGHT_GATES = (
    Gate(*np.array(pair, float)) for pair in ((100, 3), (10, 10), (5, 10), (10, 50), (5, 50))
)
_SWEEPS = 2  # Over the states. The second settles what the first traded between them.
_GATE_MARGIN = 0.02  # A smaller gain than this share may be chance.


class Calibration(NamedTuple):
    """`statistics` and `prior_cov` are None for a state too large to keep covariances.

    Its R is that of a row with the usual reported accuracy.
    """

    scales: Scales
    start: Start
    gate: Gate
    steady_gain: Float[np.ndarray, "mode state obs"]
    statistics: Statistics | None
    prior_cov: Float[np.ndarray, "mode state state"] | None
    trust: Trust | None
    memory: float  # Rows in which the observations replace what the filter knew.


def keeps_covariances(model: Model) -> bool:
    return max(model.shape[1:]) <= limits.COVARIANCE_DIMENSION


def calibrate(
    model: Model, data: Trajectories, validation: Trajectories, thorough: bool
) -> Calibration:
    """If `thorough`, each state's noise is searched apart where the truth does not show it."""
    sample = sample_of(model, data)
    if not np.isfinite(sample.observations).any():
        raise InputError("The training data hold no observations: every one is missing.")
    # Some of the noise levels that are tried may well fail, and that is no news for the user.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        candidates, start = guesses.first_guesses(model, sample)
        if keeps_covariances(model):
            thorough &= not guesses.is_fully_labelled(sample)
            return _by_filtering(
                model, sample, _best_imm(model, sample, candidates, start, thorough)
            )
        return _by_regression(model, sample, sample_of(model, validation), candidates[0], start)


def sample_of(model: Model, data: Trajectories) -> Trajectories:
    """A part of the data that is quick to filter, with its inputs and its unknowns spelled out."""
    steps = min(int(np.max(data.lengths)), _LONGEST_SAMPLE)
    count = min(len(data), group_size(model, steps))
    sample = resized(data[np.linspace(0, len(data) - 1, count).astype(int)], steps)
    ys, xs, us = np.asarray(sample.observations), sample.states, sample.inputs
    if xs is None:
        xs = np.full((count, steps, len(model.states)), np.nan)
    if us is None and model.inputs:
        us = np.full((count, steps, 1), model.dt)
    ys, xs = (np.where(equations.is_seen(a), a, np.nan) for a in (ys, xs))
    return replace(sample, observations=ys, states=xs, inputs=us)


def _first_trust(model: Model, sample: Trajectories) -> Trust | None:
    """Believe the reported accuracy, and take a row that reports none for a usual one."""
    if not model.accuracy:
        return None
    usual = np.ones(len(model.observations))
    for observation, source in model.accuracy:
        column = np.asarray(sample.inputs)[..., model.inputs.index(source)]
        if (reported := column[np.isfinite(column) & (column > 0)]).size:
            usual[model.observations.index(observation)] = np.median(reported)
    return Trust(usual, np.ones_like(usual), usual)


class _Attempt(NamedTuple):
    cost: float
    start: Start
    statistics: Statistics
    filter: FittedIMM
    estimate: PyTree


def _best_imm(
    model: Model,
    sample: Trajectories,
    candidates: list[guesses.Guess],
    start: Start,
    thorough: bool,
) -> _Attempt:
    """Try each guess at several levels of process noise, then with tighter outlier gates."""
    truth = np.asarray(sample.states)
    labelled, trust = np.isfinite(truth).any((0, 1)), _first_trust(model, sample)

    if thorough and labelled.any():
        candidates = [guesses.with_measured_noise(model, sample, g, start) for g in candidates]

    def attempt(guess: guesses.Guess, factor: float, gate: Gate) -> _Attempt:
        statistics = guess.statistics(factor)
        filter = as_device_floats(
            FittedIMM(model, per_reported(statistics, trust), start, gate, trust=trust)
        )
        estimate = run(filter, sample.observations, sample.x0, None, sample.inputs)
        estimate = jax.tree.map(np.asarray, estimate)
        if labelled.any():
            error = equations.state_error(model, estimate.mean, truth)
            cost = np.log(robust_rms(error)[labelled] + 1e-30).mean()
        else:
            cost = -estimate.log_likelihood.mean()
        finite = np.isfinite(cost) and np.isfinite(estimate.mean).all()
        return _Attempt(
            cost if finite else np.inf, start, as_device_floats(statistics), filter, estimate
        )

    def search(gate: Gate) -> tuple[_Attempt, guesses.Guess, float]:
        tried = ((attempt(g, f, gate), g, f) for g in candidates for f in _Q_FACTORS)
        best, guess, factor = min(tried, key=lambda result: result[0].cost)
        for states in guesses.alike_states(model) * _SWEEPS * thorough:
            changed = (guess._replace(q=guess.q * f**states) for f in _Q_FACTORS)
            best, guess = min(
                ((attempt(g, factor, gate), g) for g in changed), key=lambda r: r[0].cost
            )
        return best, guess, factor

    best, guess, factor = search(WIDE_GATE)
    if not np.isfinite(best.cost):
        raise DivergenceError(
            "No level of noise keeps a filter finite on the training data. Check that the model's "
            "f and h are finite on these states, and that its units are those of the data."
        )
    gated = min((attempt(guess, factor, gate) for gate in _TIGHT_GATES), key=lambda a: a.cost)
    return search(gated.filter.gate)[0] if gated.cost < best.cost - _GATE_MARGIN else best


def _by_filtering(model: Model, sample: Trajectories, best: _Attempt) -> Calibration:
    """Measure the scales and the steady gain on the best IMM that a coarse search finds."""
    _, start, statistics, filter, estimate = best
    truth = np.asarray(sample.states)
    labelled = np.isfinite(truth)
    real = np.arange(truth.shape[1]) < np.asarray(sample.lengths)[:, None]
    means = np.where(real[..., None], estimate.mean, np.nan)
    believed = robust_rms(np.sqrt(np.einsum("nii->ni", estimate.cov[real])))
    error = positive(robust_rms(equations.state_error(model, means, truth)), believed)
    states = np.where(labelled.any((0, 1)), truth, means)
    start = guesses.widen(
        replace(start, mean=robust_mean(states)), robust_rms(states - robust_mean(states)), error
    )

    before = jax.tree.map(lambda a: np.roll(a, 1, axis=1), (estimate.mean, estimate.cov))
    rows = _linearised((model, statistics), *before, sample.observations, sample.inputs)
    usable = real & np.isfinite(sample.observations).any(-1)
    usable[:, 0] = False
    # Rows after a cold start or an outage are far from steady.
    width = np.log(np.einsum("btii->bti", before[1]) + 1e-30).sum(-1)
    usable &= width <= np.quantile(width[usable], 0.9) if usable.any() else False
    weights = (estimate.mode_probs + 1e-6) * (usable if usable.any() else real)[..., None]
    weights /= weights.sum((0, 1))
    cov, cross, S = (np.einsum("btm,btmij->mij", weights, np.nan_to_num(a)) for a in rows[:3])
    innovation = np.where(np.isfinite(sample.observations), best_mode(rows[3]), np.nan)
    scales = _scales(sample, error, np.sqrt(np.einsum("mii->mi", S)), innovation)
    gain = np.linalg.solve(S, cross).swapaxes(1, 2)
    memory = _memory(sample, real, weights, start, *map(np.nan_to_num, rows[:3]))
    return Calibration(scales, start, filter.gate, gain, statistics, cov, filter.trust, memory)


def _memory(
    sample: Trajectories,
    real: np.ndarray,
    weights: np.ndarray,
    start: Start,
    P: np.ndarray,
    cross: np.ndarray,
    S: np.ndarray,
) -> float:
    """The updates that renew the slowest observed state, plus the mean time since one came."""
    reduction = (cross * (np.linalg.pinv(S, hermitian=True) @ cross)).sum(-2)
    renewed = np.einsum("btm,btmi->i", weights, reduction / (np.einsum("btmii->btmi", P) + 1e-30))
    steps = np.arange(real.shape[1])
    age = steps - np.maximum.accumulate(np.isfinite(sample.observations).any(-1) * steps, axis=1)
    return len(P[0, 0]) / max(renewed[start.observed].min(initial=np.inf), 1e-6) + age[real].mean()


@over_rows
def _linearised(
    known: tuple[Model, Statistics], x: Array, cov: Array, y: Array, u: Inputs
) -> tuple[Array, Array, Array, Array]:
    """Each mode's prior covariance P, H P, S and innovation, one step after an estimate."""
    model, statistics = known
    priors, F = equations.linearise_f(model, equations.for_each_mode(model, x), u)
    expected, H = equations.linearise_h(model, priors, u)
    P = sandwich(F, cov[None]) + statistics.Q
    cross = matmul(H, P)
    S = matmul(cross, transpose(H)) + statistics.R
    return P, cross, S, equations.innovations(model, y, expected)


def _by_regression(
    model: Model, sample: Trajectories, check: Trajectories, guess: guesses.Guess, start: Start
) -> Calibration:
    """The steady gain of a large state is the regression of its drift on the summed innovations.

    A gain's errors add up over the steps, so sums serve better than single steps.
    """
    change, _, innovation = map(best_mode, guesses.one_step_residuals(model, sample))
    size = positive(robust_rms(innovation), guess.r)

    def summed(change: np.ndarray, innovation: np.ndarray) -> Pairs:
        return np.nancumsum(innovation / size, axis=1), np.nancumsum(change, axis=1)

    check_change, _, check_innovation = map(best_mode, guesses.one_step_residuals(model, check))
    gain = ridge(summed(change, innovation), summed(check_change, check_innovation)).T / size
    modes = len(model.modes)
    scales = _scales(sample, guess.q, np.tile(size, (modes, 1)), innovation)
    return Calibration(
        scales,
        start,
        WIDE_GATE,
        np.tile(gain, (modes, 1, 1)),
        None,
        None,
        _first_trust(model, sample),
        1.0,
    )


def _scales(
    sample: Trajectories, error: np.ndarray, innovation_size: np.ndarray, innovations: np.ndarray
) -> Scales:
    ys, fallback = np.asarray(sample.observations), innovation_size.mean(0)
    sizes = (
        error,
        innovation_size,
        positive(robust_rms(np.diff(innovations, axis=1)), fallback),
        robust_mean(ys),
        positive(robust_rms(ys - robust_mean(ys)), fallback),
        positive(robust_rms(np.diff(ys, axis=1)), fallback),
    )
    return Scales(*sizes)
