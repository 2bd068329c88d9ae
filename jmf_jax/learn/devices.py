"""Where training's arrays live: the batch is split over all devices, and the rest is copied."""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import ArrayLike

from jmf_jax._utils.pytree import T

AXIS = "slot"
EVERYWHERE = PartitionSpec()
BY_SLOT = PartitionSpec(AXIS)
BY_UPDATE_AND_SLOT = PartitionSpec(None, AXIS)


def all_devices() -> Mesh:
    return Mesh(np.array(jax.devices()), (AXIS,))


def width(batch_size: int) -> int:
    """The next batch size that all devices share evenly."""
    return -(-batch_size // jax.device_count()) * jax.device_count()


def place(tree: T, mesh: Mesh, spec: PartitionSpec = EVERYWHERE) -> T:
    """Every host holds the whole array and gives its own devices their parts."""

    def put(leaf: ArrayLike) -> jax.Array:
        if _is_key(leaf):
            return jax.device_put(leaf, NamedSharding(mesh, spec))
        array = np.asarray(leaf)
        array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
        return jax.make_array_from_callback(
            array.shape, NamedSharding(mesh, spec), array.__getitem__
        )

    return jax.tree.map(put, tree)


def fetch(tree: T) -> T:
    """This host's copy of arrays that every device holds."""
    own = jax.tree.map(lambda leaf: leaf.addressable_data(0), tree)
    return jax.tree.map(lambda leaf: leaf if _is_key(leaf) else np.array(leaf), own)


def _is_key(leaf: ArrayLike) -> bool:
    """An optimiser's state may hold a random key, which NumPy cannot."""
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
