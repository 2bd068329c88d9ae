"""The switching Lorenz-96: JMFNet, trained on 40 states, beside ensembles on 400.

python benchmarks/many_states.py [--sigma 0.01 0.0004]
"""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import jax
import numpy as np

import jmf_jax as jmf
from benchmarks.records import RESULTS, add_record
from benchmarks.timing import race
from jmf_jax.learn.ensemble import tuned_ensemble


def scored(filter: jmf.Filter, data: jmf.Trajectories) -> dict[str, float]:
    found = jmf.score(jmf.run(filter, data.observations, data.x0), data)
    return {
        "rmse": found["mse"] ** 0.5,
        "modes": found["mode_accuracy"],
        "coverage": found["coverage"],
    }


def megabytes(filter: jmf.Filter, ys: np.ndarray, x0: np.ndarray) -> float:
    """What the compiled program holds, with its output."""
    used = jax.jit(jmf.run).lower(filter, ys, x0).compile().memory_analysis()
    return (used.temp_size_in_bytes + used.output_size_in_bytes) / 2**20


def compared(sigma: float) -> dict[str, dict[str, float]]:
    small, large = (jmf.systems.lorenz96(size, sigma=sigma) for size in (40, 400))
    train, validation = (small.sample(jax.random.key(k), n) for k, n in ((0, 256), (1, 16)))
    test = large.sample(jax.random.key(2), 6, 400)
    net = jmf.fit("jmfnet", small.model, train, validation=validation)
    filters = {"jmfnet": net.replace(model=large.model)}
    for members in (20, 40):
        best = tuned_ensemble(
            jmf.EnsembleFilter(small.model, small.statistics, members), validation[:8]
        )
        filters[f"ensemble of {members}"] = jmf.EnsembleFilter(
            large.model, large.statistics, members, best.radius, best.inflation
        )
    ys, x0 = np.asarray(test.observations[0]), large.x0
    # A step costs the same whatever is read, so ten copies of the ring stand in for a larger one.
    larger = net.replace(model=jmf.systems.lorenz96(4000).model), np.tile(ys, 10), np.tile(x0, 10)
    works = [lambda f=f: jmf.run(f, ys, x0) for f in filters.values()]
    *times, (longer, _) = race(*works, lambda: jmf.run(*larger), rounds=3)
    found = {
        name: scored(filter, test) | {"ms": 1e3 * seconds / len(ys)}
        for (name, filter), (seconds, _) in zip(filters.items(), times)
    }
    memory = megabytes(*larger) / megabytes(filters["jmfnet"], ys, x0)
    return found | {"growth": {"time": longer / times[0][0], "memory": memory}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sigma", type=float, nargs="+", default=[0.01, 0.0004])
    for sigma in parser.parse_args().sigma:
        add_record(RESULTS / "many_states.jsonl", f"sigma={sigma}", found := compared(sigma))
        print(sigma, found, flush=True)


if __name__ == "__main__":
    main()
