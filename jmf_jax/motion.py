"""Stock motion models in one to three dimensions, which can share a model, and `ode`.

The stock ones find their states by name: beside a position `x`, `vx` is its velocity and `ax` its
acceleration. Each is exact for any time step. Wherever one takes a number, it also takes a
`Parameter`, or the name of one of the model's states, inputs or parameters.
"""

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from jmf_jax._utils.errors import InputError
from jmf_jax.model.axes import find_axes, moving_axes, state_index
from jmf_jax.model.kinematics import Drifting, Kinematic, Odometry
from jmf_jax.model.mode import StockMotion, as_pytree
from jmf_jax.model.ode import Integrated
from jmf_jax.model.parameters import Number, Parameter, as_number

__all__ = [
    "constant_acceleration",
    "constant_turn",
    "constant_velocity",
    "drifting",
    "ode",
    "odometry",
    "stopped",
]


def constant_velocity(states: Sequence[str], dt: float | None = None) -> Kinematic:
    """Straight on: p += v dt. Accelerations drop to zero, and other states stay as they are.

    Args:
        states: The names of the model's states.
        dt: The step in seconds. Without it, the model's last input.

    Returns:
        An `f` for `Mode`.

    Raises:
        InputError: If the states lack a position with its velocity.
    """
    return _kinematic(states, dt)


def constant_acceleration(states: Sequence[str], dt: float | None = None) -> Kinematic:
    """p += v dt + a dt²/2 and v += a dt, on every axis.

    Args:
        states: The names of the model's states.
        dt: The step in seconds. Without it, the model's last input.

    Returns:
        An `f` for `Mode`.

    Raises:
        InputError: If the states lack an acceleration.
    """
    for axis in moving_axes(states):
        if axis.acceleration is None:
            raise InputError(
                f"Constant acceleration needs a state named 'a{states[axis.position]}'."
            )
    return _kinematic(states, dt, accelerates=1.0)


def constant_turn(states: Sequence[str], turn_rate: Number, dt: float | None = None) -> Kinematic:
    """Along a circle, from the first axis toward the second. A third axis coasts.

    Args:
        states: The names of the model's states.
        turn_rate: In rad/s. The name of a state makes this the coordinated turn of Li and Jilkov,
            IEEE TAES 39(4), 2003.
        dt: The step in seconds. Without it, the model's last input.

    Returns:
        An `f` for `Mode`.

    Raises:
        InputError: If the states lack two axes.
    """
    if len(moving_axes(states)) < 2:
        raise InputError('A turn needs two axes, such as the states ["x", "vx", "y", "vy"].')
    return _kinematic(states, dt, turn_rate=turn_rate)


def stopped(states: Sequence[str], dt: float | None = None) -> Kinematic:
    """At rest: velocities and accelerations drop to zero, and other states stay as they are.

    Args:
        states: The names of the model's states.
        dt: The step in seconds. Without it, the model's last input.

    Returns:
        An `f` for `Mode`.
    """
    axes = find_axes(states)
    return Kinematic(jnp.zeros(()), jnp.zeros(()), jnp.zeros(()), axes, len(states), dt)


