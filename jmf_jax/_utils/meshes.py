"""Work on arrays whose mesh has explicit axes, as `jax.make_mesh` gives by default."""

from collections.abc import Callable
from typing import Any, cast

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec, auto_axes, use_abstract_mesh
from jaxtyping import PyTree

from jmf_jax._utils.compiling import inside_transformation
from jmf_jax._utils.pytree import T


def on_any_mesh(function: Callable[..., T], *arguments: PyTree) -> T:
    """Explicit axes would have every constant and carry annotated. Let the compiler place them.

    Each result is split along its first axis, as the largest argument is.
    """
    arrays = list(filter(_has_explicit_axes, jax.tree.leaves(arguments)))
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


def _has_explicit_axes(leaf: object) -> bool:
    if not isinstance(leaf, jax.Array):
        return False
    sharding = jax.typeof(leaf).sharding if isinstance(leaf, jax.core.Tracer) else leaf.sharding
    return isinstance(sharding, NamedSharding) and AxisType.Explicit in sharding.mesh.axis_types
