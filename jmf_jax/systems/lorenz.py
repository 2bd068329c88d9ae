"""The Lorenz attractor at three Taylor orders, one of them observed in spherical coordinates."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmf_jax._utils.linalg import matvec
from jmf_jax._utils.pytree import pytree
from jmf_jax.model.mode import Inputs, Linear, Mode
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import sticky
from jmf_jax.systems.system import System, isotropic

_DT = 0.02
_CONSTANT = [[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]]
_TIMES_FIRST_STATE = [[0, 0, 0], [0, 0, -1], [0, 1, 0]]


@pytree
class LorenzStep:
    """exp(A(x) dt) x by its Taylor series. `weights` are 1/k! up to the order, then zero."""

    weights: Float[Array, "6"]

    def __call__(self, x: Float[Array, "3"], u: Inputs) -> Float[Array, "3"]:
        A = _DT * (np.array(_CONSTANT) + x[0] * np.array(_TIMES_FIRST_STATE))
        total = self.weights[-1] * x
        for k in reversed(range(len(self.weights) - 1)):
            total = self.weights[k] * x + matvec(A, total)
        return total


@pytree
class Spherical:
    """Radius, polar angle and azimuth."""

    def __call__(self, x: Float[Array, "3"], u: Inputs) -> Float[Array, "3"]:
        off_axis = x[0] ** 2 + x[1] ** 2 + 1e-12  # Keeps the slope finite on the axis.
        polar = jnp.arctan2(jnp.sqrt(off_axis), x[2])
        azimuth = jnp.arctan2(x[1], jnp.where(off_axis > 2e-12, x[0], 1))
        return jnp.stack([jnp.sqrt(off_axis + x[2] ** 2), polar, azimuth])


def lorenz(noise: str = "gaussian", noise_db: float = -20.0) -> System:
    """The Lorenz attractor at Taylor orders 2, 4 and 5, the last seen in spherical coordinates.

    Args:
        noise: "gaussian", "laplace" or "gmm".
        noise_db: Makes R 10^(dB/10) I.

    Returns:
        The system. docs/paper.md lists its values.

    Raises:
        InputError: If an argument is out of range.
    """

    def step(order: int) -> LorenzStep:
        return LorenzStep(jnp.array([(k <= order) / math.factorial(k) for k in range(6)]))

    modes = [
        Mode(step(2), Linear(jnp.eye(3)), name="order2"),
        Mode(step(4), Linear(jnp.eye(3)), name="order4"),
        Mode(step(5), Spherical(), angles=(2,), name="spherical"),
    ]
    states = "x", "y", "z"
    model = Model(modes, states, ("meas_1", "meas_2", "meas_3"), dt=_DT, positions=states)
    statistics = isotropic(model, 0.1, 0.01, sticky(3, 0.6), noise_db)
    return System(model, statistics, jnp.ones(3), 100, noise)
