"""The JAX settings that the commands make and that importing the library must not."""

import contextlib
import gc
import os

import jax

from jmf_jax.io.cache import cache_folder

_CACHE_BYTES = 2**29  # Some hundreds of programs.
_LONGEST_WAIT = 7 * 86_400  # Seconds that a host waits for the first to score and plot.
_MOST_CPU_DEVICES = 4  # More would leave each too little of a batch.


def use_compilation_cache() -> None:
    """JAX_COMPILATION_CACHE_DIR moves it, and JAX_ENABLE_COMPILATION_CACHE=0 turns it off."""
    if jax.config.values["jax_compilation_cache_dir"] is not None or not (
        cache := cache_folder("programs")
    ):
        return
    jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
    jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def collect_garbage_rarely() -> None:
    """Tracing makes millions of objects. Python's default spends a twentieth of a run on them."""
    gc.set_threshold(100_000)


def join_hosts(coordinator: str, processes: int, process_id: int) -> None:
    """Under Slurm or Open MPI, JAX gives a process one GPU. One alone on its host gets them all."""
    tasks, nodes = (os.environ.get(f"SLURM_{name}") for name in ("NTASKS", "STEP_NUM_NODES"))
    alone = os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") == "1" or (tasks and tasks == nodes)
    detection = "deactivate" if alone else None
    jax.distributed.initialize(
        coordinator, processes, process_id, None, detection, shutdown_timeout_seconds=_LONGEST_WAIT
    )


def devices_text() -> str:
    count, kind = jax.device_count(), jax.devices()[0].device_kind
    return "the CPU" if kind == "cpu" else kind if count == 1 else f"{count} x {kind}"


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
