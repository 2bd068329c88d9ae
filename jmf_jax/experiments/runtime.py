"""The JAX settings that the commands make and that importing the library must not."""

import contextlib
import os
from pathlib import Path

import jax

_MOST_CPU_DEVICES = 4  # More would leave each too little of a batch.


def use_compilation_cache() -> None:
    """JAX_COMPILATION_CACHE_DIR moves it, and JAX_ENABLE_COMPILATION_CACHE=0 turns it off."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jmf_jax"
        cache.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # Without a home folder there is just no cache.
        return
    jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def use_all_cores() -> None:
    """One CPU device a core: splitting a batch is much faster than splitting each small operation.

    JAX_NUM_CPU_DEVICES overrides it.
    """
    chosen = jax.config.values["jax_num_cpu_devices"] != -1 or "device_count" in os.environ.get(
        "XLA_FLAGS", ""
    )
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if not chosen:
        with contextlib.suppress(RuntimeError):  # Too late in a process that has used JAX.
            jax.config.update("jax_num_cpu_devices", min(cores or 1, _MOST_CPU_DEVICES))
