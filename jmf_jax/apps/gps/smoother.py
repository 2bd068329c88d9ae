"""The tracker's smoother. A network that looks both ways sets the noise of an exact smoother.

It runs twice, and the second network also sees what the first result leaves unexplained.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jmf_jax._utils.pytree import Params
from jmf_jax.apps.gps import plane
from jmf_jax.apps.gps.convolutional import DilatedNetwork
from jmf_jax.apps.gps.evidence import log_size
from jmf_jax.apps.gps.plane import Cleaned, Fixes, Geometry, cross, direction, dot, doubled, length
from jmf_jax.filters.features import squash
from jmf_jax.filters.networks.layers import Network
from jmf_jax.inference.smooth import backward_pass

_PASSES = 2
_DIFFUSE = 1e8  # The smoother works in float64, which has room for it.
_WIDE, _NEAR = 40, 5  # Fixes on each side that a mean takes in.
_FINEST = 1e-3  # Metres, and share of a step. Exact fixes on a line have no scatter to measure.
_RESIDUAL_FEATURES = 14
_USUAL_ERROR = 5.0  # Metres, of a consumer receiver.
_FAR = 10  # Standard deviations.


class Neighbours(NamedTuple):
    """Looks along tracks that lie end to end, without crossing from one to the next."""

    first: Int[Array, "fix"]  # The index at which each fix's track begins.
    last: Int[Array, "fix"]

    @classmethod
    def of(cls, begins: Bool[Array, "fix"]) -> "Neighbours":
        index, ends = jnp.arange(len(begins)), jnp.append(begins[1:], True)
        last = jax.lax.cummin(jnp.where(ends, index, len(begins)), reverse=True)
        return cls(jax.lax.cummax(jnp.where(begins, index, 0)), last)

    def at(self, values: Array, offsets: int | np.ndarray) -> Array:
        """The values some fixes away, or those at the track's end. Offsets add a first axis."""
        index = np.add.outer(offsets, np.arange(len(self.first)))
        lead = (None,) * np.ndim(offsets)
        return values[jnp.clip(index, self.first[lead], self.last[lead])]

    def mean(self, values: Float[Array, "fix n"], valid: Bool[Array, "fix"], reach: int) -> Array:
        """Of the valid values within reach, or zero."""
        own = jnp.where(valid[:, None], jnp.hstack([values, jnp.ones_like(values[:, :1])]), 0)
        sums = jnp.cumsum(own, 0)
        window = self.at(sums, reach) - self.at(sums - own, -reach)
        return window[:, :-1] / jnp.maximum(window[:, -1:], 1)


def smoothed(weights: Params, fixes: Fixes, known: Bool[Array, "fix"] | None = None) -> Cleaned:
    """Each pass's result, along a first axis. Training gives the last pass the `known` outliers."""
    near = Neighbours.of(fixes.first)
    features, geometry = _features(fixes, near)
    before = jnp.where(fixes.first, np.inf, fixes.dt)
    reach = plane.manoeuvre_reach(jnp.minimum(before, jnp.roll(before, -1)))

    def one_pass(
        carry: tuple[Array, Array], own: tuple[Params, Array]
    ) -> tuple[tuple[Array, Array], Cleaned]:
        (residuals, heading), (weights, is_last) = carry, own
        inputs = jnp.hstack([features, residuals]).astype(jnp.float32)
        weights = jax.tree.map(lambda w: w.astype(jnp.float32), weights)
        output = _network().apply({"params": weights}, inputs, near.first).astype(float)
        noise, outlier_logit = plane.settings(output)
        ignored = outlier_logit > plane.OUTLIER_LOGIT
        ignored = ignored if known is None else jnp.where(is_last, known, ignored)
        rows = jax.vmap(plane.filter_row, (0, 0, 0, 0, None))(
            fixes, noise, geometry._replace(heading=heading), ignored, _DIFFUSE
        )
        steps = jax.lax.scan(plane.kalman_step, plane.first_belief(), rows)[1]
        mean = backward_pass(plane.model(), steps)[0].means[:, 0]
        seen = _residual_features(fixes, near, geometry, jax.lax.stop_gradient(mean), ignored)
        return seen, _judged(plane.cleaned(output, mean, geometry.scale, ignored), reach)

    nothing = jnp.zeros((len(features), _RESIDUAL_FEATURES)), geometry.heading
    return jax.lax.scan(one_pass, nothing, (weights, np.arange(_PASSES) == _PASSES - 1))[1]


