"""Time jmf_jax beside filterpy, dynamax, hmmlearn, statsmodels, pandas and PyTorch, in one run.

    pip install ".[peers]"
    python benchmarks/speed.py [--only imm kalman] [--out speed.json]

Each peer must first give our outputs. JAX and PyTorch use a GPU if they find one.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import ctypes
import functools

import jmf_jax as jmf
from benchmarks.timing import hardware, race
from jmf_jax._utils.pytree import replace
from jmf_jax.apps.cli.runtime import use_all_cores
from jmf_jax.learn.recipe import trainer_of
from jmf_jax.learn.segments import TrainingSet
from jmf_jax.learn.trainer import Trainer
from jmf_jax.learn.training import Training

Result = dict[str, Any]

BATCH = 1024
C_LOOP = """#include "tracker.h"
void loop(const float *x0, const float *ys, int count) {
    tracker_state state;
    tracker_estimate out;
    tracker_init(&state, x0);
    for (int t = 0; t < count; t++) tracker_step(&state, ys + 2 * t, 0, &out);
}
"""


def compare(
    ours: Callable[[], Any], peer: Callable[[], Any], share: float = 1.0, rounds: int = 5
) -> Result:
    """`share` is the part of our work that the peer is given."""
    (our_time, compiling), (peer_time, _) = race(ours, peer, rounds=rounds)
    peer_time /= share
    return {
        "ours": our_time,
        "peer": peer_time,
        "ratio": peer_time / our_time,
        "compile": compiling,
    }


def linear_data(count: int) -> tuple[jmf.systems.System, jmf.Trajectories]:
    system = jmf.systems.linear()
    return system, jax.device_get(system.sample(jax.random.key(0), count))


@functools.cache
def paper_data() -> jmf.Trajectories:
    return replace(linear_data(2048)[1], modes=None)


def paper_trainer(batch_size: int) -> Trainer:
    system, data = jmf.systems.linear(), paper_data()
    training = Training(system.model, data, data[:16], 0, "paper", {"batch_size": batch_size})
    return trainer_of("jmfnet", training)


def torch_twin(trainer: Trainer, compiled: bool = False) -> tuple[Any, Any, list[Any]]:
    """Our filter with random weights, its PyTorch copy, and the data as tensors."""
    import torch

    from benchmarks.torch_jmfnet import TorchJMFNet, tensor

    if torch.cuda.is_available():
        torch.set_default_device("cuda")
    rng, data = np.random.default_rng(0), paper_data()
    shaken = jax.tree.map(lambda w: w + rng.normal(0, 0.01, w.shape), trainer.filter.params)
    net = trainer.filter.replace(params=shaken)
    twin = TorchJMFNet(net)
    ys, xs = (tensor(a).transpose(0, 1).contiguous() for a in (data.observations, data.states))
    theirs = twin(ys[:, :8], tensor(data.x0[:8])).detach().cpu().transpose(0, 1)
    np.testing.assert_allclose(
        theirs, jmf.run(net, data.observations[:8], data.x0[:8]).mean, atol=2e-3
    )
    if compiled:
        twin.step = torch.compile(twin.step, dynamic=False)
    return net, twin, [ys, xs, tensor(data.x0)]


def synchronised(work: Callable[[], Any]) -> Callable[[], None]:
    import torch

    def finished() -> None:
        work()
        if torch.cuda.is_available():
            torch.cuda.synchronize()

    return finished


def als_epoch(batch_size: int, compiled: bool = False, rounds: int = 5) -> Result:
    from benchmarks.torch_jmfnet import TorchALS

    trainer = paper_trainer(batch_size)
    net, twin, tensors = torch_twin(trainer, compiled)
    als = TorchALS(twin, trainer.config.learning_rate, trainer.config.clip_norm)
    arguments = trainer.arguments(TrainingSet(paper_data()), epochs=1)
    return compare(
        lambda: jmf.fit_sgd(net, **arguments),
        synchronised(lambda: als.epoch(*tensors, batch_size)),
        rounds=rounds,
    )


def jmfnet_one_trajectory(streamed: bool = True) -> Result:
    import torch

    trainer = paper_trainer(16)
    net, twin, (ys, _, x0) = torch_twin(trainer)
    rows, start = paper_data().observations[0], paper_data().x0[0]
    infer = synchronised(torch.inference_mode()(lambda: twin(ys[:, :1], x0[:1])))
    if not streamed:
        return compare(lambda: jmf.run(net, rows, start), infer)
    return compare(stepping(net, start, rows), infer)


def stepping(filter: jmf.Filter, x0: np.ndarray, ys: np.ndarray) -> Callable[[], None]:
    blank, rows = jmf.Stream(filter, x0), list(ys)
    check = blank.fresh()
    np.testing.assert_allclose(
        [check.step(y).mean for y in rows[:50]], jmf.run(filter, ys[:50], x0).mean, atol=1e-2
    )
    assert blank.backend == "c"

    def work() -> None:
        step = blank.fresh().step
        for y in rows:
            step(y)

    return work


def filterpy_imm(system: jmf.systems.System, ys: np.ndarray) -> np.ndarray:
    from filterpy.kalman import IMMEstimator, KalmanFilter

    Q, R, transition = (np.asarray(a, float) for a in jax.tree.leaves(system.statistics))
    bank = [KalmanFilter(4, 2) for _ in system.model.modes]
    for kf, mode, kf.Q, kf.R in zip(bank, system.model.modes, Q, R):
        kf.F, kf.H, kf.x = (np.array(a, float) for a in (mode.f.A, mode.h.A, system.x0))
        kf.P = np.zeros((4, 4))
    imm, means = IMMEstimator(bank, [1, 0], transition), []
    for y in ys:
        imm.predict()
        imm.update(y)
        means.append(imm.x.copy())
    return np.array(means)


def imm_batch() -> Result:
    """`run` follows the sharding of its observations."""
    system, data = linear_data(BATCH)
    by_trajectory = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "b"), jax.P("b"))
    imm = jmf.IMM(system.model, system.statistics)
    ys = jax.device_put(data.observations, by_trajectory)
    long = np.asarray(system.sample(jax.random.key(1), 1, 500).observations[0], float)
    ours = jmf.run(imm, long[:50], system.x0).mean
    np.testing.assert_allclose(ours, filterpy_imm(system, long[:50]), atol=2e-3)
    share = len(long) / data.lengths.sum()
    return compare(lambda: jmf.run(imm, ys, system.x0), lambda: filterpy_imm(system, long), share)


def imm_step(in_c: bool) -> Result:
    system, _ = linear_data(1)
    imm = jmf.IMM(system.model, system.statistics)
    ys = np.array(system.sample(jax.random.key(1), 1, 500).observations[0])
    if not in_c:
        return compare(stepping(imm, system.x0, ys), lambda: filterpy_imm(system, ys))
    with tempfile.TemporaryDirectory() as folder:
        jmf.export(imm, folder)
        Path(folder, "loop.c").write_text(C_LOOP)
        subprocess.run(
            ["cc", "-O2", "-shared", "-fPIC", "loop.c", "tracker.c", "-lm", "-o", "loop.so"],
            cwd=folder,
            check=True,
        )
        loop = ctypes.CDLL(f"{folder}/loop.so").loop
    pointers = [a.ctypes.data_as(ctypes.c_void_p) for a in (np.array(system.x0), ys)]
    return compare(lambda: loop(*pointers, len(ys)), lambda: filterpy_imm(system, ys))


def kalman_batch(smoothed: bool = False) -> Result:
    from dynamax.linear_gaussian_ssm.inference import (
        lgssm_filter,
        lgssm_smoother,
        make_lgssm_params,
    )

    system, data = linear_data(BATCH)
    mode, Q, R = system.model.modes[0], system.statistics.Q[0], system.statistics.R[0]
    kf, ys = jmf.KalmanFilter(mode, jmf.Statistics(Q, R)), jnp.asarray(data.observations)
    # Dynamax updates before it predicts, so its prior is our first prediction.
    params = make_lgssm_params(mode.f.A @ system.x0, Q, mode.f.A, Q, mode.h.A, R)
    ours, peer = (jmf.smooth, lgssm_smoother) if smoothed else (jmf.run, lgssm_filter)
    theirs = jax.jit(jax.vmap(peer, (None, 0)))
    expected = getattr(theirs(params, ys), "smoothed_means" if smoothed else "filtered_means")
    np.testing.assert_allclose(ours(kf, ys, system.x0).mean, expected, atol=2e-2)
    return compare(lambda: ours(kf, ys, system.x0), lambda: theirs(params, ys))


def switching_series(count: int) -> np.ndarray:
    """Of 200 rows, about levels 0 and 2."""
    rng, shape = np.random.default_rng(0), (count, 200, 1)
    return 2 * (np.cumsum(rng.random(shape) < 0.05, 1) % 2) + rng.normal(size=shape)


@functools.cache
def switching_model() -> jmf.Model:
    modes = [jmf.Mode(None, lambda x, u, p, j=j: p["mean"][j : j + 1]) for j in range(2)]
    return jmf.Model(modes, [], ["y"], parameters={"mean": jmf.Parameter([-0.5, 2.5], 1.0)})


def mle_first_fit() -> Result:
    """One series, with tracing and compiling."""
    data = jmf.Trajectories(switching_series(1))
    jax.clear_caches()
    start = time.perf_counter()
    jmf.fit("mle", switching_model(), data)
    return {"ours": time.perf_counter() - start}


def mle_batch() -> Result:
    """Ours is one fit to all series. statsmodels takes one series, so it fits each by itself."""
    from statsmodels.tsa.api import MarkovRegression

    ys, some = switching_series(1000), 10

    def peer() -> list[float]:
        return [MarkovRegression(y[:, 0], 2, switching_variance=True).fit().llf for y in ys[:some]]

    alone = jmf.fit("mle", switching_model(), jmf.Trajectories(ys[:1]))
    np.testing.assert_allclose(alone.log_likelihood, peer()[0], atol=0.01)
    data = jmf.Trajectories(ys)
    return compare(lambda: jmf.fit("mle", switching_model(), data).aic, peer, some / len(ys))


def viterbi() -> Result:
    from hmmlearn.hmm import GaussianHMM

    ys, transition = switching_series(BATCH), np.array([[0.95, 0.05], [0.05, 0.95]])
    modes = [jmf.Mode(None, lambda x, u, level=level: jnp.array([level])) for level in (0.0, 2.0)]
    ours = jmf.IMM(
        jmf.Model(modes, [], ["y"]), jmf.Statistics(R=1, transition=transition, initial=[0.5, 0.5])
    )
    theirs = GaussianHMM(2)
    theirs.startprob_, theirs.transmat_ = np.full(2, 0.5), transition
    theirs.means_, theirs.covars_ = np.array([[0.0], [2]]), np.ones((2, 1))

    def peer() -> np.ndarray:
        return theirs.predict(ys.reshape(-1, 1), [200] * BATCH)

    found = jmf.segments(ours, ys)
    path = np.repeat(found["mode"] == ours.model.mode_names[1], found["last"] - found["first"] + 1)
    assert np.mean(path == peer()) > 0.9999  # Rounding may break a tie the other way.
    return compare(lambda: len(jmf.segments(ours, ys)), peer)


def reading() -> Result:
    model, rows = jmf.systems.linear().model, np.arange(10**6)
    values = np.random.default_rng(0).normal(size=(len(rows), 6)).round(4)
    table = pd.DataFrame(values, columns=[*model.states, *model.observations])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        table.assign(trajectory=rows // 1000, time=rows % 1000).to_csv(path, index=False)
        return compare(
            lambda: len(jmf.read_trajectories(path, model)), lambda: len(pd.read_csv(path))
        )


CASES: dict[str, Callable[[], Result]] = {
    "als-16": lambda: als_epoch(16),
    "als-16-compiled": lambda: als_epoch(16, compiled=True),
    "als-128": lambda: als_epoch(128),
    "jmfnet": jmfnet_one_trajectory,
    "jmfnet-run": lambda: jmfnet_one_trajectory(streamed=False),
    "imm": imm_batch,
    "imm-step": lambda: imm_step(in_c=False),
    "imm-c": lambda: imm_step(in_c=True),
    "kalman": kalman_batch,
    "smooth": lambda: kalman_batch(smoothed=True),
    "segments": viterbi,
    "mle": mle_batch,
    "mle-first": mle_first_fit,
    "read": reading,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--out", type=Path, help="a JSON file to write or bring up to date")
    args = parser.parse_args()
    use_all_cores()
    kept = json.loads(args.out.read_text()) if args.out and args.out.exists() else {}
    results = {**kept, "hardware": hardware()}
    print("Times are in seconds. ratio is the peer's run time over ours.")
    for name in args.only:
        results[name] = CASES[name]()
        print(
            f"{name:15}",
            *(f"{key} {value:.4g} " for key, value in results[name].items()),
            flush=True,
        )
        if args.out:  # After each case, so that an interrupted run keeps what it has measured.
            args.out.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
