"""Work on arrays whose mesh has explicit axes, as `jax.make_mesh` gives by default."""

from collections.abc import Callable
from typing import Any, cast

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec, auto_axes, use_abstract_mesh
from jaxtyping import PyTree

from jmf_jax.core.compiling import inside_transformation
from jmf_jax.core.pytree import T


def on_any_mesh(function: Callable[..., T], *arguments: PyTree) -> T:
    """Explicit axes would have every constant and carry annotated. Let the compiler place them.

    Each result is split along its first axis, as the largest argument is.
    """
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    arrays = [a for a in arrays if AxisType.Explicit in jax.typeof(a).sharding.mesh.axis_types]
    if not arrays:
        return function(*arguments)
    largest = max(arrays, key=lambda array: (array.ndim, array.size))
    sharding = jax.typeof(largest).sharding
    spec = PartitionSpec(*sharding.spec[: largest.ndim == 3])
    placed = auto_axes(function, out_sharding=NamedSharding(sharding.mesh, spec))
    if inside_transformation():
        with use_abstract_mesh(sharding.mesh):
            return placed(*arguments)
    with jax.set_mesh(cast(Any, largest.sharding).mesh):
        return jax.jit(placed)(*arguments)
