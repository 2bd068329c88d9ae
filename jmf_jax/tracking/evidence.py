"""What the raw fixes say of a log's scale and noise, in terms free of units, heading and place."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmf_jax.model.equations import is_seen

_MEMORY = 25.0  # Fixes over which the running means forget.
_LARGEST_LOG_STEP = 1.5  # An outlier counts as at most 4.5 times the scale.
_FINEST = 3e-3  # Of a step. Exact fixes on a straight line have no roughness to measure.
_TINY = 1e-30

Vector = Float[Array, "2"]


class Evidence(NamedTuple):
    """`bend` is the second difference of the fixes, and the log's scale is its usual length."""

    counts: Float[Array, "3"]
    logs: Float[Array, "3"]  # Of the usual bend, time step and reported accuracy.
    step: Vector
    dt: Float[Array, ""]
    bends: Float[Array, "2 2"]
    trend: Vector
    correlations: Float[Array, "3"]  # White noise gives successive bends one of -2/3.
    elongation: Vector  # The mean of the bends' doubled directions. Round noise has none.

    @property
    def scale(self) -> Float[Array, ""]:
        return jnp.exp(self.logs[0])

    @property
    def period(self) -> Float[Array, ""]:
        return jnp.exp(self.logs[1])


def no_evidence() -> Evidence:
    return Evidence(*map(jnp.zeros, (3, 3, 2, (), (2, 2), 2, 3, 2)))


def length(vectors: Float[Array, "*batch 2"]) -> Float[Array, "*batch"]:
    return jnp.sqrt(vectors[..., 0] ** 2 + vectors[..., 1] ** 2 + _TINY)


def cosine(a: Float[Array, "n 2"], b: Float[Array, "n 2"]) -> Float[Array, "n"]:
    """Of vectors in units of the scale. It fades for those too short to have a direction."""
    return (a[:, 0] * b[:, 0] + a[:, 1] * b[:, 1]) / (length(a) * length(b) + 1e-2)


def mirrored(a: Vector, b: Vector) -> Vector:
    """As complex numbers, a times the conjugate of b."""
    return jnp.stack([a[0] * b[0] + a[1] * b[1], a[1] * b[0] - a[0] * b[1]])


def observed(
    before: Evidence, step: Vector, dt: Array, accuracy: Array
) -> tuple[Evidence, Float[Array, "feature"]]:
    """The evidence after one more step between fixes, and the network's view of it."""
    ratio = jnp.where(before.dt > 0, dt / jnp.maximum(before.dt, _TINY), 0)
    reach = jnp.minimum(ratio, 100)
    bend = (step - reach * before.step) / jnp.sqrt(1 + reach + reach**2)
    moved, reported = jnp.abs(step).sum() > 0, is_seen(accuracy) & (accuracy > 0)
    sizes = jnp.stack([length(bend) + _FINEST * length(step), dt, jnp.where(reported, accuracy, 1)])
    sizes = jnp.log(jnp.maximum(sizes, _TINY))

    usable = jnp.stack([moved & (before.dt > 0), dt > 0, reported])
    counts = jnp.minimum(before.counts + usable, _MEMORY)
    # The first few values are taken as they come, since nothing is known to judge them by.
    most = jnp.where(counts > 3, _LARGEST_LOG_STEP, np.inf)
    logs = before.logs + usable * jnp.clip(sizes - before.logs, -most, most) / jnp.maximum(
        counts, 1
    )
    logs = jnp.where((np.arange(3) == 0) & (counts[0] == 0) & moved, sizes, logs)

    scale = jnp.exp(logs[0])
    cosines = cosine(
        jnp.stack([bend, bend, step]) / scale, jnp.vstack([before.bends, before.step]) / scale
    )
    rate = usable[0] / jnp.maximum(counts[0], 1)
    direction = bend / scale / (length(bend / scale) + 1e-2)
    after = Evidence(
        counts,
        logs,
        jnp.where(dt > 0, step, before.step),
        jnp.where(dt > 0, dt, before.dt),
        jnp.stack([bend, before.bends[0]]),
        before.trend + (step - before.trend) / 10,
        before.correlations + rate * (cosines - before.correlations),
        before.elongation
        + rate * (mirrored(direction, direction * np.array([1, -1])) - before.elongation),
    )
    others = [
        jnp.log(jnp.clip(dt / after.period, 0.01, 100)) / 2,
        jnp.log(jnp.clip(ratio, 0.01, 100)) / 2,
        reported * jnp.clip(sizes[2] - logs[2], -4, 4),
        (reported & (counts[0] > 0)) * jnp.clip(sizes[2] - logs[0], -6, 6) / 3,
        reported,
        moved,
        1 / (1 + counts[0]),
        2 * length(after.elongation),
    ]
    lengths = log_lengths(jnp.stack([bend, step, after.trend]) / scale)
    return after, jnp.concatenate([lengths, cosines, 2 * after.correlations, jnp.stack(others)])


def log_lengths(vectors: Float[Array, "n 2"]) -> Float[Array, "n"]:
    return jnp.log(jnp.minimum(length(vectors), 1e4) + 0.03) / 2
