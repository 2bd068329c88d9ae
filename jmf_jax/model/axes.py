"""Find positions, velocities and accelerations among the states, by their names."""

from collections.abc import Sequence
from typing import NamedTuple

from jmf_jax.core.errors import InputError, unknown

_POSITIONS = (("x", "y", "z"), ("east", "north", "up"))


class Axis(NamedTuple):
    """Indices into the state."""

    position: int
    velocity: int | None
    acceleration: int | None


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
