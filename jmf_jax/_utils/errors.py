"""The errors that the commands print as a short message instead of a traceback."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator

import jax

_SHARED_GPU = (
    " JAX claims 75% of a GPU as it starts, so if another program or notebook uses this one, close "
    "that or set XLA_PYTHON_CLIENT_PREALLOCATE=false in both. JAX_PLATFORMS=cpu avoids the GPU."
)


class InputError(ValueError):
    """A model, file or argument cannot be used. The message names the cause and the fix."""


class DivergenceError(RuntimeError):
    """Training or filtering left the range of finite numbers."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a mistyped name, with the nearest valid one."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = f"Choose from: {', '.join(choices)}." if choices else "None is declared."
    return InputError(f"Unknown {kind} {name!r}.{hint} {listed}")


def flag(name: str) -> str:
    """A keyword as the commands spell it."""
    return "--" + name.replace("_", "-")


@contextlib.contextmanager
def out_of_memory_as(fix: str) -> Iterator[None]:
    """Turn a device's report that it is out of memory into a `MemoryError` that names the fix."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        shared = _SHARED_GPU * (jax.default_backend() != "cpu")
        raise MemoryError(f"The device ran out of memory. {fix}{shared}") from error
