"""First statistics and a first start, from true states where there are any."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jmf_jax._utils.compiling import over_rows
from jmf_jax._utils.pytree import replace
from jmf_jax._utils.robust import correlation as correlation_of
from jmf_jax._utils.robust import positive, robust_mean, robust_rms
from jmf_jax.filters.locating import locate
from jmf_jax.filters.start import Start
from jmf_jax.inference.residuals import best_mode, residuals
from jmf_jax.learn.calibration.structure import Probes
from jmf_jax.model import equations
from jmf_jax.model.geometry import axes_of
from jmf_jax.model.measurements import without_lags
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, observes_linearly
from jmf_jax.model.statistics import ENTRIES, Statistics, sticky
from jmf_jax.model.trajectories import Trajectories, hold_latest

_FEWEST_PAIRS = 10  # Of labelled steps. Fewer say less about Q than the observations do.
_STAY = 0.9  # How likely a mode is to last another step.
_PROBES = 16  # States to linearise at: enough for a median.
_SETTLING_ROWS = 50
_HORIZON = 5  # Steps in which an acceleration shows in a position.


class Guess(NamedTuple):
    """Standard deviations of the process and observation noise, and Π."""

    q: Float[np.ndarray, "state"]
    r: Float[np.ndarray, "obs"]
    transition: Float[np.ndarray, "mode mode"]
    r_correlation: Float[np.ndarray, "obs obs"]
    shifts: Mapping[str, PyTree] = MappingProxyType({})  # Of parameters, in their spreads.
    like: Statistics | None = None  # How the modes differ, where EM has found that.

    def statistics(self) -> Statistics:
        def covariances(deviations: np.ndarray, correlation: np.ndarray) -> np.ndarray:
            each = np.broadcast_to(deviations, (len(self.transition), correlation.shape[-1]))
            return each[:, :, None] * correlation * each[:, None]

        if (like := self.like) is not None:
            Q, R = (
                covariances(sd / _typical(cov), cov)
                for sd, cov in ((self.q, like.Q), (self.r, like.R))
            )
            return replace(like, Q=Q, R=R)
        Q = covariances(self.q, np.eye(self.q.shape[-1]))
        even = np.full(len(self.transition), 1 / len(self.transition))
        return Statistics(Q, covariances(self.r, self.r_correlation), self.transition, even)


def from_em(first: Guess, found: Statistics, shifts: Mapping[str, PyTree]) -> Guess:
    """An entry that is the user's function stays as it was guessed."""
    plain = first.statistics()
    like = replace(found, **{n: getattr(plain, n) for n in ENTRIES if callable(getattr(found, n))})
    return first._replace(q=_typical(like.Q), r=_typical(like.R), shifts=shifts, like=like)


def _typical(covs: Float[np.ndarray, "mode n n"]) -> Float[np.ndarray, "n"]:
    return positive(np.sqrt(np.einsum("mii->mi", covs).mean(0)), 1.0)


