"""The model that both trackers give to the library's Kalman filter: constant velocity in a plane.

The position is relative to the latest fix, so map coordinates cost no precision. A network sets
Q and R at every fix.
"""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmf_jax._utils.linalg import outer
from jmf_jax._utils.pytree import ArrayType, pytree, replace
from jmf_jax.filters.gaussian import Belief, ForwardStep, predict, update
from jmf_jax.model.mode import Linear, Mode
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import Statistics

MODES = ("stopped", "steady", "manoeuvring")
OUTLIER_LOGIT = 1.5  # Past it a fix is ignored. Losing a good fix is worse than keeping a bad one.
Vector = Float[Array, "*fix 2"]
Scalar = Float[Array, "*fix"]
_ORDINARY_ACCELERATION = 2.0  # m/s², as in braking for a junction.
_LARGEST_STRETCH = 0.4
_LARGEST_ERROR = 40.0  # Metres. A fix is taken for either this good or an outlier, and marked so.


class Fixes(NamedTuple):
    """In metres and seconds. What a receiver did not report is NaN."""

    step: Vector  # From the fix before.
    dt: Scalar
    accuracy: Scalar
    speed: Scalar
    course: Vector  # A unit vector.
    first: Bool[Array, "*fix"]  # It begins a track.


class Noise(NamedTuple):
    """A network's settings for one fix: logarithms of deviations, in units of the log's scale."""

    error: Scalar  # Of the fix, in any direction.
    error_along: Scalar  # The track.
    error_axis: Scalar  # Along the axis on which the fixes scatter most.
    push_along: Scalar  # The change of velocity.
    push_across: Scalar
    jump: Scalar  # Of the position, with no change of velocity.
    stillness: Scalar  # Of a pseudo-measurement that the velocity is zero.
    reported_along: Scalar  # Of the reported velocity.
    reported_across: Scalar


UNTRAINED = np.array([-0.5, -2, -2, -1, -1, -3, 3, -1, 0])


class Geometry(NamedTuple):
    """What the settings are relative to."""

    scale: Scalar  # Metres by which fixes usually depart from a straight line.
    period: Scalar  # The usual seconds between fixes.
    heading: Vector  # Of length 1 in motion, and shorter at rest.
    elongation: Vector  # The mean of the scatter's doubled directions. Round scatter has none.


def manoeuvre_reach(seconds: ArrayType) -> ArrayType:
    """Metres by which an ordinary manoeuvre leaves a straight line. No outlier is that near."""
    return cast(ArrayType, _ORDINARY_ACCELERATION * seconds**2 / 2)


def length(vectors: Vector) -> Scalar:
    return jnp.sqrt(dot(vectors, vectors) + 1e-20)


def dot(a: Vector, b: Vector) -> Scalar:
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1]


def cross(a: Vector, b: Vector) -> Scalar:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def direction(vectors: Vector, least: Scalar) -> Vector:
    """A unit vector that fades to zero where the length is below `least`."""
    return vectors / jnp.sqrt(dot(vectors, vectors) + least**2)[..., None]


def doubled(vectors: Vector) -> Vector:
    """At twice the angle, so that opposite directions agree."""
    x, y = vectors[..., 0], vectors[..., 1]
    return jnp.stack([x * x - y * y, 2 * x * y], -1)


@pytree
class _Motion:
    """The inputs are the step between fixes, its seconds, and 0 where a track begins."""

    def __call__(self, x: Float[Array, "4"], u: Float[Array, "4"]) -> Float[Array, "4"]:
        return u[3] * jnp.concatenate([x[:2] + u[2] * x[2:] - u[:2], x[2:]])

    def matrix(self, u: Float[Array, "4"]) -> Float[Array, "4 4"]:
        return u[3] * (np.eye(4) + u[2] * np.eye(4, k=2))


@functools.cache
def _model() -> tuple[Model, Statistics]:
    with jax.ensure_compile_time_eval():
        mode = Mode(_Motion(), Linear(cast(Array, np.eye(4))))
        model = Model([mode], ("x", "y", "vx", "vy"), inputs=("dx", "dy", "seconds", "continues"))
        return model, Statistics(np.eye(4), np.eye(4), np.eye(1))


def model() -> Model:
    return _model()[0]


def first_belief() -> Belief:
    return Belief(jnp.zeros((1, 4)), jnp.zeros((1, 4, 4)), jnp.zeros(1))


class Row(NamedTuple):
    """One fix as the Kalman filter takes it."""

    u: Float[Array, "4"]
    y: Float[Array, "4"]
    seen: Bool[Array, "4"]
    Q: Float[Array, "4 4"]
    R: Float[Array, "4 4"]


