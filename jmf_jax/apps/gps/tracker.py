"""The causal tracker: a GRU sets the noise of a Kalman filter, fix by fix."""

import functools
from importlib import resources
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jmf_jax import motion, sensors
from jmf_jax._utils.linalg import diagonal, from_diagonal, total
from jmf_jax._utils.precision import follows_precision
from jmf_jax._utils.pytree import Params, choose, pytree
from jmf_jax.apps.gps import plane
from jmf_jax.apps.gps.evidence import Evidence, log_size, no_evidence, observed
from jmf_jax.apps.gps.plane import MODES, Cleaned, Fixes, Vector, cross, direction, dot, length
from jmf_jax.filters.features import squash
from jmf_jax.filters.gaussian import Belief
from jmf_jax.filters.networks.layers import Network
from jmf_jax.filters.networks.recurrent import Hidden, NoiseNetwork
from jmf_jax.filters.protocol import Estimate, Filter, checked_row, checked_start
from jmf_jax.model.equations import is_seen
from jmf_jax.model.mode import Mode
from jmf_jax.model.model import Model

WEIGHTS = "weights.npz"
_UNITS = 48
_LONGEST_GAP = 60.0  # In usual steps. After a longer one the track begins again.
_PATIENCE = 25.0  # Outliers in a run. After more, it is the filter that is wrong.
_LEADS = 4  # The gains of `_lead`: two corrections, each along and across the track.
_DIFFUSE = 1e3  # Of a start, in squared units of the scale. Float32 has no room for more.


class TrackState(NamedTuple):
    belief: Belief
    evidence: Evidence
    hidden: Hidden
    innovation: Vector
    change: Vector  # Of the velocity, at the last fix.
    age: Float[Array, ""]  # Instants since the track began, up to 3.
    rejections: Float[Array, ""]


class StreamState(NamedTuple):
    track: TrackState
    fix: Vector
    waited: Float[Array, ""]
    latest: Cleaned


@functools.cache
def pretrained_weights() -> Params:
    """Those of the "causal" network and of the "smoother"."""
    with resources.files(__package__).joinpath(WEIGHTS).open("rb") as file, np.load(file) as arrays:
        return traverse_util.unflatten_dict(dict(arrays), sep="/")


def first_state() -> TrackState:
    zeros = map(jnp.zeros, (2, 2, (), ()))
    return TrackState(plane.first_belief(), no_evidence(), (jnp.zeros(_UNITS),), *zeros)


def initial_weights(key: PRNGKeyArray, fix: Fixes) -> Params:
    state = first_state()
    evidence, features = observed(state.evidence, fix)
    features = jnp.append(features, _features(state, evidence, fix)[0])
    return dict(_network().init(key, state.hidden, features)["params"])


def advance(weights: Params, state: TrackState, fix: Fixes) -> tuple[TrackState, Cleaned]:
    state = choose(fix.first, first_state(), state)
    evidence, of_the_log = observed(state.evidence, fix)
    scale, period = evidence.scale, evidence.period
    restart = fix.first | (fix.dt > _LONGEST_GAP * period) | (state.rejections > _PATIENCE)
    of_the_filter, innovation, heading = jax.lax.stop_gradient(_features(state, evidence, fix))

    hidden, output = _network().apply(
        {"params": weights}, state.hidden, jnp.append(of_the_log, of_the_filter)
    )
    leads, output = output[:_LEADS], output[_LEADS:]
    noise, outlier_logit = plane.settings(output)
    # Three fixes are needed before another can be judged.
    judged = ~restart & (state.age > 2)
    judged &= length(innovation) > plane.manoeuvre_reach(fix.dt)
    ignored = judged & (outlier_logit > plane.OUTLIER_LOGIT)

    # Until a track has two instants, its velocity is unknown, and so is the unit for it.
    unknown = (state.age == 1) * (
        _DIFFUSE * jnp.square(scale / period) + jnp.square(length(fix.step) / period)
    )
    belief = state.belief._replace(covs=state.belief.covs + unknown * np.diag([0.0, 0, 1, 1])[None])
    geometry = plane.Geometry(scale, period, heading, evidence.elongation)
    row = plane.filter_row(fix._replace(first=restart), noise, geometry, ignored, _DIFFUSE)
    belief = plane.kalman_step(belief, row)[0]

    age = jnp.where(restart, 1, jnp.minimum(state.age + (fix.dt > 0), 3))
    rejections = jnp.where(ignored, state.rejections + 1, 0)
    change = (belief.means - state.belief.means)[0, 2:] * (~restart & (state.age > 1))
    lead = _lead(jnp.tanh(leads / 2), jnp.stack([change, state.change * ~restart]), heading)
    found = plane.cleaned(output, belief.means[0] + jnp.pad(lead, (2, 0)), scale, ignored)
    found = found._replace(outlier_logit=jnp.where(judged, outlier_logit, -10))
    return TrackState(belief, evidence, hidden, innovation, change, age, rejections), found


