"""Precision follows the user's data, as in NumPy, whatever `jax_enable_x64` says."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jmf_jax._utils.compiling import inside_transformation
from jmf_jax._utils.pytree import T

Method = TypeVar("Method", bound=Callable[..., Any])

_FLOATS = np.dtype(np.float32), np.dtype(np.float64)
_CHOSEN = contextvars.ContextVar("chosen", default=False)


def is_double(*data: PyTree) -> bool:
    """Whether these data ask for float64. Plain numbers do, unless they come with float32 arrays.

    Inside a caller's `jit` or a `precision` block, the choice has been made already.
    """
    if _CHOSEN.get() or inside_transformation():
        return False
    types = [getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(data)]
    floats = {dtype for dtype in types if isinstance(dtype, np.dtype) and dtype.kind == "f"}
    return not floats or np.dtype(np.float64) in floats


@contextlib.contextmanager
def precision(double: bool) -> Iterator[None]:
    """Work in float64 if `double`, and otherwise in JAX's float, whatever arrays come up."""
    token = _CHOSEN.set(True)
    try:
        with jax.enable_x64(True) if double else contextlib.nullcontext():
            yield
    finally:
        _CHOSEN.reset(token)


def follows_precision(method: Method) -> Method:
    """For a filter's `init`, `step` and the like: work in the precision of the arguments."""

    @functools.wraps(method)
    def call(filter: PyTree, *arguments: PyTree, **keywords: PyTree) -> PyTree:
        outermost = not (_CHOSEN.get() or inside_transformation())
        with precision(is_double(arguments, keywords)):
            filter, arguments, keywords = in_working_precision((filter, arguments, keywords))
            result = method(filter, *arguments, **keywords)
        return keep_precision(result) if outermost else result

    return cast(Method, call)


def in_working_precision(tree: T) -> T:
    """With every float32 or float64 array as a JAX array of the float in use."""
    dtype = jax.dtypes.canonicalize_dtype(float)

    def convert(leaf: PyTree) -> PyTree:
        if type(leaf) is np.ndarray and leaf.dtype in _FLOATS:
            return jnp.asarray(leaf.astype(dtype))
        other = isinstance(leaf, jax.Array) and leaf.dtype != dtype and leaf.dtype in _FLOATS
        return leaf.astype(dtype) if other else leaf

    return jax.tree.map(convert, tree)


def keep_precision(tree: T) -> T:
    """Arrays for the caller: JAX arrays, or NumPy ones where JAX would cut them to 32 bits."""

    def convert(leaf: PyTree) -> PyTree:
        if not isinstance(getattr(leaf, "dtype", None), np.dtype):
            return leaf
        if leaf.dtype != jax.dtypes.canonicalize_dtype(leaf.dtype):
            return np.asarray(leaf)
        return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)

    return jax.tree.map(convert, tree)


def as_device_floats(tree: T) -> T:
    """One float type throughout, so that all filters of one form share a compiled program."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    return jax.tree.map(lambda leaf: jax.device_put(np.array(leaf, dtype)), tree)
