"""The simulated systems. Each function returns a model with its statistics and a sampler."""

from collections.abc import Callable

from jmf_jax.systems.lorenz import lorenz
from jmf_jax.systems.lorenz96 import lorenz96
from jmf_jax.systems.pendulum import pendulum
from jmf_jax.systems.system import System
from jmf_jax.systems.tracking import linear, linear4, patrol, quadratic

__all__ = ["System", "linear", "linear4", "lorenz", "lorenz96", "patrol", "pendulum", "quadratic"]

SIMULATED: dict[str, Callable[..., System]] = {
    "linear": linear,
    "linear4": linear4,
    "quadratic": quadratic,
    "pendulum": pendulum,
    "lorenz": lorenz,
    "lorenz96": lorenz96,
    "patrol": patrol,
}
