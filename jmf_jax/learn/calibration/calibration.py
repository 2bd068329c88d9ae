"""Everything that a learned filter takes from the training data before its first gradient."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jmf_jax._utils import limits
from jmf_jax._utils.compiling import over_rows
from jmf_jax._utils.errors import InputError
from jmf_jax._utils.linalg import matmul, sandwich, transpose
from jmf_jax._utils.precision import as_device_floats
from jmf_jax._utils.pytree import replace
from jmf_jax._utils.robust import pooled, positive, robust_mean, robust_rms
from jmf_jax.filters.features import Context, Scales
from jmf_jax.filters.local_jmfnet import Fields
from jmf_jax.filters.outliers import Gate
from jmf_jax.filters.start import Start
from jmf_jax.inference.groups import group_size, resized
from jmf_jax.inference.residuals import best_mode
from jmf_jax.learn.calibration import guesses
from jmf_jax.learn.calibration.context import measure_context
from jmf_jax.learn.calibration.fields import measured_fields
from jmf_jax.learn.calibration.ridge import Pairs, ridge
from jmf_jax.learn.calibration.search import WIDE_GATE, Attempt, best_imm, first_accuracy
from jmf_jax.learn.calibration.structure import Structure, find_structure
from jmf_jax.learn.em import Labels, best_fit, can_use_em, labels_under
from jmf_jax.learn.em_large import is_large, large_labels
from jmf_jax.learn.splits import spread_windows
from jmf_jax.model import equations
from jmf_jax.model.constraints import Constraints
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, named_inputs
from jmf_jax.model.noise import entry_at
from jmf_jax.model.noise_models import AccuracyCalibration
from jmf_jax.model.statistics import Entry, Statistics
from jmf_jax.model.trajectories import Trajectories, real_rows

_LONGEST_SAMPLE = 4000  # Rows of a recording. The search filters the sample a hundred times.
_SHORTEST_SAMPLE, _SAMPLE_ROWS = 1000, 2**14
_SAMPLE_VALUES, _FEWEST_ROWS = 2**23, 24


class Calibration(NamedTuple):
    """`statistics` and the two covariances are None for a state too large to keep covariances.

    `noise_cov` is the R of a row with the usual reported accuracy.
    """

    scales: Scales
    start: Start
    gate: Gate
    steady_gain: Float[np.ndarray, "mode state obs"]
    statistics: Statistics | None
    prior_cov: Float[np.ndarray, "mode state state"] | None
    noise_cov: Float[np.ndarray, "mode obs obs"] | None
    accuracy: AccuracyCalibration | None
    memory: float  # For how many rows an estimate depends on an earlier one.
    shifts: Mapping[str, PyTree]  # Of the model's parameters, in their spreads.
    structure: Structure | None
    context: Context
    narrowing: float = 0.0
    em_labels: Callable[[Trajectories], Labels] | None = None  # Where the data allow EM.
    fields: Fields | None = None  # For the local gain.


def keeps_covariances(model: Model) -> bool:
    return max(model.shape[1:]) <= limits.COVARIANCE_DIMENSION


def calibrate(
    model: Model,
    data: Trajectories,
    validation: Trajectories,
    constraints: Constraints,
    only_q: bool = False,
    covariances: bool = False,
) -> Calibration:
    """With `covariances`, it is for the fitted IMM even where the state is too large for others."""
    known, covariances = constraints.known, covariances or keeps_covariances(model)
    em, by_em = None, None
    sample = _sample_to_filter(model, data) if covariances else sample_of(model, data)
    if not np.isfinite(sample.observations).any():
        raise InputError("The training data hold no observations: every one is missing.")
    # Some of the noise levels that are tried diverge, which is expected.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        guess, start, probes = guesses.first_guess(model, sample)
        if not covariances:
            return _by_regression(model, sample, sample_of(model, validation), guess, start)
        if can_use_em(model, data) and not only_q:
            accuracy = None if is_large(model) else first_accuracy(model, sample)
            em = best_fit(model, data, constraints, accuracy)
            usual = 1 if accuracy is None else np.outer(accuracy.usual, accuracy.usual)[None]
            R = em.statistics.R if "R" in known else em.statistics.R * usual
            by_em = guesses.from_em(guess, replace(em.statistics, R=R, accuracy=None), em.shifts)
        best = best_imm(model, sample, guess, by_em, start, known, only_q)
        found = _by_filtering(model, sample, best, known, find_structure(model, probes))
    if em is None:
        return found
    return found._replace(em_labels=lambda rows: labels_under(model, em, rows, constraints))


def for_local_gain(model: Model, data: Trajectories, constraints: Constraints) -> Calibration:
    """Its `start` finds no fix from the observations, as the local gain needs none."""
    fields, statistics = measured_fields(model, data, constraints)
    cells, none = len(model.states) // len(fields.unit), np.zeros(0)
    mean, spread, error = (np.repeat(a, cells) for a in (fields.centre, fields.spread, fields.unit))
    start = Start(mean, spread, none, np.zeros((0, len(mean))), 0)
    unused: PyTree = WIDE_GATE, none, statistics, None, None, None, 1.0, {}, None, Context()
    found = Calibration(Scales(error, *[none] * 5), start, *unused)
    return found._replace(
        em_labels=functools.partial(large_labels, model, statistics), fields=fields
    )


def _sample_to_filter(model: Model, data: Trajectories) -> Trajectories:
    """Few enough rows that all their covariances fit in memory."""
    if not is_large(model):
        return sample_of(model, data, _SAMPLE_ROWS)
    rows = max(_SAMPLE_VALUES // (len(model.modes) * max(model.shape[1:]) ** 2), _FEWEST_ROWS)
    return sample_of(model, data, rows, min(rows, _SHORTEST_SAMPLE))


def sample_of(
    model: Model, data: Trajectories, rows: int = 2**17, shortest: int = _SHORTEST_SAMPLE
) -> Trajectories:
    """A part of the data that is quick to filter, with its inputs and its unknowns spelled out.

    It has about `rows` rows, in windows from all over the recordings. A recording is cut into
    windows only if it is longer than `shortest`.
    """
    steps = min(int(np.max(data.lengths)), _LONGEST_SAMPLE, max(rows // len(data), shortest))
    count = min(group_size(model, steps), max(rows // steps, 1))
    sample = resized(spread_windows(data, steps, count), steps)
    ys, xs, us = np.asarray(sample.observations), sample.states, named_inputs(model, sample.inputs)
    if xs is None:
        xs = np.full((len(ys), steps, len(model.states)), np.nan)
    if us is None and model.inputs:
        us = np.full((len(ys), steps, 1), model.dt)
    ys, xs = (np.where(equations.is_seen(a), a, np.nan) for a in (ys, xs))
    return replace(sample, observations=ys, states=xs, inputs=us)


def _by_filtering(
    model: Model,
    sample: Trajectories,
    best: Attempt,
    known: Mapping[str, Entry],
    structure: Structure,
) -> Calibration:
    """Measure the scales and the steady gain on the best IMM that a coarse search finds."""
    *_, guess, filter, estimate = best
    start = jax.device_get(filter.start)
    statistics = as_device_floats(replace(guess.statistics(), **known))
    truth = np.asarray(sample.states)
    labelled = np.isfinite(truth)
    start = replace(start, noise=np.minimum(start.noise, guess.r))
    real = real_rows(sample)
    means = np.where(real[..., None], estimate.mean, np.nan)
    believed = robust_rms(np.sqrt(np.einsum("nii->ni", estimate.cov[real])))
    error = positive(robust_rms(equations.state_error(model, means, truth)), believed)
    states = np.where(labelled.any((0, 1)), truth, means)
    start = guesses.widen(
        replace(start, mean=robust_mean(states)), robust_rms(states - robust_mean(states)), error
    )

    before = jax.tree.map(lambda a: np.roll(a, 1, axis=1), (estimate.mean, estimate.cov))
    rows = _linearised((filter.model, statistics), *before, sample.observations, sample.inputs)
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
    Q = np.einsum("btm,btmii->i", weights, np.nan_to_num(rows[5])) / len(model.modes)
    inputs = None if sample.inputs is None else np.asarray(sample.inputs)[real]
    context = measure_context(structure, means, inputs, error, np.sqrt(Q))
    start = replace(start, spread=pooled(start.spread, structure.state_vectors))
    memory = _memory(sample, real, weights, start, *map(np.nan_to_num, rows[:3]))
    return Calibration(
        scales,
        start,
        replace(filter.gate, usual=scales.innovation.max(0)),
        gain,
        filter.statistics,
        cov,
        np.einsum("btm,btmij->mij", weights, np.nan_to_num(rows[4])),
        first_accuracy(model, sample),
        memory,
        dict(guess.shifts),
        structure,
        context,
        best.narrowing if labelled.any() else 0.0,
    )


def _memory(
    sample: Trajectories,
    real: np.ndarray,
    weights: np.ndarray,
    start: Start,
    P: np.ndarray,
    cross: np.ndarray,
    S: np.ndarray,
) -> float:
    """For how many rows the filter's estimate still depends on an earlier one.

    An update replaces a share K H of each state's variance, so it takes 1 / (K H) updates to
    replace all. That of the slowest observed state is added to the mean age of an observation.
    """
    if not start.mean.size:
        return 1.0
    reduction = (cross * (np.linalg.pinv(S, hermitian=True) @ cross)).sum(-2)
    renewed = np.einsum("btm,btmi->i", weights, reduction / (np.einsum("btmii->btmi", P) + 1e-30))
    steps = np.arange(real.shape[1])
    age = steps - np.maximum.accumulate(np.isfinite(sample.observations).any(-1) * steps, axis=1)
    return len(P[0, 0]) / max(renewed[start.observed].min(initial=np.inf), 1e-6) + age[real].mean()


@over_rows
def _linearised(
    known: tuple[Model, Statistics], x: Array, cov: Array, y: Array, u: Inputs
) -> tuple[Array, ...]:
    """Each mode's prior covariance P, H P, S, innovation, R and Q, one step after an estimate."""
    model, statistics = known
    xs = equations.for_each_mode(model, x)
    priors, F = equations.linearise_f(model, xs, u)
    expected, H = equations.linearise_h(model, priors, u)
    Q = entry_at(model, statistics, "Q", xs, u)
    P = sandwich(F, cov[None]) + Q
    cross, R = matmul(H, P), entry_at(model, statistics, "R", priors, u)
    return (
        P,
        cross,
        matmul(cross, transpose(H)) + R,
        equations.innovations(model, y, expected),
        R,
        Q,
    )


def _by_regression(
    model: Model, sample: Trajectories, check: Trajectories, guess: guesses.Guess, start: Start
) -> Calibration:
    """For a state too large for covariances: fit the steady gain by ridge regression.

    The running sum of the true changes is regressed on that of the innovations. A filter adds its
    corrections up too, so sums show a gain's error better than single steps do.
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
        None,
        first_accuracy(model, sample),
        1.0,
        {},
        None,
        Context(),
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