def _judged(found: Cleaned, reach: Float[Array, "fix"]) -> Cleaned:
    """Make a fix's move and its verdict agree. Training sees this, so the networks allow for it.

    A fix within `reach` may be a manoeuvre, so it is good and moves little. One that moves far
    across the track is an outlier. Along it, a late time stamp explains any move.
    """
    moved = jax.lax.stop_gradient(length(found.offset))
    across = jnp.abs(cross(found.offset, direction(found.velocity, jnp.asarray(1e-6))))
    good, far = moved < reach, across > _FAR * jnp.maximum(found.sd, _USUAL_ERROR)
    excess = jnp.where(good, jnp.maximum(length(found.offset) / _USUAL_ERROR, 1), 1)
    logit = jnp.where(
        far, jnp.maximum(found.outlier_logit, 2 * plane.OUTLIER_LOGIT), found.outlier_logit
    )
    logit = jnp.where(good, jnp.minimum(logit, 0), logit)
    return found._replace(offset=found.offset / excess[:, None], outlier_logit=logit)


def initial_weights(key: PRNGKeyArray, fixes: Fixes) -> Params:
    near = Neighbours.of(fixes.first)
    inputs = jnp.pad(_features(fixes, near)[0], ((0, 0), (0, _RESIDUAL_FEATURES)))
    return jax.vmap(lambda k: _network().init(k, inputs, near.first)["params"])(
        jax.random.split(key, _PASSES)
    )


def _network() -> Network:
    return DilatedNetwork(channels=32, layers=6, outputs=plane.OUTPUTS)


def _geometric_median(points: Float[Array, "tap fix 2"], least: Array) -> Float[Array, "fix 2"]:
    """By Weiszfeld's iteration. Unlike a median of each axis, it turns with the map."""

    def improve(_: int, centre: Array) -> Array:
        weights = 1 / (length(points - centre[None]) + least[None])[..., None]
        return (weights * points).sum(0) / weights.sum(0)

    return jax.lax.fori_loop(0, 6, improve, points.mean(0))


