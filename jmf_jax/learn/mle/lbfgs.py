"""L-BFGS from many starts at once, with one batched evaluation in each iteration.

Optax's own line search would compile the objective several times over, so this one backtracks:
a start whose step fails tries a shorter one in the next iteration.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

from jmf_jax._utils.compiling import tuned_jit
from jmf_jax._utils.pytree import choose

Points = Float[np.ndarray, "start n"]
Objective = Callable[[Points], tuple[Float[np.ndarray, "start"], Points]]  # Values and gradients.

_CURVATURE = optax.scale_by_lbfgs(memory_size=20)
_SUFFICIENT = 1e-4  # Armijo's share of the decrease that the slope promises.
_SHORTEST_STEP = 1e-7  # Of the full step. Below it a start has stalled.


class _Search(NamedTuple):
    point: Float[Array, "n"]
    value: Float[Array, ""]
    slope: Float[Array, ""]  # Along `direction`.
    direction: Float[Array, "n"]
    step: Float[Array, ""]
    memory: optax.OptState


def minimise(
    objective: Objective, starts: Points, iterations: int, tolerance: float, longest: float
) -> tuple[Points, np.ndarray]:
    """Each start's best point and value. It ends once none promises more than `tolerance`.

    No step moves a coordinate by more than `longest`.
    """
    count, zeros = len(starts), np.zeros(len(starts))
    shapes = jax.eval_shape(_CURVATURE.init, starts[0])
    memory = jax.tree.map(lambda a: np.zeros((count, *a.shape), a.dtype), shapes)
    search = _Search._make([starts, zeros + np.inf, zeros, 0 * starts, zeros + 1, memory])
    trial: PyTree = starts
    for _ in range(iterations):
        search, trial = _advance(search, *objective(trial), zeros + longest)
        slope, step, trial = map(np.asarray, (search.slope, search.step, trial))
        if ((-slope < tolerance) | (step < _SHORTEST_STEP)).all():
            break
    return np.asarray(search.point), np.asarray(search.value)


@tuned_jit
@jax.vmap
def _advance(
    search: _Search, value: Array, gradient: Array, longest: Array
) -> tuple[_Search, Array]:
    """Take in the objective at the last trial point, and give the next one."""
    point = search.point + search.step * search.direction
    better = value < search.value + _SUFFICIENT * search.step * search.slope
    direction, memory = _CURVATURE.update(gradient, search.memory, point)
    # Where the curvature is negative the direction may lead uphill, so the memory is cleared.
    restart = _CURVATURE.update(gradient, _CURVATURE.init(point), point)
    direction, memory = choose(jnp.vdot(direction, gradient) > 0, (direction, memory), restart)
    direction *= -jnp.minimum(1, longest / (jnp.abs(direction).max() + 1e-300))
    moved = _Search(point, value, jnp.vdot(direction, gradient), direction, jnp.ones(()), memory)
    search = choose(
        better & jnp.isfinite(gradient).all(), moved, search._replace(step=search.step / 4)
    )
    return search, search.point + search.step * search.direction
