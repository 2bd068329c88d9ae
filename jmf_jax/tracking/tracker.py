"""The pretrained switching filter, and its smoother.

Each axis has a position, a velocity, an acceleration and the fixes' drifting error, and both axes
share one covariance. As in JMFNet, a network weighs the modes. It also sets the noise. Given its
choices the model is linear, so the modified Bryson-Frazier smoother is exact.
"""

import functools
from importlib import resources
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jmf_jax import motion, sensors
from jmf_jax.core.linalg import diagonal, from_diagonal, matmul, matvec, outer, sandwich
from jmf_jax.core.pytree import Params, choose, pytree
from jmf_jax.filters.gains import bounded
from jmf_jax.filters.protocol import Estimate, Filter, checked_row, checked_start
from jmf_jax.model.equations import is_seen
from jmf_jax.model.mode import Mode
from jmf_jax.model.model import Model
from jmf_jax.networks.layers import Network
from jmf_jax.networks.recurrent import Hidden, NoiseNetwork
from jmf_jax.tracking.evidence import (
    Evidence,
    Vector,
    cosine,
    length,
    log_lengths,
    mirrored,
    no_evidence,
    observed,
)

MODES = ("stopped", "steady", "manoeuvring")
WEIGHTS = "weights.npz"

_UNITS = 56
_LONGEST_GAP = 60.0  # In usual steps. After a longer one the track begins again.
_PATIENCE = 12.0  # Outliers in a run. After more, it is the filter that is wrong.
_MANOEUVRE = np.array([0.01, 1.0, 10.0])  # Each mode's share of the process noise.
_H = np.array([1.0, 0, 0, 1])
_FIRST_COV = np.array([[2.0, 0, 0, -1], [0, 1e4, 0, 0], [0, 0, 0.1, 0], [-1, 0, 0, 1]])


class Settings(NamedTuple):
    """The network's outputs after the modes': logarithms and logits, in units of the scale."""

    outlier: Array
    jump: Array
    noise: Array
    acceleration: Array
    jerk: Array
    drift: Array
    acceleration_decay: Array
    drift_decay: Array
    filtered_sd: Array
    smoothed_sd: Array
    filtered_share: Array
    smoothed_share: Array
    filtered_sparing: Array
    smoothed_sparing: Array


_UNTRAINED = Settings(*np.array([-4.0, -4, -1, -3, -7, -3, -2, -3, 0, 0, 2, 2, -1, -1]))


class TrackState(NamedTuple):
    """`mean` is relative to the latest fix, with time in usual steps."""

    mean: Float[Array, "4 2"]
    cov: Float[Array, "4 4"]
    evidence: Evidence
    hidden: Hidden
    innovation: Vector
    age: Float[Array, ""]  # Fixes since the track began, up to 3.
    rejections: Float[Array, ""]


class Update(NamedTuple):
    """A step's result, and what the smoother needs of it."""

    mean: Float[Array, "4 2"]
    cov: Float[Array, "4 4"]
    F: Float[Array, "4 4"]
    gain: Float[Array, "4"]
    pull: Vector  # The innovation over its variance.
    precision: Float[Array, ""]
    period: Float[Array, ""]
    timed: Bool[Array, ""]  # Whether a time step has been seen, so that `period` is the log's.
    sd_units: Float[Array, "2"]  # Filtered and smoothed, as are the next two.
    shares: Float[Array, "2"]
    sparing: Float[Array, "2"]
    elongation: Vector
    mode_probs: Float[Array, "mode"]
    outlier: Float[Array, ""]


class Later(NamedTuple):
    """The slope and the curvature of the later fixes' log likelihood, and their usual step."""

    slope: Float[Array, "4 2"]
    curvature: Float[Array, "4 4"]
    period: Float[Array, ""]


class Cleaned(NamedTuple):
    offset: Vector  # From the raw fix.
    velocity: Vector
    sd: Float[Array, ""]


class StreamState(NamedTuple):
    track: TrackState
    fix: Vector
    waited: Float[Array, ""]
    latest: Update


def plane_model() -> Model:
    """It names the tracker's quantities. The network tunes the equations at every step."""
    states = ("x", "vx", "y", "vy")
    motions = motion.stopped(states), *[motion.constant_velocity(states)] * 2
    modes = [Mode(f, sensors.position(states), name=name) for f, name in zip(motions, MODES)]
    accuracy = {"fix_x": "accuracy", "fix_y": "accuracy"}
    return Model(modes, states, list(accuracy), ["accuracy", "dt"], accuracy=accuracy)


@functools.cache
def pretrained_weights() -> Params:
    with resources.files(__package__).joinpath(WEIGHTS).open("rb") as file, np.load(file) as arrays:
        return traverse_util.unflatten_dict(dict(arrays), sep="/")


