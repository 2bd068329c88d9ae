"""What the fixes so far say of a log's scale and noise. The causal tracker keeps this."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmf_jax.apps.gps.plane import Fixes, Vector, direction, dot, doubled, length

_MEMORY = 25.0  # Fixes over which the running means forget.
_LARGEST_LOG_STEP = 1.5  # An outlier counts as at most 4.5 times the scale.
_FINEST = 2e-3  # Metres, and share of a step. Exact fixes on a line have no scatter to measure.


class Evidence(NamedTuple):
    """A bend is the second difference of the fixes, and the log's scale is its usual length."""

    counts: Float[Array, "3"]
    logs: Float[Array, "3"]  # Of the usual bend, time step and reported accuracy.
    step: Vector
    dt: Float[Array, ""]
    bends: Float[Array, "2 2"]  # The directions of the last two.
    trend: Vector  # A running mean of the steps.
    correlations: Float[Array, "3"]  # White noise gives successive bends one of -2/3.
    elongation: Vector

    @property
    def scale(self) -> Float[Array, ""]:
        return jnp.exp(self.logs[0])

    @property
    def period(self) -> Float[Array, ""]:
        return jnp.exp(self.logs[1])


def no_evidence() -> Evidence:
    return Evidence(*map(jnp.zeros, (3, 3, 2, (), (2, 2), 2, 3, 2)))


def log_size(size: Array, floor: float = 0.02) -> Array:
    """A size of any magnitude as a network's feature."""
    return jnp.log(jnp.minimum(size, 1e7) + floor) / 3


def observed(before: Evidence, fix: Fixes) -> tuple[Evidence, Float[Array, "feature"]]:
    """The evidence after one more fix, and the network's view of it."""
    step, dt = fix.step, fix.dt
    ratio = jnp.minimum(dt / jnp.where(before.dt > 0, before.dt, np.inf), 100)
    bend = (step - ratio * before.step) / jnp.sqrt(1 + ratio + ratio**2)
    moved, reported = jnp.abs(step).sum() > 0, (fix.accuracy > 0) & (fix.accuracy < np.inf)
    sizes = [
        length(bend) + _FINEST * (1 + length(step)),
        dt + 1e-9,
        jnp.where(reported, fix.accuracy, 1),
    ]
    latest = jnp.log(jnp.stack(sizes))
    usable = jnp.stack([moved & (before.dt > 0), dt > 0, reported])
    counts = jnp.minimum(before.counts + usable, _MEMORY)
    # The first few values are taken as they come, since nothing is known to judge them by.
    most = jnp.where(counts > 3, _LARGEST_LOG_STEP, np.inf)
    logs = before.logs + usable * jnp.clip(latest - before.logs, -most, most) / jnp.maximum(
        counts, 1
    )
    logs = jnp.where((np.arange(3) == 0) & (counts[0] == 0) & moved, latest, logs)

    scale, rate = jnp.exp(logs[0]), usable[0] / jnp.maximum(counts[0], 1)
    bent, went, came = (direction(v, 0.1 * scale) for v in (bend, step, before.step))
    cosines = dot(jnp.stack([bent, bent, went]), jnp.vstack([before.bends, came]))
    after = Evidence(
        counts,
        logs,
        jnp.where(dt > 0, step, before.step),
        jnp.where(dt > 0, dt, before.dt),
        jnp.stack([bent, before.bends[0]]),
        before.trend + (step - before.trend) / 10,
        before.correlations + rate * (cosines - before.correlations),
        before.elongation + rate * (doubled(bent) - before.elongation),
    )
    lengths, period = length(jnp.stack([bend, step, after.trend])), after.period
    physical = [scale, dt, period, lengths[1] / jnp.maximum(dt, 0.2 * period), lengths[2] / period]
    others = [
        *(reported, reported * jnp.clip(latest[2] - logs[2], -4, 4), reported * latest[2] / 3),
        *(
            moved,
            1 / (1 + counts[0]),
            length(after.elongation),
            dot(after.elongation, doubled(bent)),
        ),
    ]
    relative = jnp.concatenate([lengths / scale, jnp.stack([dt / period, ratio, *physical])])
    return after, jnp.concatenate(
        [log_size(relative), cosines, 2 * after.correlations, jnp.stack(others)]
    )
