"""`jax.jit` with the compiler options that suit many small matrices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import take_current_trace

# XLA's CPU backend hands each sum to a library built for large arrays. Fusing the sums with their
# neighbours instead makes the IMM about ten times faster.
CPU_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}


# One trajectory's operations are so small that dispatching them costs more than doing them. This
# compiles its whole loop into one function.
ONE_TRAJECTORY = {
    **CPU_OPTIONS,
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_extra_options": (
        "xla_cpu_small_while_loop_byte_threshold=4000000,xla_llvm_dot_tiling_factor=16"
    ),
}


@functools.cache
def _supported(name: str, value: Any) -> bool:
    """An XLA without one of the options is slower, not broken."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: 0.0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def inside_transformation() -> bool:
    """Whether a caller's `jit`, `vmap`, `scan` or `grad` is tracing us."""
    with take_current_trace() as trace:
        return type(trace).__name__ != "EvalTrace"


def tuned_jit(
    function: Callable[..., Any], options: dict[str, Any] = CPU_OPTIONS, **settings: Any
) -> Callable[..., Any]:
    """JAX accepts options only on the outermost `jit`, so inside another this is a plain one."""
    nested = jax.jit(function, **settings)

    @functools.cache
    def outermost() -> Callable[..., Any]:
        usable = {name: value for name, value in options.items() if _supported(name, value)}
        return jax.jit(function, compiler_options=usable, **settings)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return (nested if inside_transformation() else outermost())(*arguments, **keywords)

    return call
