"""Targets in a plane, observed by position: `linear`, `linear4`, `quadratic` and `patrol`."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jmf_jax._utils.arrays import as_floats
from jmf_jax._utils.pytree import pytree
from jmf_jax.model.mode import Inputs, Linear, Mode
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import sticky
from jmf_jax.systems.system import System, isotropic

# These values, and those of the other systems, are the paper's or are listed in docs/paper.md.
_STATES = ("x", "vx", "y", "vy")
_POSITION = np.eye(4)[::2]
_X0 = (0.0, 10.0, 0.0, 10.0)
_TWO_MODES = [[0.9, 0.1], [0.2, 0.8]]


def _model(modes: list[Mode], dt: float) -> Model:
    return Model(
        modes,
        _STATES,
        ("meas_x", "meas_y"),
        dt=dt,
        positions=_STATES[::2],
        velocities=_STATES[1::2],
    )


def _straight(dt: float, name: str) -> Mode:
    return Mode.linear(np.kron(np.eye(2), [[1, dt], [0, 1]]), _POSITION, name=name)


def _turn(rate: float, dt: float, name: str) -> Mode:
    sin, cos = np.sin(rate * dt), np.cos(rate * dt)
    along = [[1, sin / rate], [0, cos]]
    across = [[0, (1 - cos) / rate], [0, sin]]
    F = np.kron(np.eye(2), along) + np.kron([[0, -1], [1, 0]], across)
    return Mode.linear(F, _POSITION, name=name)


def linear(noise: str = "gaussian", noise_db: float | None = None) -> System:
    """Constant velocity and constant turn, over 50 steps.

    Args:
        noise: "gaussian", "laplace" or "gmm".
        noise_db: Makes R 10^(dB/10) I.

    Returns:
        The system. docs/paper.md lists its values.

    Raises:
        InputError: If an argument is out of range.
    """
    model = _model([_straight(1, "straight"), _turn(0.1, 1, "turn")], 1)
    statistics = isotropic(model, [0.5, 2], 5, _TWO_MODES, noise_db)
    return System(model, statistics, jnp.array(_X0), 50, noise)


def linear4(noise: str = "gaussian", noise_db: float | None = None) -> System:
    """Forward, left, backward and right, over 2,000 short steps.

    Args:
        noise: "gaussian", "laplace" or "gmm".
        noise_db: Makes R 10^(dB/10) I.

    Returns:
        The system. docs/paper.md lists its values.

    Raises:
        InputError: If an argument is out of range.
    """
    dt = 0.01
    modes = [
        _straight(dt, "forward"),
        _turn(0.1, dt, "left"),
        _straight(-dt, "backward"),
        _turn(-0.1, dt, "right"),
    ]
    model = _model(modes, dt)
    statistics = isotropic(model, [0.5, 2, 0.5, 2], 5, sticky(4, 0.85), noise_db)
    return System(model, statistics, jnp.array(_X0), 2000, noise)


@pytree
class Accelerating:
    """On each axis the acceleration is a p² + b p + c. `bias` adds to it and to the velocity."""

    coefficients: Float[Array, "3"]
    bias: Float[Array, ""]

    def __call__(self, x: Float[Array, "4"], u: Inputs) -> Float[Array, "4"]:
        (a, b, c), (position, velocity) = self.coefficients, x.reshape(2, 2).T
        acceleration = (a * position + b) * position + c + self.bias
        velocity = velocity + self.bias
        return jnp.stack(
            [position + velocity + acceleration / 2, velocity + acceleration], 1
        ).ravel()


def quadratic(
    noise: str = "gaussian", noise_db: float | None = None, mismatch: float = 0.0
) -> System:
    """Constant and position-dependent acceleration.

    Args:
        noise: "gaussian", "laplace" or "gmm".
        noise_db: Makes R 10^(dB/10) I.
        mismatch: The paper's m_q, a bias in the model that filters are given.

    Returns:
        The system. docs/paper.md lists its values.

    Raises:
        InputError: If an argument is out of range.
    """

    def biased(bias: float) -> Model:
        laws = {"constant": [0, 0, 1], "quadratic": [1e-6, -5e-3, 0.5]}
        h, offset = Linear(jnp.asarray(_POSITION)), as_floats("mismatch", bias)
        moves = {name: Accelerating(jnp.array(law, float), offset) for name, law in laws.items()}
        return _model([Mode(f, h, name=name) for name, f in moves.items()], 1)

    model = biased(mismatch)
    statistics = isotropic(model, [0.5, 2], 5, _TWO_MODES, noise_db)
    return System(model, statistics, jnp.array(_X0), 50, noise, truth=biased(0))


def _patrol_schedule(key: PRNGKeyArray, length: int) -> Int[Array, "time"]:
    laps = length // 46 + 1
    durations = np.tile([15, 10], 2 * laps) + jax.random.randint(key, (4 * laps,), -1, 2)
    leg = jnp.searchsorted(jnp.cumsum(durations), jnp.arange(length), side="right")
    return jnp.array([0, 1, 0, 2], jnp.int32)[leg % 4]


def patrol(noise: str = "gaussian", noise_db: float | None = None) -> System:
    """Straight, left, straight, right, nearly by the clock. Π is the nearest Markov chain.

    Args:
        noise: "gaussian", "laplace" or "gmm".
        noise_db: Makes R 10^(dB/10) I.

    Returns:
        The system. docs/paper.md lists its values.

    Raises:
        InputError: If an argument is out of range.
    """
    model = _model([_straight(1, "straight"), _turn(0.3, 1, "left"), _turn(-0.3, 1, "right")], 1)
    transition = [[14 / 15, 1 / 30, 1 / 30], [0.1, 0.9, 0], [0.1, 0, 0.9]]
    statistics = isotropic(model, 0.01, 5, transition, noise_db)
    return System(model, statistics, jnp.array(_X0), 200, noise, schedule=_patrol_schedule)
