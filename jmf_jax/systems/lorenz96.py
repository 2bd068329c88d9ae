"""A ring of chaotic states whose forcing and noise switch (Lorenz, ECMWF seminar, 1996)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmf_jax._utils import limits
from jmf_jax._utils.errors import InputError
from jmf_jax._utils.pytree import pytree
from jmf_jax.model.mode import Inputs, Mode
from jmf_jax.model.model import Model
from jmf_jax.systems.system import System, isotropic

_DT, _SPIN_UP = 0.05, 200
# Runge and Kutta's four stages: where each slope is taken, and its weight.
_STAGES = np.array([[0, 1 / 6], [0.5, 1 / 3], [0.5, 1 / 3], [1, 1 / 6]])


@pytree
class Lorenz96Step:
    forcing: Float[Array, ""]

    def __call__(self, x: Float[Array, "state"], u: Inputs) -> Float[Array, "state"]:
        def stage(carry: tuple[Array, Array], weights: Array) -> tuple[tuple[Array, Array], None]:
            at = x + _DT * weights[0] * carry[0]
            ring = jnp.concatenate([at[-2:], at, at[:1]])
            slope = (ring[3:] - ring[:-3]) * ring[1:-2] - at + self.forcing
            return (slope, carry[1] + _DT * weights[1] * slope), None

        return jax.lax.scan(stage, (0 * x, x), jnp.asarray(_STAGES, x.dtype))[0][1]


@pytree
class EveryOther:
    def __call__(self, x: Float[Array, "state"], u: Inputs) -> Float[Array, "obs"]:
        return x[::2]


def lorenz96(
    size: int = 40, noise: str = "gaussian", noise_db: float = 0.0, sigma: float = 0.01
) -> System:
    """Lorenz-96 with a forcing of 8 or 10. Every other state is observed.

    Args:
        size: The number of states.
        noise: "gaussian", "laplace" or "gmm".
        noise_db: Makes R 10^(dB/10) I.
        sigma: The variance of the process noise in the first mode. The second has nine times that.

    Returns:
        The system. Its x0 is on the attractor.

    Raises:
        InputError: If an argument is out of range.
    """
    if not isinstance(size, int | np.integer) or size < 4 or not 0 < sigma < np.inf:
        raise InputError("size must be a whole number of at least 4, and sigma must be positive.")
    limits.check("the state dimension", size, limits.DIMENSION, "Use fewer states.")
    modes = [
        Mode(Lorenz96Step(jnp.float32(forcing)), EveryOther(), name=name)
        for name, forcing in (("calm", 8.0), ("forced", 10.0))
    ]
    states, observations = [f"x{i}" for i in range(size)], [f"meas_{i}" for i in range(0, size, 2)]
    model = Model(modes, states, observations, dt=_DT, positions=[], grid=(size,), periodic=True)
    statistics = isotropic(model, [sigma, 9 * sigma], 1.0, [[0.97, 0.03], [0.06, 0.94]], noise_db)
    x0 = jnp.asarray(np.random.default_rng(0).normal(2, 3, size), jnp.float32)
    x0 = jax.lax.fori_loop(0, _SPIN_UP, lambda _, x: Lorenz96Step(jnp.float32(8))(x, None), x0)
    return System(model, statistics, x0, 200, noise)