def first_guess(model: Model, sample: Trajectories) -> tuple[Guess, Start, Probes]:
    """The same noise in all modes."""
    modes, states, _ = model.shape
    ys, xs = np.asarray(sample.observations), np.asarray(sample.states)
    change = positive(
        robust_rms(np.diff(ys, axis=1)), positive(robust_rms(ys - robust_mean(ys)), 1.0)
    )
    r = positive(robust_rms(np.diff(ys, 2, axis=1)) / np.sqrt(6), change)

    if not states:
        return _without_state(model, sample, change)
    # A lagged position also depends on the velocity, but one row does not reveal that. So lags are
    # left out in finding which states are observed.
    punctual = without_lags(model)
    points, us = _typical_points(punctual, sample, r)
    F, H = (jacobian[0] for jacobian in _jacobians(punctual, points[None], us))
    q = _visible_change(F, H, r)
    mean = robust_mean(points)
    spread = positive(robust_rms(xs - robust_mean(xs)), 3 * q * np.max(change / r))
    mean = np.where(np.isfinite(xs).any((0, 1)), robust_mean(xs), mean)
    guess = Guess(q, r, sticky(modes, _STAY), np.eye(len(r)))

    if _is_fully_labelled(sample):
        noise = np.concatenate(one_step_residuals(model, sample)[:2], axis=-1)
        heuristic = np.concatenate([q, r])
        likeliest = best_mode(noise)
        pooled = np.maximum(positive(robust_rms(likeliest), 0.0), 1e-3 * heuristic)
        q, r = np.split(pooled, [states])
        correlation = correlation_of(likeliest[..., states:] / r)
        guess = guess._replace(q=q, r=r, r_correlation=correlation)

    depends_on = (H != 0).any((0, 1)) & np.isfinite(ys).any((0, 1))[:, None]
    weighed = H * depends_on * q / r[:, None]
    rank = int(np.linalg.matrix_rank(weighed, rtol=1e-5).max())
    # A nonlinear h needs one observation to spare: two ranges in a plane fit two positions.
    needed = rank if observes_linearly(model) else min(rank + 1, int(depends_on.any(1).sum()))
    start = Start(mean, spread, r, depends_on.astype(float), needed)
    probes = Probes(points, None if us is None else us[0], F, H)
    start = widen(start, spread, _visible_change(F, H, r))
    if np.isfinite(xs).any() and not _is_fully_labelled(sample):
        guess = _with_measured_noise(model, sample, guess, start)
    return guess, start, probes


def _without_state(
    model: Model, sample: Trajectories, change: np.ndarray
) -> tuple[Guess, Start, Probes]:
    (modes, _, size), xs, none = model.shape, np.asarray(sample.states), np.zeros(0)
    errors = residuals(model, xs, xs, sample.observations, sample.inputs)[1]
    r = positive(robust_rms(best_mode(errors)), change)
    us = None if sample.inputs is None else np.asarray(sample.inputs)[0, :1]
    return (
        Guess(none, r, sticky(modes, _STAY), np.eye(size)),
        Start(none, none, r, np.zeros((size, 0)), 0),
        Probes(np.zeros((1, 0)), us, np.zeros((1, modes, 0, 0)), np.zeros((1, modes, size, 0))),
    )


def _with_measured_noise(model: Model, sample: Trajectories, guess: Guess, start: Start) -> Guess:
    """Truth for some states shows their noise, and that of the sensors that read only those."""
    xs = np.asarray(sample.states)
    known = np.isfinite(xs)
    filled = np.where(known, xs, np.asarray(start.mean))
    rows = filled[:, :-1], filled[:, 1:], sample.observations[:, 1:]
    us = None if sample.inputs is None else sample.inputs[:, 1:]
    process, observed, _ = residuals(model, *rows, us)
    readable = (known[:, 1:, None] | (np.asarray(start.depends_on) == 0)).all(-1)
    q = robust_rms(np.where(known[:, 1:] & known[:, :-1], best_mode(process), np.nan))
    r = robust_rms(np.where(readable, best_mode(observed), np.nan))
    return guess._replace(q=positive(q, guess.q), r=positive(r, guess.r))


def alike_states(model: Model) -> list[Bool[np.ndarray, "state"]]:
    """Each state alone, except that the axes' positions go together, as do their rates."""
    kinds = np.arange(len(model.states))
    for members in zip(*axes_of(model)):
        if None not in members:
            kinds[list(members)] = members[0]
    return [kinds == kind for kind in np.unique(kinds)]


def _is_fully_labelled(sample: Trajectories) -> bool:
    return bool(_labelled_pairs(np.asarray(sample.states)).sum() >= _FEWEST_PAIRS)


def widen(start: Start, spread: np.ndarray, error: np.ndarray) -> Start:
    """Set the start's spread to 10 to 100 typical errors for observed states, 1 to 100 for others.

    Any wider, and float32 would round the first update away.
    """
    least = np.where(start.observed, 10.0, 1.0)
    return replace(start, spread=np.clip(spread, least * error, 100 * error))