def _lead(gains: Float[Array, "4"], changes: Float[Array, "2 2"], heading: Vector) -> Vector:
    """The filter lags in a manoeuvre, so the network extrapolates its last two corrections."""
    along = dot(changes, heading[None])[:, None] * heading[None]
    return total(gains[:, None] * jnp.vstack([along, changes - along]), 0)


def _network() -> Network:
    return NoiseNetwork(_UNITS, _LEADS + plane.OUTPUTS)


def _features(state: TrackState, evidence: Evidence, fix: Fixes) -> tuple[Array, Vector, Vector]:
    """The network's view of the prediction, then the innovation and the heading."""
    (position, velocity), scale = jnp.split(state.belief.means[0], 2), evidence.scale
    slow, variances = scale / evidence.period, jnp.abs(diagonal(state.belief.covs[0]))
    innovation, heading = fix.step - position - fix.dt * velocity, direction(velocity, 0.2 * slow)
    deviations = jnp.sqrt(jnp.stack([variances[0] + variances[1], variances[2] + variances[3]]))
    expected = jnp.sqrt(scale**2 + deviations[0] ** 2 + (fix.dt * deviations[1]) ** 2)
    off, before = (direction(v, 0.1 * scale) for v in (innovation, state.innovation))
    has_speed, has_course = jnp.isfinite(fix.speed), jnp.isfinite(fix.course[0])
    reported = jnp.where(has_speed, fix.speed, 0)
    gap = reported * jnp.where(has_course, fix.course, heading) - velocity
    surprise, speed = length(innovation), length(velocity)
    sizes = [
        *(
            surprise,
            surprise / scale,
            surprise / expected,
            surprise / (fix.dt + evidence.period) ** 2,
        ),
        *(speed, speed / slow, deviations[0] / scale, deviations[1] / slow),
        *(jnp.where(has_speed, v, 1) for v in (reported, length(gap) / slow)),
    ]
    others = [
        squash(dot(innovation, heading) / expected) / 2,
        squash(jnp.abs(cross(innovation, heading)) / expected) / 2,
        *(dot(off, before), cross(off, heading) * cross(before, heading)),
        dot(evidence.elongation, plane.doubled(heading)),
        dot(evidence.elongation, plane.doubled(off)),
        *(state.rejections / 8, state.rejections > 0, state.age < 3, has_speed, has_course),
    ]
    return jnp.concatenate([log_size(jnp.stack(sizes)), jnp.stack(others)]), innovation, heading


@pytree
class Tracker(Filter):
    """The causal tracker on the protocol of all filters. It ignores x0, and starts at a fix."""

    model: Model
    params: Params

    @follows_precision
    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> StreamState:
        x0 = checked_start(self.model, x0, P0)[0]
        nothing = Cleaned(*map(jnp.zeros, (2, 2, (), len(MODES), ())))
        return StreamState(first_state(), x0[::2], jnp.zeros(()), nothing._replace(sd=jnp.ones(())))

    @follows_precision
    def step(
        self, state: StreamState, y: ArrayLike, u: ArrayLike | None = None
    ) -> tuple[StreamState, Estimate]:
        y, u = checked_row(self.model, y, u)
        assert u is not None
        seen, waited, first = is_seen(y).all(), state.waited + u[1], state.track.age == 0
        y, unreported = jnp.where(seen, y, state.fix), jnp.full(2, np.nan, float)
        step, dt = jnp.where(first, 0, y - state.fix), jnp.where(first, 0, waited)
        track, found = advance(
            self.params, state.track, Fixes(step, dt, u[0], unreported[0], unreported, first)
        )
        state = choose(
            seen, StreamState(track, y, 0 * waited, found), state._replace(waited=waited)
        )

        offset, velocity, sd, mode_logits, _ = state.latest
        mean = jnp.stack([state.fix + offset + state.waited * velocity, velocity], axis=1).ravel()
        speed_variance = jnp.abs(diagonal(state.track.belief.covs[0])[2:]).mean() + 1e-12
        variances = jnp.stack([sd**2 + state.waited**2 * speed_variance, speed_variance] * 2)
        return state, Estimate(mean, from_diagonal(variances), jax.nn.softmax(mode_logits))


def pretrained_tracker() -> Tracker:
    return Tracker(named_model(), pretrained_weights()["causal"])


def named_model() -> Model:
    """It names the tracker's quantities, for `export` and `Stream`."""
    states = ("x", "vx", "y", "vy")
    motions = motion.stopped(states), *[motion.constant_velocity(states)] * 2
    modes = [Mode(f, sensors.position(states), name=name) for f, name in zip(motions, MODES)]
    accuracy = {"fix_x": "accuracy", "fix_y": "accuracy"}
    return Model(modes, states, list(accuracy), ["accuracy", "dt"], accuracy=accuracy)
