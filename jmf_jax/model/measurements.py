"""The equations behind `jmf_jax.sensors`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmf_jax._utils.arrays import wrap
from jmf_jax._utils.pytree import T, form_of, pytree, replace, stack, static
from jmf_jax.model.mode import Inputs, StockMotion, StockSensor

_TINY = 1e-12  # Keeps the slope of a length or a bearing finite at zero.


@pytree
class Sensor(StockSensor):
    """scale * g(x - at) + bias, of the state as it was `lag` seconds ago.

    `kind` names g: "vector" is the identity, "length" the norm, and "angle" the direction.
    """

    at: tuple[Float[Array, ""], ...] | Float[Array, "axis"] | None
    bias: tuple[Float[Array, ""], ...] | Float[Array, "*obs"]
    scale: tuple[Float[Array, ""], ...] | Float[Array, "*obs"]
    lag: Float[Array, ""] | None
    yaw: Float[Array, ""] | None
    height: Float[Array, ""]
    heading: Float[Array, ""]
    motion: StockMotion | None
    kind: str = static()
    indices: tuple[int, ...] = static()
    onboard: bool = static(default=False)

    def __call__(self, x: Float[Array, "state"], u: Inputs) -> Float[Array, "obs"]:
        if self.motion is not None and self.lag is not None:
            x = self.motion.advance(x, -self.lag)
        parts = [x[i] for i in self.indices]
        if self.yaw is not None:
            sin, cos = jnp.sin(self.yaw), jnp.cos(self.yaw)
            parts[:2] = cos * parts[0] - sin * parts[1], sin * parts[0] + cos * parts[1]
        if self.at is not None:
            if self.kind == "length" and len(self.at) == len(parts) + 1:
                parts.append(self.height)
            parts = [
                (part - self.at[i]) * (-1 if self.onboard else 1) for i, part in enumerate(parts)
            ]
        if self.kind == "length":
            parts = [jnp.sqrt(sum(part * part for part in parts) + _TINY)]
        elif self.kind == "angle":
            first = jnp.where(parts[0] ** 2 + parts[1] ** 2 > _TINY, parts[0], 1)
            parts = [wrap(jnp.arctan2(parts[1], first)[None] - self.heading, np.ones(1, bool))[0]]
        return jnp.asarray(self.scale) * jnp.stack(parts) + jnp.asarray(self.bias)

    @property
    def angles(self) -> tuple[int, ...]:
        return (0,) if self.kind == "angle" else ()

    @property
    def measured(self) -> tuple[int | None, ...]:
        return self.indices if self.kind == "vector" else (None,)


@pytree
class Sensors(StockSensor):
    """Several sensors' observations, one after another."""

    sensors: tuple[Sensor, ...]

    def __call__(self, x: Float[Array, "state"], u: Inputs) -> Float[Array, "obs"]:
        """Like sensors, such as the anchors of one rig, share one vectorised evaluation."""
        parts = []
        for _, group in itertools.groupby(self.sensors, form_of):
            stacked = stack(list(group))
            parts.append(jax.vmap(lambda sensor: sensor(x, u))(stacked).ravel())
        return jnp.concatenate(parts)

    @property
    def angles(self) -> tuple[int, ...]:
        wraps = [sensor.kind == "angle" for sensor in self.sensors for _ in sensor.measured]
        return tuple(np.flatnonzero(wraps).tolist())

    @property
    def measured(self) -> tuple[int | None, ...]:
        return tuple(state for sensor in self.sensors for state in sensor.measured)


def without_lags(tree: T) -> T:
    """The same model or equation, with every stock sensor on time."""

    def is_sensor(node: object) -> bool:
        return isinstance(node, Sensor)

    return jax.tree.map(
        lambda node: replace(node, lag=None) if is_sensor(node) else node, tree, is_leaf=is_sensor
    )
