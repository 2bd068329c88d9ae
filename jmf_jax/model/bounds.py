"""Limits that a state or a parameter cannot pass."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmf_jax._utils.errors import InputError

Interval = tuple[float | None, float | None]  # None leaves that side open.
OPEN: Interval = None, None


def checked_interval(what: str, given: Any) -> Interval:
    try:
        low, high = np.array([math.nan if end is None else end for end in given], float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The bounds of {what} must be a pair, such as (0, 1) or (0, None), not {given!r}."
        ) from error
    if low >= high:
        raise InputError(f"The bounds of {what} must be the lower one, then a higher one.")
    return (float(low) if np.isfinite(low) else None, float(high) if np.isfinite(high) else None)


def clipped(
    x: Float[Array, "*batch state"], bounds: tuple[Interval, ...], margins: int = 1
) -> Float[Array, "*batch state"]:
    """Just inside the bounds, where a root or a logarithm of the state still has a slope."""
    if not bounds:
        return x
    ends = np.array(bounds, float).T
    margin = margins * np.nan_to_num(1e-7 * np.abs(ends) + 1e-12)
    low, high = np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends) + margin * [[1], [-1]]
    shape = (1,) * (x.ndim - 1) + (-1,)
    return jnp.clip(x, low.reshape(shape).astype(x.dtype), high.reshape(shape).astype(x.dtype))


def reflected(
    value: Float[Array, "*shape"], bounds: Interval, rounding: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """Mirror a value at its bounds, so that a search which crosses one still has a gradient.

    The fold is smooth over a distance of `rounding`, which L-BFGS needs for a maximum at a bound.
    """

    def depth(offset: Array) -> Array:
        return offset**2 / jnp.sqrt(offset**2 + rounding**2)

    low, high = bounds
    if low is not None and high is not None:
        width = high - low
        above = jnp.abs((value - low + width) % (2 * width) - width)
        return jnp.where(above < width / 2, low + depth(above), high - depth(width - above))
    if low is not None:
        return low + depth(value - low)
    return value if high is None else high - depth(high - value)
