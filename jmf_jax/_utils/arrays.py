"""Users' numbers as arrays, and angles that wrap."""

from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmf_jax._utils.errors import InputError
from jmf_jax._utils.names import fold
from jmf_jax._utils.pytree import ArrayType, is_traced

ArrayInput = Any  # What a user gave for an array, not yet checked. It may be a list or a frame.


def as_floats(name: str, value: object) -> Array:
    """A finite array, or an error that says which argument is not one.

    Plain numbers and NumPy arrays become NumPy's float64, since JAX would round them to float32.
    """
    try:
        array: Any = unmasked(value)
        if is_traced(array) or isinstance(array, jax.Array):
            with jax.ensure_compile_time_eval():
                array = jnp.asarray(array, dtype=float)
        else:
            array = np.array(array, float)
        finite = is_traced(array) or bool(np.isfinite(np.asarray(array)).all())
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers with rows of one length.") from error
    if not finite:
        raise InputError(f"{name} holds NaN or inf. Give finite numbers.")
    return array


def wrap(
    x: Float[ArrayType, "*batch n"], angles: Bool[np.ndarray, "*batch n"]
) -> Float[ArrayType, "*batch n"]:
    """Bring the components marked as angles into [-π, π]."""
    if not angles.any():
        return x
    marks = angles.reshape((1,) * (x.ndim - angles.ndim) + angles.shape)
    xp = np if isinstance(x, np.ndarray) else jnp
    return cast(ArrayType, xp.where(marks, x - 2 * np.pi * xp.round(x / (2 * np.pi)), x))


def unwrap_together(
    weights: Float[Array, "k"], xs: Float[Array, "k n"], angles: Bool[np.ndarray, "n"]
) -> Float[Array, "k n"]:
    """Put the angles on the branch around their circular mean, so that they can be averaged."""
    if not angles.any():
        return xs
    sin, cos = ((weights[:, None] * part(xs)).sum(0, keepdims=True) for part in (jnp.sin, jnp.cos))
    centre = jax.lax.stop_gradient(jnp.where(angles[None], jnp.arctan2(sin, cos), 0))
    return centre + wrap(xs - centre, angles)


def unmasked(value: Any) -> Any:
    """Masked entries become NaN. NumPy would otherwise use whatever lies under the mask."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    if isinstance(value, list | tuple) and not all(isinstance(v, float) for v in value):
        return [unmasked(item) for item in value]
    return value


def labels_of(value: object) -> tuple[str, ...] | None:
    """The column names of a pandas or polars frame."""
    columns = getattr(value, "columns", None)
    return None if columns is None else tuple(map(str, columns))


def order_by_name(what: str, labels: Sequence[str], names: Sequence[str]) -> list[int] | slice:
    """Where `names` are among `labels`. Labels that share no name with them are left in order."""
    exact, loose = list(labels), [fold(label) for label in labels]
    if not (found := [name for name in names if fold(name) in loose]):
        return slice(None)
    for name in names:
        if name not in found or (exact.count(name) or loose.count(fold(name))) > 1:
            problem = "more than one column" if name in found else "no column"
            raise InputError(
                f"{what} has {problem} {name!r}: its columns are {', '.join(labels[:16])}. "
                "Name them as the model does, or pass a plain array in the model's order."
            )
    return [exact.index(name) if name in exact else loose.index(fold(name)) for name in names]


def as_array(what: str, value: Any, names: Sequence[str] = ()) -> Any:
    """Floats, with masked entries as NaN, and a frame's or a series' labels matched to `names`."""
    if value is None or (isinstance(value, jax.Array) and value.dtype.kind == "f"):
        return value
    if (labels := labels_of(value)) is not None:
        order = order_by_name(what, labels, names)
        value = np.asarray(value)[:, order]
    elif hasattr(value, "iloc"):
        value = np.asarray(value)[order_by_name(what, list(map(str, value.index)), names)]
    elif isinstance(value, list | tuple) and value and labels_of(value[0]) is not None:
        value = [as_array(what, frame, names) for frame in value]
    value = unmasked(value)
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return np.asarray(value)
    try:
        if isinstance(value, np.ndarray) and value.dtype == object:  # It may hold pandas' NA.
            value = np.where(value.astype(str) == "<NA>", np.nan, value)
        return (jnp if is_traced(value) else np).asarray(value, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of numbers. Pad short rows with NaN.") from error


def as_vector(array: ArrayType, size: int) -> ArrayType:
    """A scalar or a column of the right size, as a vector."""
    return cast(
        ArrayType,
        array.reshape(size) if array.shape in ((), (size, 1)) and array.size == size else array,
    )


def as_covariance(array: ArrayType, size: int) -> ArrayType:
    """A scalar or a diagonal, as the matrix."""
    if array.shape not in ((), (size,)):
        return array
    return cast(ArrayType, np.eye(size, dtype=array.dtype) * array.reshape(1, -1))
