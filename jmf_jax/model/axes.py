"""Which states are positions, velocities and accelerations: declared, or found by name."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from jmf_jax._utils.errors import InputError, unknown
from jmf_jax._utils.pytree import pytree, static

_POSITIONS = (("x", "y", "z"), ("east", "north", "up"))


class Axis(NamedTuple):
    """Indices into the state."""

    position: int
    velocity: int | None
    acceleration: int | None


@pytree
class Geometry:
    """The axes of a body that moves in space, and the state that is its heading, if any."""

    axes: tuple[tuple[int, int | None, int | None], ...] = static()
    heading: int | None = static(default=None)


def declared_geometry(
    states: Sequence[str],
    positions: Sequence[str] | None,
    rates: tuple[Sequence[str], Sequence[str]],
    heading: str | None,
) -> Geometry | None:
    """`rates` are the velocities and the accelerations. None if nothing is declared."""
    if positions is None and not any(rates) and heading is None:
        return None
    positions = positions or ()
    if len(positions) > 3 or any(len(names) not in (0, len(positions)) for names in rates):
        raise InputError(
            "Give up to three positions, and for each one velocity and one acceleration, or none."
        )
    if (rates[1] and not rates[0]) or (heading is not None and len(positions) != 2):
        raise InputError("Accelerations need velocities, and a heading needs two positions.")
    named = [*positions, *rates[0], *rates[1], *([] if heading is None else [heading])]
    if len(set(named)) < len(named):
        raise InputError("A state is only one of a position, a velocity and a heading.")
    columns = [[state_index(states, name) for name in names] for names in (positions, *rates)]
    return Geometry(
        tuple((p, v, a) for p, v, a in itertools.zip_longest(*columns)),
        None if heading is None else state_index(states, heading),
    )


def find_axes(states: Sequence[str]) -> tuple[Axis, ...]:
    """Each state `p` that has a velocity `vp` or `v_p`. Failing those, x, y and z."""
    index = {name.lower(): i for i, name in enumerate(states)}

    def rate(letter: str, name: str) -> int | None:
        return index.get(letter + name, index.get(f"{letter}_{name}"))

    axes = [Axis(i, rate("v", name), rate("a", name)) for name, i in index.items()]
    bare = sorted(index[name] for names in _POSITIONS for name in names if name in index)
    return tuple(a for a in axes if a.velocity is not None) or tuple(
        Axis(i, None, None) for i in bare
    )


def moving_axes(states: Sequence[str]) -> tuple[Axis, ...]:
    axes = find_axes(states)
    if not axes or axes[0].velocity is None:
        raise InputError(
            f"No position and velocity among the states {list(states)}. Name the velocity of "
            '"x" "vx", and its acceleration "ax"; or give the mode an explicit F.'
        )
    return axes


def state_index(states: Sequence[str], name: str) -> int:
    if name not in states:
        raise unknown("state", name, states)
    return list(states).index(name)
