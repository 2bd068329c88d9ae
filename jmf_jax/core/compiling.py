"""`jax.jit` with the compiler options that suit many small matrices."""

import contextlib
import functools
import gc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import take_current_trace
from jaxtyping import Array, PyTree

from jmf_jax.core.pytree import T

# XLA hands sums and products to a library built for large arrays. Leaving it only the products lets
# the sums fuse with their neighbours, which makes the IMM several times faster.
_FAST_RUN = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
# These nearly halve the compile time. They cost a tenth of the speed of large batches of GRUs.
_FAST_COMPILE = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


@functools.cache
def _cpu_options(long_running: bool) -> dict[str, object]:
    """The options that this version of XLA accepts. They change only the speed."""
    wanted: dict[str, object] = {**_FAST_RUN, **({} if long_running else _FAST_COMPILE)}
    supported = {}
    for name, value in wanted.items() if jax.default_backend() == "cpu" else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0.0, compiler_options={name: value}).lower().compile()
            supported[name] = value
    return supported


def make_room_for_programs() -> None:
    """Drop JAX's compiled programs before Linux runs out of memory maps, which crashes XLA.

    A training adds some 2,000 maps, of the 65,530 that a process usually may have.
    """
    with contextlib.suppress(OSError):  # Other systems have no such limit.
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > most // 2:
            jax.clear_caches()
            gc.collect()


def inside_transformation() -> bool:
    """Whether a caller's `jit`, `vmap`, `scan` or `grad` is tracing us."""
    with take_current_trace() as trace:
        return type(trace).__name__ != "EvalTrace"


def tuned_jit(
    function: Callable[..., T], long_running: bool = False, **settings: Any
) -> Callable[..., T]:
    """JAX accepts options only on the outermost `jit`, so inside another this is a plain one."""
    nested = jax.jit(function, **settings)
    outermost = functools.cache(
        lambda: jax.jit(function, compiler_options=_cpu_options(long_running), **settings)
    )

    @functools.wraps(function)
    def call(*arguments: PyTree, **keywords: PyTree) -> T:
        return (nested if inside_transformation() else outermost())(*arguments, **keywords)

    return call


def over_rows(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Jit `function(shared, *arrays)` over [trajectory, time] and return float64 NumPy arrays."""

    def mapped(shared: PyTree, *arrays: Array | None) -> PyTree:
        return jax.vmap(jax.vmap(lambda *row: function(shared, *row)))(*arrays)

    compiled = tuned_jit(mapped)
    return lambda *args: jax.tree.map(lambda a: np.asarray(a, float), compiled(*args))