def odometry(
    states: Sequence[str],
    speed: Number | Sequence[Number],
    *,
    heading: Number | None = None,
    yaw_rate: Number | None = None,
    speed_scale: Number = 1.0,
    heading_bias: Number | Sequence[Number] = 0.0,
    heading_lag: Number = 0.0,
    yaw_rate_scale: Number = 1.0,
    yaw_rate_bias: Number | Sequence[Number] = 0.0,
    dt: float | None = None,
) -> Odometry:
    """Dead reckoning along an arc, from readings taken at the start of the step.

    Angles are in radians, from the first axis toward the second.

    Args:
        states: The names of the model's states. Without `heading`, one must be "heading".
        speed: Usually an input's name. Several, such as two wheels, are averaged.
        heading: An input that reads the heading, such as a compass.
        yaw_rate: An input that reads its rate of change.
        speed_scale: The true speed over the one that is read.
        heading_bias: By how much the heading reads high. Several, such as a parameter and a
            drifting state, are added.
        heading_lag: The seconds by which the heading is late. It needs a `yaw_rate`.
        yaw_rate_scale: The true yaw rate over the one that is read.
        yaw_rate_bias: By how much the yaw rate reads high. Several are added.
        dt: The step in seconds. Without it, the model's last input.

    Returns:
        An `f` for `Mode`.

    Raises:
        InputError: If the states lack two positions, or nothing gives the heading.
    """
    if len(axes := find_axes(states)) < 2:
        raise InputError('Odometry needs two positions, such as the states ["x", "y"].')
    if heading is None and (yaw_rate is None or "heading" not in states):
        raise InputError('Odometry needs a heading, or a yaw_rate and a state named "heading".')

    def several(what: str, given: Number | Sequence[Number]) -> PyTree:
        return as_number(what, given if isinstance(given, list | tuple) else [cast(Number, given)])

    return Odometry(
        several("speed", speed),
        as_number("speed_scale", speed_scale),
        None if heading is None else as_number("heading", heading),
        several("heading_bias", heading_bias),
        as_number("heading_lag", heading_lag),
        as_number("yaw_rate", 0.0 if yaw_rate is None else yaw_rate),
        as_number("yaw_rate_scale", yaw_rate_scale),
        several("yaw_rate_bias", yaw_rate_bias),
        (axes[0].position, axes[1].position),
        list(states).index("heading") if heading is None else None,
        dt,
    )


def drifting(
    motion: StockMotion, states: Sequence[str], time_constants: Mapping[str, Number]
) -> Drifting:
    """Make some states slowly drifting biases: b ← exp(-dt / τ) b, plus their process noise.

    A state that no motion touches needs none of this to be a random walk.

    Args:
        motion: Any of the stock motions.
        states: The names of the model's states.
        time_constants: For each bias state, its τ in seconds.

    Returns:
        An `f` for `Mode`.

    Raises:
        InputError: If a state is unknown, or a time constant is not positive.
    """
    if not isinstance(motion, StockMotion) or not time_constants:
        raise InputError('drifting takes a stock motion, the states, and such as {"bias": 300}.')
    for name, tau in time_constants.items():
        if isinstance(tau, int | float) and not tau > 0:
            raise InputError(f"The time constant of {name!r} must be positive, not {tau}.")
    indices = tuple(state_index(states, name) for name in time_constants)
    taus = [  # Training must not make one negative, which would let the state grow without bound.
        Parameter(tau.value, tau.spread, (tau.bounds[0] or 0, tau.bounds[1]))
        if isinstance(tau, Parameter)
        else tau
        for tau in time_constants.values()
    ]
    return Drifting(motion, as_number("A time constant", taus), indices, motion.dt)


def ode(rate: Callable[..., ArrayLike], steps: int = 4) -> Integrated:
    """Integrate dx/dt = rate(x, u), by Runge-Kutta steps whose error is controlled.

    A row lasts the model's `dt`, or its input "dt" where rows are uneven. An input "time" advances
    within the row, and the others are held. `rate` sees only states within the model's bounds.

    Args:
        rate: Gives dx/dt, [state]. With a third argument it gets the model's parameters.
        steps: The fewest steps in a row. Each is split into up to 1,024 where its error asks for
            that. None may last over 2,500 times the fastest time constant.

    Returns:
        An `f` for `Mode`.

    Raises:
        InputError: If `rate` is no function, or `steps` is not a positive whole number.
    """
    if not isinstance(steps, numbers.Integral) or steps < 1:
        raise InputError(f"steps must be a positive whole number, not {steps!r}.")
    return Integrated(as_pytree("rate", rate), int(steps))


def _kinematic(
    states: Sequence[str], dt: float | None, accelerates: float = 0.0, turn_rate: Number = 0.0
) -> Kinematic:
    axes, rate = moving_axes(states), as_number("turn_rate", turn_rate)
    return Kinematic(jnp.ones(()), jnp.asarray(accelerates, float), rate, axes, len(states), dt)
