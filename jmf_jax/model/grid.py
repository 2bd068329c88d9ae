"""States that are fields on a grid of cells."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmf_jax._utils.errors import InputError


class Grid(NamedTuple):
    """The states are each field in turn, with its cells in NumPy's order."""

    shape: tuple[int, ...]
    periodic: bool

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    def by_cell(self, xs: Float[Array, "mode state"]) -> Float[Array, "mode cell field"]:
        return xs.reshape(len(xs), -1, self.cells).swapaxes(1, 2)

    def by_state(self, xs: Float[Array, "mode cell field"]) -> Float[Array, "mode state"]:
        return xs.swapaxes(1, 2).reshape(len(xs), -1)

    def around(
        self, values: Float[Array, "mode cell n"], reach: int
    ) -> Float[Array, "mode cell neighbour_and_n"]:
        """Each cell's values and its neighbours'. Past an open edge they are zero."""
        spread = values.reshape(len(values), *self.shape, -1)
        for axis, size in enumerate(self.shape, 1):
            widths = [(reach, reach) if each == axis else (0, 0) for each in range(spread.ndim)]
            padded = jnp.pad(spread, widths, "wrap" if self.periodic else "constant")
            before = (slice(None),) * axis
            shifts = [padded[(*before, slice(k, k + size))] for k in range(2 * reach + 1)]
            spread = jnp.concatenate(shifts, -1)
        return spread.reshape(len(values), self.cells, -1)

    def distance(self, a: Array, b: Array) -> Array:
        """In cells, between the states with these indices."""
        squares = jnp.zeros((), int)
        for one, other, size in zip(
            *(jnp.unravel_index(index % self.cells, self.shape) for index in (a, b)), self.shape
        ):
            apart = jnp.abs(one - other)
            squares += (jnp.minimum(apart, size - apart) if self.periodic else apart) ** 2
        return jnp.sqrt(squares)


def checked_grid(shape: Sequence[int] | int | None, periodic: bool, states: int) -> Grid | None:
    if shape is None:
        if periodic:
            raise InputError("periodic describes a grid. Give grid= too.")
        return None
    sizes = np.atleast_1d(shape)
    if sizes.dtype.kind not in "iu" or sizes.shape not in ((1,), (2,)) or sizes.min() < 1:
        raise InputError(f"grid must be one or two sizes, such as (400,) or (40, 60), not {shape}.")
    grid = Grid(tuple(sizes.tolist()), bool(periodic))
    if not states or states % grid.cells:
        raise InputError(
            f"A grid of {grid.cells} cells needs that many states for each field, and the model "
            f"has {states}."
        )
    return grid
