"""The body's frame: along the direction of travel, across it, and above it.

Real noise and real manoeuvres follow the body and not the map.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmf_jax._utils.linalg import combination, matvec, sandwich, total, transpose
from jmf_jax._utils.pytree import AnyArray, pytree, static
from jmf_jax.model.equations import for_each_mode, move
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model

Vectors = tuple[tuple[int, ...], ...]  # The indices of each vector's two or three components.
_NUDGE = 1e-4  # Of `slow`, along the first axis. It keeps the direction defined at rest.
_FAST = 100.0  # In units of `slow`. A heading is known at rest too, so its frame never fades.


class Frame(NamedTuple):
    """For each mode, the rotations from the body's frame to the map's."""

    state: Float[Array, "mode state state"]
    observation: Float[Array, "mode obs obs"]
    weight: Float[Array, "mode"]  # 1 in motion, and 0 at rest, where the direction means nothing.


@pytree
class BodyAxes:
    """Which states and observations are vectors that turn with the body.

    `states` begins with the position. The direction of travel is the state `heading`, that of
    `velocity` or, with neither, that of the step which f takes. Below the speed `slow` it fades.
    """

    slow: Float[AnyArray, ""]
    states: Vectors = static()
    observations: Vectors = static()
    velocity: tuple[int, ...] | None = static()
    heading: int | None = static(default=None)

    def frame(self, model: Model, xs: Float[Array, "mode state"], u: Inputs) -> Frame:
        if self.heading is not None:
            angle = xs[:, self.heading]
            travel = jnp.stack([jnp.cos(angle), jnp.sin(angle)], 1) * self.slow * _FAST
        elif self.velocity is None:
            step = (move(model, xs, u) - xs)[0]
            travel = for_each_mode(model, jnp.stack([step[i] for i in self.states[0]]))
        else:
            travel = jnp.stack([xs[:, i] for i in self.velocity], 1)
        # The direction's derivative is unbounded near rest, so no gradient passes through it.
        travel = jax.lax.stop_gradient(travel / self.slow)
        rotation, square = jax.vmap(_rotation)(travel), total(travel * travel, 1)
        return Frame(
            _embedded(rotation, self.states, len(model.states)),
            _embedded(rotation, self.observations, len(model.observations)),
            square / (1 + square),
        )


def to_body(rotation: Float[Array, "*batch n n"], x: Float[Array, "*batch n"]) -> Array:
    return matvec(transpose(rotation), x)


def direction_average(cov: Float[Array, "mode n n"], vectors: Vectors) -> Float[Array, "mode n n"]:
    """The mean of T P Tᵀ over all rotations T, which a few quarter turns give exactly."""
    if not vectors:
        return cov
    turns = _quarter_turns(len(vectors[0]))
    rotations = _embedded(jnp.asarray(turns, cov.dtype), vectors, cov.shape[-1])
    return sandwich(rotations[:, None], cov[None]).mean(0)


def _quarter_turns(dimension: int) -> np.ndarray:
    """The rotations that take axes to axes."""
    eye, signs = np.eye(dimension), list(itertools.product((1, -1), repeat=dimension))
    turns = [
        eye[list(order)] * s for order in itertools.permutations(range(dimension)) for s in signs
    ]
    return np.array([turn for turn in turns if np.linalg.det(turn) > 0])


def _rotation(travel: Float[Array, "axis"]) -> Float[Array, "axis axis"]:
    """Its columns point along `travel`, level to its left, and above it."""
    x, y = travel[0] + _NUDGE, travel[1]
    level = jnp.sqrt(x * x + y * y + _NUDGE**4)
    cos, sin = x / level, y / level
    if len(travel) == 2:
        return jnp.array([[cos, -sin], [sin, cos]])
    length = jnp.sqrt(level**2 + travel[2] ** 2)
    flat, up = level / length, travel[2] / length
    return jnp.array([[cos * flat, -sin, -cos * up], [sin * flat, cos, -sin * up], [up, 0, flat]])


def _embedded(
    rotations: Float[Array, "batch axis axis"], vectors: Vectors, size: int
) -> Float[Array, "batch size size"]:
    """Each rotation, applied to all of `vectors` and to no other component."""
    axes, rest = rotations.shape[-1], np.eye(size)
    places = np.zeros((axes, axes, size, size))
    for vector in vectors:
        rest[vector, vector] = 0
        for i, j in np.ndindex(axes, axes):
            places[i, j, vector[i], vector[j]] = 1
    flat = rotations.reshape(len(rotations), -1)
    return combination(flat, places.reshape(-1, size, size)) + rest[None]
