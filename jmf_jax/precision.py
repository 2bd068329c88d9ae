"""Switch to float64 for data, such as map coordinates, that float32 would round away."""

import contextlib
from typing import Any

import jax
import numpy as np

_ROWS_EXAMINED = 4096
_TOLERATED_ROUNDING = 1e-3  # As a share of the typical change from one row to the next.


def needs_float64(recording: Any) -> bool:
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


def precision_for(*recordings: Any, filter: Any = None) -> contextlib.AbstractContextManager[Any]:
    """Float64 if any of the recordings needs it, or if the filter was trained in it."""
    trained_so = hasattr(filter, "start") and filter.start.mean.dtype == np.float64
    wanted = trained_so or any(map(needs_float64, recordings))
    return jax.enable_x64(True) if wanted else contextlib.nullcontext()


def keep_precision(tree: Any) -> Any:
    """Arrays for the caller: JAX arrays, or NumPy ones where JAX would round them to float32."""
    x64 = jax.config.read("jax_enable_x64")

    def convert(leaf: Any) -> Any:
        if leaf.dtype == np.float64 and not x64:
            return np.asarray(leaf)
        return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)

    return jax.tree.map(convert, tree)
