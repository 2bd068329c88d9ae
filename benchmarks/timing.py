"""Time run and compilation apart."""

import contextlib
import platform
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

_COMPILE_EVENTS = ("jaxpr_to_mlir_module_duration", "backend_compile_duration")


@contextlib.contextmanager
def compile_times() -> Iterator[list[float]]:
    """Collect the seconds of every lowering and XLA compilation in the block."""
    seconds: list[float] = []

    def listen(event: str, duration: float, **_: Any) -> None:
        if event.endswith(_COMPILE_EVENTS):
            seconds.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seconds
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def race(
    *works: Callable[[], Any], rounds: int = 5, least: float = 0.3
) -> list[tuple[float, float]]:
    """Each work's median run time and its compile time. Taking turns evens out drift."""
    compiling, times = [], [[] for _ in works]
    for work in works:
        with compile_times() as seconds:
            jax.block_until_ready(work())
        compiling.append(sum(seconds))
    for _ in range(rounds):
        for work, record in zip(works, times):
            time.sleep(0.05)  # The last work's threads spin for a while.
            calls, start = 0, time.perf_counter()
            while not calls or time.perf_counter() - start < least:
                jax.block_until_ready(work())
                calls += 1
            record.append((time.perf_counter() - start) / calls)
    return [(float(np.median(record)), seconds) for record, seconds in zip(times, compiling)]


def hardware() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return {
        "processor": names[0] if names else platform.processor(),
        "cores": len(names) or None,
        "devices": [device.device_kind for device in jax.devices()],
        "python": platform.python_version(),
        "jax": jax.__version__,
    }
