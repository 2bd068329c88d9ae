"""The JAX settings that the commands make and that importing the library must not."""

import os
from pathlib import Path

import jax


def use_compilation_cache() -> None:
    """JAX_COMPILATION_CACHE_DIR moves it, and JAX_ENABLE_COMPILATION_CACHE=0 turns it off."""
    if jax.config.jax_compilation_cache_dir is not None:
        return
    try:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jmf_jax"
        cache.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # Without a home folder there is just no cache.
        return
    jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
