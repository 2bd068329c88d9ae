"""The user's cache folder, and the programs that are kept in it."""

import contextlib
import functools
import os
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any

import jax
from jaxtyping import PyTree

from jmf_jax.core.compiling import tuned_jit
from jmf_jax.core.pytree import T
from jmf_jax.io.files import replacing


def cache_folder(*parts: str) -> Path | None:
    """None where there is no home folder to write to."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jmf_jax", *parts)
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder


def prune(cache: Path, most_bytes: int) -> None:
    """Remove the entries that have gone unused the longest."""
    with contextlib.suppress(OSError):  # Another process may be at it too.
        files, total = {path: path.stat() for path in cache.glob("*-cache")}, 0
        for path in sorted(files, key=lambda p: -max(files[p].st_atime, files[p].st_mtime)):
            if (total := total + files[path].st_size) > most_bytes:
                path.unlink()


def with_checksum(content: bytes) -> bytes:
    return sha256(content).digest() + content


def read_checked(path: Path) -> bytes | None:
    """What was stored `with_checksum`, or None if it is absent or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    return stored[32:] if sha256(stored[32:]).digest() == stored[:32] else None


def traced_once(function: Callable[..., T]) -> Callable[..., T]:
    """Like `jit`, with the traced program kept beside JAX's cache of compiled ones.

    That cache is looked up only after tracing, which takes longer than cleaning a short log.
    The function may depend only on its arguments and this package, and returns plain tuples.
    """
    plain = tuned_jit(function)

    @functools.cache
    def stored(folder: Path, structure: Any, types: tuple[Any, ...]) -> Callable[..., T]:
        facts = function.__qualname__, jax.__version__, jax.default_backend(), structure, types
        sources = b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py"))))
        path = folder / f"traced-{sha256(str(facts).encode() + sources).hexdigest()}-cache"
        if (program := read_checked(path)) is None:
            flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
            program = bytes(jax.export.export(flat)(*types).serialize())
            with contextlib.suppress(OSError), replacing(path, "wb") as file:
                file.write(with_checksum(program))
        return tuned_jit(jax.export.deserialize(bytearray(program)).call)

    def call(*arguments: PyTree) -> T:
        folder = jax.config.values["jax_compilation_cache_dir"]
        if not (folder and jax.config.values["jax_enable_compilation_cache"]) or "://" in folder:
            return plain(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        types = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        return stored(Path(folder), structure, types)(*leaves)

    return call
