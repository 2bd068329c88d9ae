import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import pytest
from filelock import FileLock
from helpers import RUN, TINY

import jmf_jax as jmf
from jmf_jax._utils.compiling import (
    _CPU_OPTIONS,
    _GPU_OPTIONS,
    _PROGRAMS,
    _options,
    make_room_for_programs,
)
from jmf_jax.learn.recipe import train
from jmf_jax.learn.training import Training

# Most of a test's time is compilation, so all tests and the processes they start share a cache.
os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", str(Path(tempfile.gettempdir(), "jmf-test-cache"))
)
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "1")
# Otherwise the first process claims most of a GPU, and leaves too little for the others.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
jax.config.update("jax_num_cpu_devices", 1)
jax.config.update("jax_numpy_rank_promotion", "raise")

# The tests' programs run for far less time than they take to compile, so LLVM does not optimise
# them. The commands and notebooks that run in other processes keep the package's own options.
_CPU_OPTIONS["xla_backend_optimization_level"] = 0
# The same for the tests' own `jit` and eager operations. XLA aborts on a flag that it does not
# know, and reads the flags only once, so another process finds those that it accepts.
if "XLA_FLAGS" not in os.environ:
    asking = "from jmf_jax._utils.compiling import _options; print(*_options())"
    accepted = subprocess.check_output([sys.executable, "-c", asking], text=True).split()
    wanted = _CPU_OPTIONS | _GPU_OPTIONS
    os.environ["XLA_FLAGS"] = " ".join(f"--{name}={wanted[name]}" for name in accepted)

# Workers that each keep to one core run far faster than ones whose XLA threads compete.
if hasattr(os, "sched_setaffinity") and (worker := os.environ.get("PYTEST_XDIST_WORKER")):
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})


@pytest.fixture(autouse=True)
def room_for_programs():
    """A worker compiles more programs than one process can hold."""
    make_room_for_programs()
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:  # The tests' own programs.
        jax.clear_caches()


@pytest.fixture
def optimised(monkeypatch):
    """The package's own compiler options, for a test that runs for longer than it compiles."""
    monkeypatch.setitem(_CPU_OPTIONS, "xla_backend_optimization_level", 1)
    _options.cache_clear(), _PROGRAMS.clear()
    yield
    _options.cache_clear(), _PROGRAMS.clear()


@pytest.fixture(scope="session")
def data_dir():
    if "JMF_DATA_DIR" not in os.environ:
        pytest.skip("set JMF_DATA_DIR to the folder that holds uwb/ and metr-la/")
    return Path(os.environ["JMF_DATA_DIR"]).resolve()


@pytest.fixture(scope="session")
def linear():
    return jmf.systems.linear()


@pytest.fixture(scope="session")
def tracks(linear):
    return jax.device_get(linear.sample(jax.random.key(7), 64))


@pytest.fixture(scope="session")
def stored():
    """Loads a trained filter from the format-1 run, which was trained on `linear`."""
    return lambda name: jmf.load(RUN, name=name)


@pytest.fixture(scope="session")
def learned(linear, tmp_path_factory):
    """Gives one of FITTED as today's `fit` makes it on `linear`. Workers share what they train."""
    shared = tmp_path_factory.getbasetemp()
    shared = shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared
    data = linear.sample(jax.random.key(0), 128)

    @functools.cache
    def training(gain):
        return Training(linear.model, data, None, 0, "quick", {**TINY, "gain": gain or "auto"})

    def get(kind):
        (name, _, gain), folder = kind.partition("/"), shared / kind.replace("/", "-")
        with FileLock(f"{folder}.lock"):
            if not folder.exists():
                jmf.save(train(name, training(gain)).filter, folder)
        return jmf.load(folder)

    return functools.cache(get)
