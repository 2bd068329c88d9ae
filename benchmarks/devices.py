"""Time training and filtering on the GPU and on the same machine's CPU, in under nine minutes.

    python benchmarks/devices.py [--only lorenz imm] [--out devices.json]

It needs only the package's own libraries, and PyTorch for the cases named als. Each case runs in
a process of its own, with no compilation cache.
"""

import argparse
import contextlib
import functools
import io
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import jax
import numpy as np

import jmf_jax as jmf
from benchmarks.timing import compile_times, hardware, race
from jmf_jax._utils.pytree import replace
from jmf_jax.apps.cli.main import main as command
from jmf_jax.apps.cli.runtime import use_all_cores
from jmf_jax.learn.trainer import Trainer
from jmf_jax.learn.training import Training

Result = dict[str, Any]

PLATFORMS = {"gpu": {}, "cpu": {"JAX_PLATFORMS": "cpu", "CUDA_VISIBLE_DEVICES": ""}}
SETTINGS = {"JAX_ENABLE_COMPILATION_CACHE": "0", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


def training(system: str) -> Result:
    """The whole of `train --system`, and its test errors."""
    with tempfile.TemporaryDirectory() as folder, compile_times() as compiling:
        began = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            assert command(["train", "--system", system, "--out", folder]) == 0
        seconds = time.perf_counter() - began
        scores = json.loads(Path(folder, "metrics.json").read_text())["test"]
    errors = {name: row["mse"] for name, row in scores.items()}
    return {"seconds": seconds, "compile": sum(compiling), "mse": errors}


def million_steps() -> Result:
    """The IMM on 20,000 trajectories of 50 rows, which are on the device already."""
    system = jmf.systems.linear()
    data, imm = system.sample(jax.random.key(0), 20_000), jmf.IMM(system.model, system.statistics)
    by_trajectory = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "b"), jax.P("b"))
    ys = jax.device_put(data.observations, by_trajectory)
    ((seconds, compiling),) = race(lambda: jmf.run(imm, ys, system.x0))
    error = np.mean(np.square(np.asarray(jmf.run(imm, ys, system.x0).mean) - data.states))
    return {"seconds": seconds, "compile": compiling, "mse": float(error)}


def update_by_batch() -> Result:
    """The seconds of one update of the default JMFNet on Lorenz, at each batch size."""
    system, found = jmf.systems.lorenz(), {}
    data = jax.device_get(system.sample(jax.random.key(0), 512))
    training = Training(system.model, data, data[:64], 0, "quick", {"batches": 25})
    net, config = jmf.JMFNet.create(system.model, data), training.config("jmfnet")
    part = Trainer(net, training.setup, config).training_set(data)[0]
    for size in (104, 416, 1664):
        given = Trainer(net, training.setup, replace(config, batch_size=size)).arguments(part, 1)
        ((seconds, _),) = race(functools.partial(jmf.fit_sgd, net, **given), rounds=1)
        found[str(size)] = seconds / given["updates"]
    return found


def als_epoch(batch_size: int) -> Result:
    from benchmarks import speed

    return speed.als_epoch(batch_size, rounds=1)


CASES: dict[str, Callable[[], Result]] = {
    "lorenz": functools.partial(training, "lorenz"),
    "lorenz96": functools.partial(training, "lorenz96"),
    "imm": million_steps,
    **{f"als-{size}": functools.partial(als_epoch, size) for size in (16, 128)},
    "batches": update_by_batch,
}


def in_own_process(case: str, platform: str) -> Result:
    environment = os.environ | SETTINGS | PLATFORMS[platform]
    arguments = [sys.executable, __file__, "--here", case]
    done = subprocess.run(arguments, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--out", type=Path, help="a JSON file to write")
    parser.add_argument("--here", choices=[*CASES, "hardware"], help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.here:
        use_all_cores()
        print(json.dumps(CASES.get(args.here, hardware)()))
        return
    results = {"hardware": in_own_process("hardware", "gpu")}
    platforms = ["cpu"] if "cpu" in results["hardware"]["devices"] else list(PLATFORMS)
    print(results["hardware"])
    for case in args.only:
        for platform in platforms:
            results.setdefault(case, {})[platform] = found = in_own_process(case, platform)
            print(f"{case:9}{platform}", json.dumps(found), flush=True)
        if args.out:
            args.out.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
