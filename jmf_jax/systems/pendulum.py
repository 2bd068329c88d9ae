"""A pendulum that is free, damped, driven or kicked, observed by a very noisy angle."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jmf_jax._utils.errors import InputError
from jmf_jax._utils.pytree import pytree
from jmf_jax.model.mode import Linear, Mode
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import sticky
from jmf_jax.systems.system import System, isotropic

_DT = 0.01
_GRAVITY_OVER_LENGTH = 9.81 / 10
_DRIVE_RATE = 2.0
_KICKED = 3


@pytree
class Swinging:
    damping: Float[Array, ""]
    drive: Float[Array, ""]

    def __call__(self, x: Float[Array, "3"], u: Float[Array, "1"]) -> Float[Array, "3"]:
        angle, rate = x[0] + _DT * x[1], x[1] + _DT * x[2]
        forced = self.drive * jnp.cos(_DRIVE_RATE * u[0]) - self.damping * rate
        return jnp.stack([angle, rate, forced - _GRAVITY_OVER_LENGTH * jnp.sin(angle)])


def _kicks(key: PRNGKeyArray, modes: Int[Array, "time"]) -> Float[Array, "time 3"]:
    when_key, size_key = jax.random.split(key)
    kicked = (modes == _KICKED) & jax.random.bernoulli(when_key, 0.01, modes.shape)
    return jnp.outer(kicked * 5 * jax.random.normal(size_key, modes.shape), jnp.eye(3)[2])


def pendulum(noise: str = "gaussian", noise_db: float | None = None, sigma: float = 0.1) -> System:
    """A pendulum that is free, damped, driven or kicked. No filter is told of the kicks.

    Args:
        noise: "gaussian", "laplace" or "gmm".
        noise_db: Makes R 10^(dB/10) I.
        sigma: The variance of the process noise.

    Returns:
        The system. docs/paper.md lists its values.

    Raises:
        InputError: If an argument is out of range.
    """
    if not sigma > 0:
        raise InputError(f"sigma is a variance and must be positive, not {sigma}.")
    forces = {"free": (0, 0), "damped": (0.2, 0), "driven": (0, 1), "kicked": (0, 0)}
    modes = [
        Mode(Swinging(*jnp.array(force, float)), Linear(jnp.eye(3)[:1]), name=name)
        for name, force in forces.items()
    ]
    model = Model(modes, ("angle", "rate", "acceleration"), ("meas_angle",), ("time",), dt=_DT)
    statistics = isotropic(model, sigma, 10, sticky(4, 0.7), noise_db)
    return System(model, statistics, jnp.array([np.pi / 4, 0, 0]), 1000, noise, disturbance=_kicks)