def _features(fixes: Fixes, near: Neighbours) -> tuple[Float[Array, "fix feature"], Geometry]:
    """In metres and seconds, and the same in every place and heading."""
    step, dt, index = fixes.step, fixes.dt, jnp.arange(len(fixes.dt))
    ends = index == near.last
    step_on = jnp.where(ends[:, None], 0, near.at(step, 1))
    dt_on = jnp.where(ends, 0, near.at(dt, 1))
    repeats = ~fixes.first & (jnp.abs(step).sum(1) == 0)
    period = jnp.exp(near.mean(jnp.log(jnp.maximum(dt, 1e-9))[:, None], dt > 0, _WIDE)[:, 0])

    # How far each fix lies from the line between its neighbours.
    bend = (step * dt_on[:, None] - step_on * dt[:, None]) / (dt + dt_on + 1e-9)[:, None]
    inner = (dt > 0) & (dt_on > 0) & ~repeats
    size = jnp.log(length(bend) + _FINEST * (1 + length(step)))[:, None]
    log_scale = near.mean(size, inner, _WIDE)
    scale = jnp.exp(log_scale[:, 0])
    slow = scale / period

    velocity = step / jnp.maximum(dt, 0.2 * period)[:, None]
    velocity = jnp.where(fixes.first[:, None], near.at(velocity, 1), velocity)
    onward = near.at(velocity, 1)
    usual = _geometric_median(near.at(velocity, np.arange(-3, 5)), 0.1 * slow)
    heading = direction(usual, 0.5 * slow)
    # A burst of bad fixes is a jump away from the usual motion, and then one back.
    excess = jnp.where(fixes.first[:, None], 0, step - usual * dt[:, None])
    path, jumps = jnp.cumsum(step, 0), jnp.cumsum(excess, 0)
    astray = jumps - _geometric_median(near.at(jumps, np.arange(-32, 33, 4)), 0.1 * scale)

    bent = direction(bend, 0.1 * scale)
    cosines = jnp.stack([dot(bent, near.at(bent, k)) for k in (1, 2, 3)], 1)
    elongation = near.mean(doubled(bent), inner, _WIDE // 2)
    came, goes = direction(velocity, 0.1 * slow), direction(onward, 0.1 * slow)

    # A run of repeated positions is stale if the step after it makes up for the whole run.
    clock = jnp.cumsum(dt)
    began = jax.lax.cummax(jnp.where(repeats, 0, index))
    after = jax.lax.cummin(jnp.where(repeats, len(dt) - 1, index), reverse=True)
    leap, run = length(step[after]), jnp.maximum(clock[after] - clock[began], period)

    has_speed, has_course = jnp.isfinite(fixes.speed), jnp.isfinite(fixes.course[:, 0])
    speed, central = jnp.nan_to_num(fixes.speed), (velocity + onward) / 2
    reported = speed[:, None] * jnp.nan_to_num(fixes.course)
    has_accuracy = fixes.accuracy > 0
    accuracy = jnp.log(jnp.where(has_accuracy, fixes.accuracy, 1))

    def chord(reach: int) -> Array:
        span = near.at(clock, reach) - near.at(clock, -reach) + 1e-3 * period
        return length(near.at(path, reach) - near.at(path, -reach)) / span

    columns = [
        *(fixes.first, ends, repeats, ~inner),
        *(
            log_size(period),
            log_size(dt),
            log_size(dt_on),
            log_size(dt / period),
            log_size(dt_on / period),
        ),
        *(log_size(length(v)) for v in (velocity, onward, usual)),
        *(log_size(length(v) / slow) for v in (velocity, onward, usual)),
        *(log_size(chord(3)), log_size(chord(12)), log_size(chord(12) / slow)),
        *(log_scale[:, 0] / 3, (near.mean(size - log_scale, inner, _NEAR))[:, 0] / 2),
        *(log_size(length(v) / scale, 0.2) for v in (bend, excess, near.at(excess, 1), astray)),
        *(
            log_size(length(bend)),
            log_size(length(astray)),
            log_size(length(excess) / (dt + period) ** 2, 1e-3),
        ),
        *(
            squash(dot(bend, heading) / scale) / 2,
            squash(jnp.abs(cross(bend, heading)) / scale) / 2,
        ),
        *(dot(came, goes), jnp.abs(cross(came, goes)), *cosines.T[:2]),
        *(2 * near.mean(cosines, inner, _WIDE)).T,
        *(length(elongation), dot(elongation, doubled(heading)), dot(elongation, doubled(bent))),
        *(
            repeats * log_size(v)
            for v in (leap / run, length(velocity[after]), length(velocity[began]), run)
        ),
        *(has_accuracy, accuracy / 3, has_accuracy * (accuracy - log_scale[:, 0]) / 3),
        has_accuracy * (accuracy - near.mean(accuracy[:, None], has_accuracy, _WIDE)[:, 0]),
        *(has_speed, has_course, has_speed * log_size(speed)),
        has_speed * log_size(jnp.abs(speed - length(central)) / slow, 0.1),
        has_course * log_size(length(reported - central) / slow, 0.1),
        has_speed * log_size(jnp.abs(speed - near.at(speed, -1)) / slow, 0.1),
    ]
    return jnp.stack(columns, 1).astype(float), Geometry(scale, period, heading, elongation)


def _residual_features(
    fixes: Fixes, near: Neighbours, geometry: Geometry, mean: Float[Array, "fix 4"], ignored: Array
) -> tuple[Float[Array, "fix feature"], Float[Array, "fix 2"]]:
    """What a pass leaves unexplained, and its heading."""
    (scale, period, _, elongation), residual, velocity = geometry, mean[:, :2], mean[:, 2:]
    slow = scale / period
    heading, off = direction(velocity, 0.1 * slow), direction(residual, 0.1 * scale)
    change, size = velocity - near.at(velocity, -1), log_size(length(residual) / scale)
    speed_gap = jnp.abs(jnp.nan_to_num(fixes.speed - length(velocity)))
    columns = [
        *(
            ignored,
            size,
            log_size(length(residual)),
            near.mean(size[:, None], ~ignored, _WIDE)[:, 0],
        ),
        squash(dot(residual, heading) / scale) / 2,
        squash(jnp.abs(cross(residual, heading)) / scale) / 2,
        *(dot(off, near.at(off, 1)), dot(elongation, doubled(off))),
        *(
            log_size(length(velocity)),
            log_size(length(velocity) / slow),
            log_size(speed_gap / slow, 0.1),
        ),
        *(log_size(jnp.abs(part(change, heading)) / slow) for part in (dot, cross)),
        log_size(length(change) / jnp.maximum(fixes.dt, 0.2 * period), 1e-3),
    ]
    return jnp.stack(columns, 1).astype(float), heading
