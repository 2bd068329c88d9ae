"""How time, compile time and memory grow with length, batch, modes and state dimension.

python benchmarks/scaling.py [--out scaling.json]
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))


import jmf_jax as jmf
from benchmarks.timing import hardware, race
from jmf_jax.apps.cli.main import main as command
from jmf_jax.learn.recipe import trainer_of
from jmf_jax.learn.segments import TrainingSet
from jmf_jax.learn.training import Training
from jmf_jax.model.statistics import sticky
from jmf_jax.systems.system import System, isotropic

USUAL = {"length": 50, "batch": 16, "modes": 2, "states": 4}
CHANGES = [{}, {"length": 500}, {"batch": 160}, {"modes": 20}, {"states": 40}]


def rotating(modes: int, states: int, length: int) -> System:
    """Each mode turns the state its own way, and half of the state is observed."""
    rng = np.random.default_rng(0)
    turns = 0.95 * np.linalg.qr(rng.normal(size=(modes, states, states)))[0]
    model = jmf.Model([jmf.Mode.linear(F, np.eye(states)[::2]) for F in turns])
    statistics = isotropic(model, 1.0, 1.0, sticky(modes, 0.9), None)
    return System(model, statistics, jax.numpy.zeros(states), length)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def grown(length: int, batch: int, modes: int, states: int) -> dict[str, Any]:
    system = rotating(modes, states, length)
    data = system.sample(jax.random.key(0), batch)
    tuning = {"batch_size": batch, "segment": 0, "batches": 3, "rehearsal": 0}
    training = Training(system.model, data, data, 0, "quick", tuning)
    trainer = trainer_of("jmfnet", training)
    net, imm = trainer.filter, jmf.IMM(system.model, system.statistics)
    arguments = trainer.arguments(TrainingSet(data), epochs=1)
    works = {
        "imm": lambda: jmf.run(imm, data.observations, data.x0),
        "jmfnet": lambda: jmf.run(net, data.observations, data.x0),
        "training": lambda: jmf.fit_sgd(net, **arguments),
    }
    times = race(*works.values(), rounds=3, least=0.1)
    result: dict[str, Any] = {name: {"run": t, "compile": c} for name, (t, c) in zip(works, times)}
    return {**result, "peak_mb": peak_megabytes()}


def million_steps() -> dict[str, Any]:
    system = rotating(2, 4, 50)
    imm, ys = jmf.IMM(system.model, system.statistics), np.zeros((10**6, 2), np.float32)
    jmf.run(imm, ys[:100], system.x0)
    before = peak_megabytes()
    output = sum(leaf.nbytes for leaf in jmf.run(imm, ys, system.x0))
    return {"output_mb": output / 2**20, "added_mb": peak_megabytes() - before}


def ragged() -> dict[str, Any]:
    """`jmf estimate` on one recording of 20,000 rows and 1,200 of 30."""
    system, lengths = jmf.systems.linear(), [20_000, *[30] * 1200]
    times = np.concatenate([np.arange(length) for length in lengths])
    table = pd.DataFrame({"trajectory": np.repeat(range(len(lengths)), lengths), "time": times})
    with tempfile.TemporaryDirectory() as folder:
        table.assign(**dict.fromkeys(system.model.observations, times)).to_csv(f"{folder}/t.csv")
        jmf.save(jmf.IMM(system.model, system.statistics), f"{folder}/imm")
        assert not command(
            f"estimate {folder}/imm {folder}/t.csv --x0 0,1,0,1 --out {folder}/o.csv".split()
        )
    return {"peak_mb": peak_megabytes()}


CASES = {
    **{
        ", ".join(f"{k} {v}" for k, v in change.items()) or "usual": lambda c=change: grown(
            **USUAL | c
        )
        for change in CHANGES
    },
    "million steps": million_steps,
    "ragged": ragged,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--case", choices=CASES, help="run one case, in this process")
    parser.add_argument("--out", type=Path, help="write the results to this JSON file")
    args = parser.parse_args()
    if args.case:
        print(json.dumps(CASES[args.case]()))
        return
    results = {}
    for case in CASES:  # A process each, so that peak memory is the case's own.
        command = [sys.executable, __file__, "--case", case]
        results[case] = json.loads(
            subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
        )
        print(case, results[case], flush=True)
    if args.out:
        args.out.write_text(json.dumps({"hardware": hardware(), **results}, indent=1) + "\n")


if __name__ == "__main__":
    main()