def first_state() -> TrackState:
    zeros = map(jnp.zeros, (2, (), ()))
    return TrackState(
        jnp.zeros((4, 2)), jnp.asarray(_FIRST_COV), no_evidence(), (jnp.zeros(_UNITS),), *zeros
    )


def initial_weights(key: PRNGKeyArray) -> Params:
    state = first_state()
    features = jnp.append(
        observed(state.evidence, jnp.ones(2), *jnp.ones(2))[1],
        _features(state, state.innovation, jnp.ones(()), jnp.ones(())),
    )
    return dict(_network().init(key, state.hidden, features)["params"])


def advance(
    weights: Params, state: TrackState, step: Vector, dt: Array, accuracy: Array
) -> tuple[TrackState, Update]:
    """Take in a fix that lies `step` from the one before, `dt` later."""
    step, dt = jnp.where(state.age > 0, step, 0), jnp.where(state.age > 0, dt, 0)
    evidence, shared = observed(state.evidence, step, dt, accuracy)
    scale, steps = evidence.scale, jnp.minimum(dt / evidence.period, _LONGEST_GAP)
    retimed = jnp.where(state.evidence.counts[1] > 0, evidence.period / state.evidence.period, 1)
    restart = (state.age == 0) | (steps >= _LONGEST_GAP) | (state.rejections > _PATIENCE)

    coasting = step - state.mean[0] - steps * retimed * state.mean[1] - state.mean[3]
    features = jnp.append(shared, jax.lax.stop_gradient(_features(state, coasting, scale, steps)))
    hidden, output = _network().apply({"params": weights}, state.hidden, features)
    mode_probs = jax.nn.softmax(output[: len(MODES)])
    settings = Settings(*(2 * bounded(output[len(MODES) :]) + np.array(_UNTRAINED)))
    # Two fixes are needed before a third can be judged.
    outlier = jnp.where(restart | (state.age < 3), 0, jax.nn.sigmoid(settings.outlier))

    F, Q = _dynamics(settings, jnp.where(state.age < 2, np.eye(3)[1], mode_probs), steps)
    F *= jnp.stack([1, retimed, retimed**2, 1])[None]
    mean, cov = matmul(F, state.mean) - np.eye(4)[:, :1] * step[None], sandwich(F, state.cov) + Q
    # A surprise is put down to the fix, or to a lasting jump of the position.
    innovation, blame = -mean[0] - mean[3], jnp.stack([outlier, jax.nn.sigmoid(settings.jump)])
    wild, jump = 10 * jnp.minimum(blame * length(innovation / scale), 1e6) ** 2
    cov += jump * np.diag([1.0, 0, 0, 0])
    cross, R = matvec(cov, _H), jnp.exp(settings.noise) + wild
    precision = jnp.where(restart, 0, 1 / (jnp.abs(cross[0] + cross[3]) + R))
    gain = cross * precision
    mean += gain[:, None] * innovation[None]
    cov = sandwich(jnp.eye(4) - gain[:, None] * _H[None], cov) + R * outer(gain)
    mean, cov, F = choose(
        restart, (0 * mean, jnp.asarray(_FIRST_COV), 0 * F), (mean, (cov + cov.T) / 2, F)
    )

    rejections = jnp.where(outlier > 0.5, state.rejections + 1, 0)
    age = jnp.where(restart, 1, jnp.minimum(state.age + (dt > 0), 3))
    sd_units = scale * jnp.exp(jnp.stack([settings.filtered_sd, settings.smoothed_sd]) / 2)
    logits = jnp.stack(settings[-4:]).reshape(2, 2)
    withheld, sparing = (1 - outlier) * jax.nn.sigmoid(np.array([[-1], [1]]) * logits)
    update = Update(
        mean,
        cov,
        F,
        gain,
        innovation * precision,
        precision,
        evidence.period,
        evidence.counts[1] > 0,
        sd_units,
        1 - withheld,
        sparing,
        evidence.elongation,
        mode_probs,
        outlier,
    )
    return TrackState(mean, cov, evidence, hidden, coasting, age, rejections), update


def _network() -> Network:
    return NoiseNetwork(_UNITS, len(MODES) + len(Settings._fields))


def _features(
    state: TrackState, coasting: Vector, scale: Array, steps: Array
) -> Float[Array, "feature"]:
    surprise, (_, velocity, acceleration, drift) = coasting / scale, state.mean / scale
    variances = jnp.abs(diagonal(state.cov))
    expected = jnp.sqrt(1 + variances[0] + steps**2 * variances[1])
    return jnp.concatenate(
        [
            log_lengths(
                jnp.stack([surprise, surprise / expected, velocity, 10 * acceleration, drift])
            ),
            cosine(
                jnp.stack([surprise, surprise, acceleration]),
                jnp.stack([state.innovation / scale, velocity, velocity]),
            ),
            jnp.log(variances + 1e-6) / 5,
            jnp.stack([state.rejections / 4, state.age < 3]),
        ]
    )


