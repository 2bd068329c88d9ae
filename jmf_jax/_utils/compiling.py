"""`jax.jit` with the compiler options that suit many small matrices."""

import contextlib
import functools
import gc
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, PyTree

from jmf_jax._utils.pytree import T

_CPU_OPTIONS = {
    # XLA hands sums and products to a library built for large arrays. Leaving it only the products
    # lets the sums fuse with their neighbours, which makes the IMM several times faster.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # These nearly halve the compile time. They cost a tenth of the speed of large batches of GRUs.
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}
_GPU_OPTIONS = {
    # On an H100, XLA spends minutes on fusing a gradient around a softmax of a few modes.
    "xla_disable_hlo_passes": "triton-softmax-rewriter",
    # Trying out kernels takes longer than small matrices can pay back. cuBLAS needs no trials.
    "xla_gpu_autotune_level": 0,
    "xla_gpu_enable_triton_gemm": False,
    # One small kernel leaves most of a GPU idle, so those that are independent run side by side.
    "xla_gpu_command_buffer_scheduling_mode": "CONCURRENT",
}

# For each `tuned_jit`: its program inside a transformation, and outside one.
_PROGRAMS: weakref.WeakKeyDictionary[object, dict[bool, Callable[..., Any]]] = (
    weakref.WeakKeyDictionary()
)


@functools.cache
def _options() -> dict[str, object]:
    """The options that this version of XLA accepts. They change only the speed."""
    supported, wanted = {}, {"cpu": _CPU_OPTIONS, "gpu": _GPU_OPTIONS}
    for name, value in wanted.get(jax.default_backend(), {}).items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0.0, compiler_options={name: value}).lower().compile()
            supported[name] = value
    return supported


def make_room_for_programs() -> None:
    """Drop this package's compiled programs before Linux runs out of memory maps.

    That would crash XLA. A training adds some 2,000 maps, of the 65,530 that a process usually
    may have. The user's own programs stay.
    """
    with contextlib.suppress(OSError):  # Other systems have no such limit.
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > most // 2:
            _PROGRAMS.clear()
            gc.collect()


def inside_transformation() -> bool:
    """Whether a caller's `jit`, `vmap`, `scan` or `grad` is tracing us."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def tuned_jit(function: Callable[..., T], static_argnums: int | tuple[()] = ()) -> Callable[..., T]:
    """JAX accepts options only on the outermost `jit`, so inside another this is a plain one."""

    def program() -> Any:
        programs, nested = _PROGRAMS.setdefault(call, {}), inside_transformation()
        if nested not in programs:
            # JAX keeps a program for as long as its function lives, so this wraps a new one.
            own = functools.wraps(function)(lambda *a, **k: function(*a, **k))
            options = None if nested else _options()
            programs[nested] = jax.jit(own, static_argnums=static_argnums, compiler_options=options)
        return programs[nested]

    @functools.wraps(function)
    def call(*arguments: PyTree, **keywords: PyTree) -> T:
        return program()(*_unshared(arguments), **keywords)

    vars(call)["lower"] = lambda *arguments: program().lower(*_unshared(arguments))
    return call


@contextlib.contextmanager
def compiling_meanwhile(jitted: Any, *arguments: PyTree) -> Iterator[None]:
    """Compile a later call while the block runs, since XLA mostly leaves the other cores idle.

    If that fails, the call itself raises the error.
    """
    lowered, double = jitted.lower(*arguments), jax.config.read("jax_enable_x64")

    def work() -> None:
        with jax.enable_x64(double):  # It is a thread's own, and part of the program's key.
            lowered.compile()

    with ThreadPoolExecutor(1) as pool:
        pool.submit(work)
        yield


def _unshared(tree: T) -> T:
    """While a float32 program holds a NumPy array, JAX hands the rounded one to all others too."""
    if not jax.config.read("jax_enable_x64"):
        return tree
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)


def over_rows(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Jit `function(shared, *arrays)` over [trajectory, time] and return float64 NumPy arrays."""

    def mapped(shared: PyTree, *arrays: Array | None) -> PyTree:
        return jax.vmap(jax.vmap(lambda *row: function(shared, *row)))(*arrays)

    compiled = tuned_jit(mapped)
    return lambda *args: jax.tree.map(lambda a: np.asarray(a, float), compiled(*args))