def filter_row(fix: Fixes, noise: Noise, geometry: Geometry, ignored: Array, diffuse: float) -> Row:
    """`diffuse` is the variance, in units of the scale, of a position at the start of a track."""
    (scale, period, heading, elongation), eye = geometry, np.eye(2)
    variance = Noise(*(jnp.exp(2 * setting) for setting in noise))
    along, zeros, speed_unit = outer(heading), jnp.zeros((2, 2)), jnp.square(scale / period)

    push = variance.push_across * (1.001 * eye - along) + variance.push_along * along
    push *= speed_unit * fix.dt / period
    jump = variance.jump * scale**2 * fix.dt / period * eye
    Q = jnp.block([[push * fix.dt**2 / 3 + jump, push * fix.dt / 2], [push * fix.dt / 2, push]])
    start = diffuse * jnp.diag(jnp.stack([scale**2, scale**2, speed_unit, speed_unit]))

    axis = length(elongation) * eye + jnp.stack(
        [elongation, jnp.stack([elongation[1], -elongation[0]])]
    )
    error = scale**2 * (
        variance.error * eye + variance.error_along * along + variance.error_axis * axis
    )
    # A late time stamp moves a fix along the track, by more the faster the body goes.
    most = _LARGEST_ERROR**2 + 0.1 * dot(fix.step, fix.step) / (1 + fix.dt**2 / 100)
    error *= most / (most + error[0, 0] + error[1, 1])

    # The reported velocity and the pseudo-measurement of zero merge into one observation.
    has_speed, has_course = jnp.isfinite(fix.speed) & ~ignored, jnp.isfinite(fix.course[0])
    course = jnp.where(has_course, fix.course, heading)
    reported, still = has_speed / variance.reported_along, 1 / variance.stillness
    sideways = (has_speed & has_course) / variance.reported_across
    velocity = course * jnp.where(has_speed, fix.speed, 0) * reported / (reported + still)
    doubt = outer(course) / (reported + still) + (1.001 * eye - outer(course)) / (sideways + still)
    return Row(
        u=jnp.concatenate([fix.step, jnp.stack([fix.dt, ~fix.first])]),
        y=jnp.concatenate([jnp.zeros(2), velocity]),
        seen=jnp.stack([~ignored, ~ignored, True, True]),
        Q=jnp.where(fix.first, start, Q),
        R=jnp.block([[error, zeros], [zeros, speed_unit * doubt]]),
    )


def kalman_step(belief: Belief, row: Row) -> tuple[Belief, ForwardStep]:
    model, statistics = _model()
    prediction = predict(model, replace(statistics, Q=row.Q[None], R=row.R[None]), belief, row.u)
    innovation = jnp.where(row.seen[None], row.y[None] - prediction.expected, 0)
    belief = update(model, prediction, innovation, row.seen)[0]
    return belief, ForwardStep(prediction, belief)


class Cleaned(NamedTuple):
    offset: Vector  # From the raw fix.
    velocity: Vector
    sd: Scalar
    mode_logits: Float[Array, "*fix mode"]
    outlier_logit: Scalar


OUTPUTS = len(Noise._fields) + len(MODES) + 4


def settings(output: Float[Array, "*fix output"]) -> tuple[Noise, Scalar]:
    """The noise and the outlier logit in a network's output."""
    logs = 8 * jnp.tanh(output[..., : len(UNTRAINED)] / 4)
    noise = Noise(*(logs[..., i] + usual for i, usual in enumerate(UNTRAINED)))
    return noise, 3 * output[..., -1] - 4


def cleaned(output: Array, mean: Float[Array, "*fix 4"], scale: Scalar, ignored: Array) -> Cleaned:
    """A good velocity may need more smoothing than a good position, so a fix moves only in part.

    The speed may be stretched, since a straight line between sparse fixes cuts the corners.
    """
    share = jnp.where(ignored, 1, jax.nn.sigmoid(2 * output[..., -2] + 1))
    offset = share[..., None] * mean[..., :2]
    sd = scale * jnp.exp(8 * jnp.tanh(output[..., -3] / 8)) + 1e-3
    logits = 2 * output[..., len(UNTRAINED) : len(UNTRAINED) + len(MODES)]
    velocity = mean[..., 2:] * (1 + _LARGEST_STRETCH * jnp.tanh(output[..., -4, None] / 2))
    return Cleaned(offset, velocity, sd, logits, settings(output)[1])
