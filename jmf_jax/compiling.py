"""`jax.jit` with the compiler options that suit many small matrices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import take_current_trace

# XLA's CPU backend hands sums and products to a library built for large arrays. Leaving it only
# the products lets the sums fuse with their neighbours, which makes the IMM several times faster.
CPU_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}


@functools.cache
def _options() -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0.0, compiler_options=CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:  # An XLA without this option is slower, not broken.
        return {}
    return CPU_OPTIONS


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
