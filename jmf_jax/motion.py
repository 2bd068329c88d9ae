"""Stock motion models in one to three dimensions, which can share a model.

They find their states by name: beside a position `x`, `vx` is its velocity and `ax` its
acceleration. Each is exact for any time step.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmf_jax.core.errors import InputError
from jmf_jax.core.linalg import matvec
from jmf_jax.core.pytree import pytree, static
from jmf_jax.model.mode import Inputs

__all__ = ["constant_acceleration", "constant_turn", "constant_velocity"]

_ONE, _DT, _HALF_DT_SQUARED, _SINE, _VERSINE = range(5)


@pytree
class Motion:
    """F(dt) = T₀ + dt T₁ + dt²/2 T₂ + sin(ω dt) T₃ + (1 - cos(ω dt)) T₄.

    With `dt=None` the time step is the model's last input.
    """

    terms: Float[Array, "5 state state"]
    turn_rate: Float[Array, ""]
    dt: float | None = static()

    def __call__(self, x: Float[Array, "state"], u: Inputs) -> Float[Array, "state"]:
        return matvec(self.matrix(u), x)

    @property
    def reads_dt(self) -> bool:
        return self.dt is None

    def matrix(self, u: Inputs) -> Float[Array, "state state"]:
        dt = jnp.asarray(u[-1] if self.dt is None and u is not None else self.dt, float)
        angle = self.turn_rate * dt
        weights = [jnp.ones_like(dt), dt, dt**2 / 2, jnp.sin(angle), 2 * jnp.sin(angle / 2) ** 2]
        return (jnp.stack(weights)[:, None, None] * self.terms).sum(0)


def constant_velocity(states: Sequence[str], dt: float | None = None) -> Motion:
    """Straight on: p += v dt. Accelerations drop to zero, and other states stay as they are.

    Args:
        states: The names of the model's states.
        dt: The step in seconds. Without it, the model's last input.

    Returns:
        An `f` for `Mode`.

    Raises:
        InputError: If the states lack a position with its velocity.
    """
    return Motion(jnp.asarray(_coasting(states)), jnp.zeros(()), dt)


def constant_acceleration(states: Sequence[str], dt: float | None = None) -> Motion:
    """p += v dt + a dt²/2 and v += a dt, on every axis.

    Args:
        states: The names of the model's states.
        dt: The step in seconds. Without it, the model's last input.

    Returns:
        An `f` for `Mode`.

    Raises:
        InputError: If the states lack an acceleration.
    """
    terms = _coasting(states)
    for position, velocity, acceleration in _axes(states):
        if acceleration is None:
            raise InputError(f"Constant acceleration needs a state named 'a{states[position]}'.")
        terms[_ONE, acceleration, acceleration] = 1
        terms[_DT, velocity, acceleration] = 1
        terms[_HALF_DT_SQUARED, position, acceleration] = 1
    return Motion(jnp.asarray(terms), jnp.zeros(()), dt)


def constant_turn(states: Sequence[str], turn_rate: float, dt: float | None = None) -> Motion:
    """Along a circle, from the first axis toward the second. A third axis coasts.

    Args:
        states: The names of the model's states.
        turn_rate: In rad/s.
        dt: The step in seconds. Without it, the model's last input.

    Returns:
        An `f` for `Mode`.

    Raises:
        InputError: If the states lack two axes.
    """
    axes, terms = _axes(states), _coasting(states)
    if len(axes) < 2:
        raise InputError('A turn needs two axes, such as the states ["x", "vx", "y", "vy"].')
    if turn_rate != 0:
        for (position, velocity, acceleration), (_, other, _), sign in (
            (axes[0], axes[1], -1),
            (axes[1], axes[0], 1),
        ):
            terms[_DT, position, velocity] = 0
            terms[_SINE, position, velocity] = 1 / turn_rate
            terms[_VERSINE, position, other] = sign / turn_rate
            terms[_VERSINE, velocity, velocity] = -1
            terms[_SINE, velocity, other] = sign
            if acceleration is not None:  # The centripetal one, at the end of the step.
                terms[_ONE, acceleration, other] = sign * turn_rate
                terms[_VERSINE, acceleration, other] = -sign * turn_rate
                terms[_SINE, acceleration, velocity] = -turn_rate
    return Motion(jnp.asarray(terms), jnp.asarray(turn_rate, float), dt)


def with_accelerations(states: Sequence[str]) -> list[str]:
    """The states, followed by the acceleration of each axis that lacks one."""
    return [*states, *(f"a{states[p]}" for p, _, a in _axes(states) if a is None)]


def accelerations(states: Sequence[str]) -> list[str]:
    return [states[a] for _, _, a in _axes(states) if a is not None]


def _coasting(states: Sequence[str]) -> Float[np.ndarray, "5 state state"]:
    terms = np.zeros((5, len(states), len(states)))
    terms[_ONE] = np.eye(len(states))
    for position, velocity, acceleration in _axes(states):
        terms[_DT, position, velocity] = 1
        if acceleration is not None:
            terms[_ONE, acceleration, acceleration] = 0
    return terms


def _axes(states: Sequence[str]) -> list[tuple[int, int, int | None]]:
    """The indices of each axis's position, velocity and acceleration."""
    index = {name.lower(): i for i, name in enumerate(states)}

    def rate(letter: str, name: str) -> int | None:
        return index.get(letter + name, index.get(f"{letter}_{name}"))

    found = [(i, rate("v", name), rate("a", name)) for name, i in index.items()]
    axes = [(p, v, a) for p, v, a in found if v is not None]
    if not axes:
        raise InputError(
            f"No position and velocity among the states {list(states)}. Name the velocity of "
            '"x" "vx", and its acceleration "ax"; or give the mode an explicit F.'
        )
    return axes
