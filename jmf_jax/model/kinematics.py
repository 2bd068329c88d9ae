"""The equations behind `jmf_jax.motion`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmf_jax._utils.linalg import combination, matvec, outer, sandwich, total
from jmf_jax._utils.pytree import pytree, static
from jmf_jax.model.mode import Inputs, StockMotion
from jmf_jax.model.parameters import names_in

_SMALL_ANGLE = 0.1  # Below it a series is exact in float32, where sin θ / θ has a noisy slope.


def _arc(angle: Array) -> tuple[Array, Array]:
    """How far a turn by this angle gets along and across its first direction, in arc lengths."""
    small, square = jnp.abs(angle) < _SMALL_ANGLE, angle * angle
    safe = jnp.where(small, 1, angle)
    along = jnp.where(small, 1 - square / 6 * (1 - square / 20), jnp.sin(safe) / safe)
    series = angle / 2 * (1 - square / 12 * (1 - square / 30))
    return along, jnp.where(small, series, 2 * jnp.sin(safe / 2) ** 2 / safe)


@pytree
class Kinematic(StockMotion):
    """Stopped, straight, accelerating or turning. One form, so that modes evaluate together.

    `moves` and `accelerates` are 0 or 1. Each axis is (position, velocity, acceleration).
    """

    moves: Float[Array, ""]
    accelerates: Float[Array, ""]
    turn_rate: Float[Array, ""]
    axes: tuple[tuple[int, int | None, int | None], ...] = static()
    size: int = static()
    dt: float | None = static()

    def advance(self, x: Float[Array, "state"], dt: Float[Array, ""]) -> Float[Array, "state"]:
        return matvec(self._transition(dt, self.moves, self.accelerates, self.turn_rate), x)

    @property
    def moved_axes(self) -> tuple[tuple[int, int | None, int | None], ...]:
        return self.axes

    def matrix(self, u: Inputs) -> Float[Array, "state state"]:
        return self._transition(self.duration(u), self.moves, self.accelerates, self.turn_rate)

    def process_noise(
        self, Q: Float[Array, "state state"], usual_dt: float, ratio: Float[Array, ""]
    ) -> Float[Array, "state state"]:
        """Whole steps add up as they would one by one, and the rest scales as white noise does.

        That is exact, for any ratio, where Q is that of a white acceleration or jerk.
        """
        whole, part = jnp.floor(ratio), ratio % 1
        # The sum over the whole steps is a polynomial's, which three Gauss nodes give exactly.
        reach = jnp.sqrt(jnp.maximum(3 * whole**2 - 7, 5) / 20)
        side = whole * (whole**2 - 1) / (24 * reach**2)
        ages = part + (whole - 1) / 2 + reach * np.array([-1, 0, 1])
        rate = 0.0 if names_in(self.turn_rate) else self.turn_rate
        carry = jax.vmap(self._transition, (0, None, None, None))(
            ages * usual_dt, self.moves, self.accelerates, rate
        )
        earlier = total(
            jnp.stack([side, whole - 2 * side, side])[:, None, None]
            * sandwich(carry + self._held(), Q[None]),
            0,
        )
        position, velocity, _ = (np.diag(self._block(i, i)) > 0 for i in range(3))
        once, twice = (jnp.where(flag > 0, part, 1) for flag in (self.moves, self.accelerates))
        scale = jnp.where(position, once * twice, jnp.where(velocity, twice, 1))
        return earlier + part * Q * outer(scale)

    def _held(self) -> Float[Array, "1 state state"]:
        """Selects the states that the mode zeroes, whose noise remains at the end of a step."""
        return ((1 - self.moves) * self._block(1, 1) + (1 - self.accelerates) * self._block(2, 2))[
            None
        ]

    def _transition(
        self, dt: Array, moves: Array, accelerates: Array, rate: Array | float
    ) -> Float[Array, "state state"]:
        angle, (p, v, a) = rate * dt, range(3)
        (along, across), sin, cos = _arc(angle), jnp.sin(angle), jnp.cos(angle)
        level = functools.partial(self._block, plane=np.eye(2))
        turn = functools.partial(self._block, plane=np.array([[0, -1], [1, 0]]))
        block = self._block
        terms = [
            (moves, block(v, v)),
            (moves * dt, block(p, v)),
            (accelerates, block(a, a)),
            (accelerates * dt, block(v, a)),
            (accelerates * dt**2 / 2, block(p, a)),
            (dt * (along - 1), level(p, v)),
            (dt * across, turn(p, v)),
            (cos - 1, level(v, v)),
            (sin, turn(v, v)),
            # The centripetal acceleration, at the end of the step.
            (-rate * sin, level(a, v)),
            (rate * cos, turn(a, v)),
        ]
        rest = np.eye(self.size) - block(v, v) - block(a, a)
        # The first term is always kept, so that there is one even with no velocity states.
        weights, blocks = zip(terms[0], *(term for term in terms[1:] if term[1].any()))
        return rest + combination(jnp.stack(weights), np.stack(blocks))

    def _block(self, to: int, source: int, plane: np.ndarray | None = None) -> np.ndarray:
        """Maps one derivative to another on every axis, or by `plane` on the first two."""
        block = np.zeros((self.size, self.size))
        coupling = np.eye(len(self.axes)) if plane is None else plane * (len(self.axes) > 1)
        for i, j in np.argwhere(coupling):
            if (row := self.axes[i][to]) is not None and (
                column := self.axes[j][source]
            ) is not None:
                block[row, column] = coupling[i, j]
        return block


@pytree
class Odometry(StockMotion):
    """Dead reckoning. Without a measured `heading`, the state at `heading_state` is the heading."""

    speed: tuple[Float[Array, ""], ...]
    speed_scale: Float[Array, ""]
    heading: Float[Array, ""] | None
    heading_bias: tuple[Float[Array, ""], ...]
    heading_lag: Float[Array, ""]
    yaw_rate: Float[Array, ""]
    yaw_rate_scale: Float[Array, ""]
    yaw_rate_bias: tuple[Float[Array, ""], ...]
    position: tuple[int, int] = static()
    heading_state: int | None = static()
    dt: float | None = static()

    @property
    def moved_axes(self) -> tuple[tuple[int, int | None, int | None], ...]:
        return tuple((index, None, None) for index in self.position)

    def advance(self, x: Float[Array, "state"], dt: Float[Array, ""]) -> Float[Array, "state"]:
        eye, rate = np.eye(len(x)), self.yaw_rate_scale * (self.yaw_rate - sum(self.yaw_rate_bias))
        heading = x[self.heading_state] if self.heading is None else self.heading
        heading = heading - sum(self.heading_bias) + self.heading_lag * rate
        distance = dt * self.speed_scale * sum(self.speed) / len(self.speed)
        (along, across), sin, cos = _arc(rate * dt), jnp.sin(heading), jnp.cos(heading)
        x = x + distance * (along * cos - across * sin) * eye[self.position[0]]
        x = x + distance * (along * sin + across * cos) * eye[self.position[1]]
        return x if self.heading_state is None else x + rate * dt * eye[self.heading_state]


@pytree
class Drifting(StockMotion):
    """`motion`, while the states at `indices` fade as first-order Gauss-Markov processes."""

    motion: StockMotion
    time_constants: tuple[Float[Array, ""], ...]
    indices: tuple[int, ...] = static()
    dt: float | None = static()

    @property
    def moved_axes(self) -> tuple[tuple[int, int | None, int | None], ...] | None:
        return self.motion.moved_axes

    def advance(self, x: Float[Array, "state"], dt: Float[Array, ""]) -> Float[Array, "state"]:
        # A sensor's lag runs this backwards, where a short time constant would overflow.
        return self.motion.advance(x, dt) * jnp.exp(jnp.minimum(-dt * self._rates(len(x)), 1))

    def process_noise(
        self, Q: Float[Array, "state state"], usual_dt: float, ratio: Float[Array, ""]
    ) -> Float[Array, "state state"]:
        """A fading state's variance levels off, where a random walk's keeps growing."""

        def kept(dt: Array | float) -> Array:
            fading = jnp.maximum(2 * dt * self._rates(len(Q)), 1e-6)
            return -jnp.expm1(-fading) / fading

        scale = jnp.sqrt(kept(ratio * usual_dt) / kept(usual_dt))
        return self.motion.process_noise(Q, usual_dt, ratio) * outer(scale)

    def _rates(self, size: int) -> Float[Array, "state"]:
        rates = 1 / jnp.abs(jnp.stack(self.time_constants))
        return (rates[:, None] * np.eye(size)[list(self.indices)]).sum(0)
