"""Stock sensors, each an `h` for `Mode`, with the errors that real ones have.

They find their states by name, as the motions do. Wherever one takes a number, it also takes a
`Parameter`, or the name of one of the model's states, inputs or parameters. So a bias can be
known, learned, or a state that drifts.
"""

from collections.abc import Sequence
from typing import TypedDict, Unpack, cast

import jax.numpy as jnp

from jmf_jax._utils.errors import InputError, unknown
from jmf_jax._utils.pytree import AnyArray, replace
from jmf_jax.model.axes import find_axes, moving_axes, state_index
from jmf_jax.model.measurements import Sensor, Sensors
from jmf_jax.model.mode import StockMotion
from jmf_jax.model.parameters import Number, as_number
from jmf_jax.motion import constant_velocity

__all__ = ["Errors", "bearing", "combine", "position", "range", "reading", "speed", "velocity"]

Numbers = Number | Sequence[Number]


class Errors(TypedDict, total=False):
    """How a sensor departs from the ideal. It reads scale * ideal + bias.

    Attributes:
        bias: One number, or one for each of its observations.
        scale: Likewise.
        lag: The seconds by which it is late.
        motion: The stock motion by which a lag looks back. By default, constant velocity.
        yaw: The angle, in radians, by which it sees the plane turned about the origin.
    """

    bias: Numbers
    scale: Numbers
    lag: Number
    motion: StockMotion
    yaw: Number


def position(states: Sequence[str], at: Numbers | None = None, **errors: Unpack[Errors]) -> Sensor:
    """Reads every position, such as x and y.

    Args:
        states: The names of the model's states.
        at: What it measures from: numbers, or the names of inputs for one that changes by row.
        **errors: Any of `Errors`.

    Returns:
        An `h` for `Mode`.

    Raises:
        InputError: If the states hold no position.
    """
    return _sensor("vector", states, _positions(states), errors, at)


def velocity(states: Sequence[str], **errors: Unpack[Errors]) -> Sensor:
    """Reads every velocity, such as vx and vy.

    Args:
        states: The names of the model's states.
        **errors: Any of `Errors`.

    Returns:
        An `h` for `Mode`.

    Raises:
        InputError: If the states hold no velocity.
    """
    return _sensor("vector", states, _velocities(states), errors)


def speed(states: Sequence[str], **errors: Unpack[Errors]) -> Sensor:
    """Reads the length of the velocity.

    Args:
        states: The names of the model's states.
        **errors: Any of `Errors`.

    Returns:
        An `h` for `Mode`.

    Raises:
        InputError: If the states hold no velocity.
    """
    return _sensor("length", states, _velocities(states), errors)


def range(
    states: Sequence[str],
    at: Numbers | None = None,
    *,
    height: Number = 0.0,
    **errors: Unpack[Errors],
) -> Sensor:
    """Reads the distance between the target and `at`.

    Args:
        states: The names of the model's states.
        at: Where the sensor is: numbers, or the names of inputs for one that changes by row.
        height: The target's, where `at` has one coordinate more than the states.
        **errors: Any of `Errors`.

    Returns:
        An `h` for `Mode`.

    Raises:
        InputError: If the states hold no position, or `at` has the wrong length.
    """
    return replace(
        _sensor("length", states, _positions(states), errors, at),
        height=as_number("height", height),
    )


def bearing(
    states: Sequence[str],
    at: Numbers | None = None,
    *,
    heading: Number = 0.0,
    onboard: bool = False,
    **errors: Unpack[Errors],
) -> Sensor:
    """Reads the direction from `at` to the target, from the first axis toward the second.

    Args:
        states: The names of the model's states.
        at: Where the sensor is: numbers, or the names of inputs for one that changes by row.
        heading: The direction in which the sensor points, and reads zero.
        onboard: The sensor rides on the target, and `at` is the landmark that it sees.
        **errors: Any of `Errors`.

    Returns:
        An `h` for `Mode`.

    Raises:
        InputError: If the states hold fewer than two positions.
    """
    if len(indices := _positions(states)) < 2:
        raise InputError('A bearing needs two positions, such as the states ["x", "y"].')
    sensor = _sensor("angle", states, indices, errors, at)
    return replace(sensor, heading=as_number("heading", heading), onboard=bool(onboard))


def reading(states: Sequence[str], of: Sequence[str], **errors: Unpack[Errors]) -> Sensor:
    """Reads the named states, as a compass reads a heading.

    Args:
        states: The names of the model's states.
        of: The names of those that it reads.
        **errors: Any of `Errors`.

    Returns:
        An `h` for `Mode`.

    Raises:
        InputError: If a name is unknown.
    """
    return _sensor(
        "vector",
        states,
        [state_index(states, n) for n in ([of] if isinstance(of, str) else of)],
        errors,
    )


def combine(*sensors: Sensor) -> Sensors:
    """Join sensors into one observation vector. Each may be missing on its own rows.

    Args:
        *sensors: In the order of the model's observations.

    Returns:
        An `h` for `Mode`.

    Raises:
        InputError: If one is no stock sensor.
    """
    if not sensors or not all(isinstance(sensor, Sensor) for sensor in sensors):
        raise InputError("combine takes one or more stock sensors, each as its own argument.")
    return Sensors(sensors)


def _positions(states: Sequence[str]) -> list[int]:
    if not (axes := find_axes(states)):
        raise InputError(f'No position among the states {list(states)}. Name them "x" and "y".')
    return [axis.position for axis in axes]


def _velocities(states: Sequence[str]) -> list[int]:
    return [cast(int, axis.velocity) for axis in moving_axes(states)]


def _sensor(
    kind: str, states: Sequence[str], indices: list[int], errors: Errors, at: Numbers | None = None
) -> Sensor:
    for key in errors.keys() - Errors.__annotations__.keys():
        raise unknown("setting of a sensor", key, Errors.__annotations__)
    if "yaw" in errors and len(indices) < 2:
        raise InputError("A yaw needs two axes. Leave it out.")
    sizes = (len(indices), len(indices) + 1) if kind != "vector" else (len(indices),)
    if isinstance(at, list | tuple | AnyArray) and len(at) not in sizes:
        raise InputError(f"at must hold {' or '.join(map(str, sizes))} coordinates, not {len(at)}.")
    motion = errors.get("motion") or constant_velocity(states) if "lag" in errors else None
    return Sensor(
        at=None if at is None else as_number("at", at),
        bias=as_number("bias", errors.get("bias", 0.0)),
        scale=as_number("scale", errors.get("scale", 1.0)),
        lag=as_number("lag", errors["lag"]) if "lag" in errors else None,
        yaw=as_number("yaw", errors["yaw"]) if "yaw" in errors else None,
        height=jnp.zeros(()),
        heading=jnp.zeros(()),
        motion=motion,
        kind=kind,
        indices=tuple(indices),
    )