def _dynamics(
    settings: Settings, mode_probs: Array, t: Array
) -> tuple[Float[Array, "4 4"], Float[Array, "4 4"]]:
    """The modes' mixture over `t` usual steps. Only a near-certain stop drops the velocity."""
    moving = 1 - jnp.where(t > 0, mode_probs[0] ** 6, 0)
    rates = jnp.exp(jnp.stack([settings.acceleration_decay, settings.drift_decay]))
    kept, lasts = jnp.exp(-t * rates), t / (1 + t * rates / 2)
    zero, one = 0 * t, 1 + 0 * t
    F = jnp.array(
        [
            [one, moving * t, moving * t * lasts[0] / 2, zero],
            [zero, moving, moving * lasts[0], zero],
            [zero, zero, moving * kept[0], zero],
            [zero, zero, zero, kept[1]],
        ]
    )
    share = (mode_probs * _MANOEUVRE).sum()
    pushes = jnp.array(
        [
            [t / 2, t / 12**0.5, t * lasts[0] / 6, zero],
            [one, zero, lasts[0] / 2, zero],
            [zero, zero, one, zero],
            [zero, zero, zero, one],
        ]
    )
    levels = jnp.exp(
        jnp.stack([settings.acceleration, settings.acceleration, settings.jerk, settings.drift])
    )
    variances = levels * jnp.stack([share * t, share * t, share * lasts[0], lasts[1]])
    return F, matmul(pushes * variances[None], pushes.T)


def filtered(update: Update) -> Cleaned:
    sd = update.sd_units[0] * _root(update.cov[0, 0])
    return Cleaned(_applied(update, 0, update.mean[0]), update.mean[1] / update.period, sd)


def no_later_fixes() -> Later:
    return Later(jnp.zeros((4, 2)), jnp.zeros((4, 4)), jnp.ones(()))


def step_back(later: Later, update: Update) -> tuple[Later, Cleaned]:
    (slope, curvature, period), cov = later, update.cov
    period = jnp.where(update.timed, update.period, period)
    mean = update.mean + matmul(cov, slope)
    variance = jnp.maximum(cov[0, 0] - (cov[0] * matvec(curvature, cov[0])).sum(), 0.01 * cov[0, 0])
    kept = (jnp.eye(4) - update.gain[:, None] * _H[None]).T
    slope = matmul(kept, slope) + _H[:, None] * update.pull[None]
    curvature = sandwich(kept, curvature) + update.precision * np.outer(_H, _H)
    earlier = matmul(update.F.T, slope), jax.lax.stop_gradient(sandwich(update.F.T, curvature))
    return Later(*earlier, period), Cleaned(
        _applied(update, 1, mean[0]), mean[1] / period, update.sd_units[1] * _root(variance)
    )


def _applied(update: Update, which: int, offset: Vector) -> Vector:
    """How far to move a fix. A good velocity may need more smoothing than a good position.

    The network takes a share of the offset, and less of it across the direction of the noise.
    """
    across = (length(update.elongation) * offset - mirrored(update.elongation, offset)) / 2
    spared = update.sparing[which] / jnp.maximum(length(update.elongation), 0.5)
    return update.shares[which] * (offset - spared * across)


def _root(variance: Array) -> Array:
    """Error bars are fitted by their own factor, and must not bend the gains."""
    return jnp.sqrt(jnp.abs(jax.lax.stop_gradient(variance)) + 1e-8)


@pytree
class Tracker(Filter):
    """The tracker on the protocol of all filters. It ignores x0, and starts at its first fix."""

    model: Model
    params: Params

    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> StreamState:
        x0, track = checked_start(self.model, x0, P0)[0], first_state()
        latest = advance(self.params, track, jnp.zeros(2), *jnp.zeros(2))[1]
        return StreamState(track, x0[::2], jnp.zeros(()), latest)

    def step(
        self, state: StreamState, y: ArrayLike, u: ArrayLike | None = None
    ) -> tuple[StreamState, Estimate]:
        y, u = checked_row(self.model, y, u)
        assert u is not None
        seen, waited = is_seen(y).all(), state.waited + u[1]
        y = jnp.where(seen, y, state.fix)
        track, update = advance(self.params, state.track, y - state.fix, waited, u[0])
        state = choose(
            seen, StreamState(track, y, 0 * waited, update), state._replace(waited=waited)
        )
        latest, (offset, velocity, sd) = state.latest, filtered(state.latest)
        mean = jnp.stack([state.fix + offset + state.waited * velocity, velocity], axis=1).ravel()
        speed_sd = latest.sd_units[0] * _root(latest.cov[1, 1]) / latest.period
        variances = jnp.stack([sd**2 + (state.waited * speed_sd) ** 2, speed_sd**2] * 2)
        return state, Estimate(mean, from_diagonal(variances), latest.mode_probs)


def pretrained_tracker() -> Tracker:
    return Tracker(plane_model(), pretrained_weights())
