"""Users' numbers as arrays, and angles that wrap."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmf_jax.core.errors import InputError
from jmf_jax.core.pytree import ArrayType, is_traced


def as_floats(name: str, value: object) -> Array:
    """A finite floating-point array, or an error that says which argument is not one."""
    try:
        with jax.ensure_compile_time_eval():
            array = jnp.asarray(value, dtype=float)
            finite = is_traced(array) or bool(jnp.isfinite(array).all())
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
