"""Switch to float64 for data, such as map coordinates, that float32 would round away."""

import contextlib

import jax
import numpy as np

from jmf_jax.core.pytree import AnyArray, T

_ROWS_EXAMINED = 4096  # Enough for a median, and quick on any recording.
_TOLERATED_ROUNDING = 1e-3  # As a share of the typical change from one row to the next.


LARGEST_IN_FLOAT32 = _TOLERATED_ROUNDING * 2**24  # Where the typical change is not known.


def needs_float64(recording: AnyArray | None) -> bool:
    """Whether these float64 values, [..., time, component], lose detail in float32."""
    if getattr(recording, "dtype", None) != np.float64 or jax.config.read("jax_enable_x64"):
        return False
    values = np.asarray(recording)
    for column in values.reshape(-1, values.shape[-1]).T:
        seen = column[np.isfinite(column)][:_ROWS_EXAMINED]
        if not seen.size:
            continue
        size = np.median(np.abs(seen))
        changes = np.abs(np.diff(seen))
        change = np.median(changes[changes > 0]) if changes.any() else 1.0
        if size * 2.0**-24 > _TOLERATED_ROUNDING * change:
            return True
    return False


def precision_for(
    *recordings: AnyArray | None, double: bool = False
) -> contextlib.AbstractContextManager[object]:
    """Float64 if it is asked for, or if any of the recordings needs it."""
    wanted = double or any(map(needs_float64, recordings))
    return jax.enable_x64(True) if wanted else contextlib.nullcontext()


def keep_precision(tree: T) -> T:
    """Arrays for the caller: JAX arrays, or NumPy ones where JAX would round them to float32."""
    x64 = jax.config.read("jax_enable_x64")

    def convert(leaf: AnyArray) -> AnyArray:
        if isinstance(leaf, float):
            return leaf
        if leaf.dtype == np.float64 and not x64:
            return np.asarray(leaf)
        return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)

    return jax.tree.map(convert, tree)


def as_device_floats(tree: T) -> T:
    """One float type throughout, so that all filters of one form share a compiled program."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    return jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf, dtype)), tree)


def is_far_out(values: AnyArray) -> bool:
    """For float64 values that have no order in time, and so no typical change."""
    if not isinstance(values, np.ndarray) or values.dtype != np.float64:
        return False
    return bool(np.abs(values[np.isfinite(values)]).max(initial=0) > LARGEST_IN_FLOAT32)