def one_step_residuals(model: Model, sample: Trajectories) -> tuple[np.ndarray, ...]:
    """`residuals` along the true states, NaN where those are not known."""
    xs = np.asarray(sample.states)
    known, filled = np.isfinite(xs), hold_latest(xs)
    filled = np.where(np.isfinite(filled), filled, robust_mean(xs))
    us = None if sample.inputs is None else sample.inputs[:, 1:]
    found = residuals(model, filled[:, :-1], filled[:, 1:], sample.observations[:, 1:], us)
    usable = _labelled_pairs(xs)[..., None, None]
    process, *observed = (np.where(usable, residual, np.nan) for residual in found)
    return np.where((known[:, 1:] & known[:, :-1])[:, :, None], process, np.nan), *observed


def _labelled_pairs(xs: np.ndarray) -> np.ndarray:
    """Steps with nearly all states known, before and after. In a large state a few never are."""
    labelled = np.isfinite(xs).mean(-1) >= 0.9
    return labelled[:, 1:] & labelled[:, :-1]


def _typical_points(
    model: Model, sample: Trajectories, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """A few states to linearise at, with their inputs: true ones, or else located ones."""
    ys, xs = np.asarray(sample.observations), hold_latest(np.asarray(sample.states))
    complete, seen = np.isfinite(xs).all(-1), np.isfinite(ys).sum(-1)
    candidates = np.argwhere(complete if complete.any() else seen == seen.max())
    rows = tuple(candidates[np.linspace(0, len(candidates) - 1, _PROBES).astype(int)].T)
    us = None if sample.inputs is None else np.asarray(sample.inputs)[rows][None]
    if complete.any():
        return xs[rows], us
    mean = robust_mean(xs if sample.x0 is None else np.asarray(sample.x0))
    reach = np.full(len(mean), positive(robust_rms(ys - robust_mean(ys)), 1.0).max())
    vague = Start(mean, reach, noise, np.ones((len(noise), len(mean))), 0)
    points = _locate((model, vague), ys[rows][None], us)
    if us is None or np.isfinite(xs).any():
        return points[0], us
    # Zero may be far from a hidden state's usual values, so the inputs drive it there.
    earlier = np.maximum(rows[1][:, None] + np.arange(-_SETTLING_ROWS, 0), 0)
    hidden = (_jacobians(model, points, us)[1] == 0).all((0, 1, 2, 3))
    settled = _settled(
        (model, hidden), points, np.asarray(sample.inputs)[rows[0][:, None], earlier][None]
    )
    return np.where(np.isfinite(settled), settled, points)[0], us


@over_rows
def _settled(known: tuple[Model, Array], x: Array, us: Array) -> Array:
    model, hidden = known

    def step(x: Array, u: Array) -> tuple[Array, None]:
        return jnp.where(
            hidden, equations.move(model, equations.for_each_mode(model, x), u)[0], x
        ), None

    return jax.lax.scan(step, x, us)[0]


@over_rows
def _locate(known: tuple[Model, Start], y: Array, u: Inputs) -> Array:
    return locate(*known, y, u)


@over_rows
def _jacobians(model: Model, x: Array, u: Inputs) -> tuple[Array, Array]:
    xs = equations.for_each_mode(model, x)
    return equations.linearise_f(model, xs, u)[1], equations.linearise_h(model, xs, u)[1]


def _visible_change(F: np.ndarray, H: np.ndarray, noise: np.ndarray) -> Float[np.ndarray, "state"]:
    """How far each state must move to shift the next few observations by their noise."""
    effect, total = H / noise[:, None], np.zeros(H.shape[-1])
    for _ in range(_HORIZON):
        total += np.median((effect**2).sum(-2).mean(1), axis=0) / _HORIZON
        effect = effect @ F
    with np.errstate(divide="ignore"):
        return positive(total**-0.5, 1.0)
