"""`jax.jit` with the compiler options that suit many small matrices."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import take_current_trace

CPU_OPTIONS = {
    # XLA hands sums and products to a library built for large arrays. Leaving it only the products
    # lets the sums fuse with their neighbours, which makes the IMM several times faster.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # The older code generator, where XLA still has it, compiles hundreds of tiny loops sooner.
    "xla_cpu_use_fusion_emitters": False,
    # Higher levels take half as long again to compile, and run no faster.
    "xla_backend_optimization_level": 1,
}


@functools.cache
def _options() -> dict[str, Any]:
    """An XLA without one of the options is slower, not broken."""
    supported: dict[str, Any] = {}
    for name, value in CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0.0, compiler_options={name: value}).lower().compile()
            supported[name] = value
    return supported


def inside_transformation() -> bool:
    """Whether a caller's `jit`, `vmap`, `scan` or `grad` is tracing us."""
    with take_current_trace() as trace:
        return type(trace).__name__ != "EvalTrace"


def tuned_jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """JAX accepts options only on the outermost `jit`, so inside another this is a plain one."""
    nested = jax.jit(function, **settings)
    outermost = functools.cache(lambda: jax.jit(function, compiler_options=_options(), **settings))

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return (nested if inside_transformation() else outermost())(*arguments, **keywords)

    return call
