"""`Model.switching_linear` beside dynamax's autoregressive HMM and hmmlearn, in one run.

    python benchmarks/no_equations.py DATA BASIC_MOTIONS

DATA holds valve/. BASIC_MOTIONS holds BasicMotions_TRAIN.ts and BasicMotions_TEST.ts, from the UEA
archive or the sktime wheel. Each peer keeps the best of five starts on the training data.
"""

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import jax
import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import jmf_jax as jmf
from benchmarks.records import RESULTS, add_record

_STARTS, _ITERATIONS = 5, 50
# Gives each test recording's log likelihood after its first row, and its likeliest modes.
Scorer = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Signals(NamedTuple):
    train: np.ndarray
    test: np.ndarray
    labels: np.ndarray


def basic_motions(folder: Path) -> Signals:
    """The accelerometer's three channels, with the clips shuffled and joined in fives."""

    def joined(part: str) -> tuple[np.ndarray, np.ndarray]:
        lines = (folder / f"BasicMotions_{part}.ts").read_text().partition("@data")[2].split()
        clips = [line.split(":") for line in np.random.default_rng(0).permutation(lines)]
        ys = np.array([[channel.split(",") for channel in clip[:3]] for clip in clips], np.float32)
        labels = pd.factorize(np.array([clip[-1] for clip in clips]))[0].repeat(ys.shape[2])
        return ys.swapaxes(1, 2).reshape(8, -1, 3), labels

    return Signals(joined("TRAIN")[0], *joined("TEST"))


def valve(folder: Path) -> Signals:
    """The flow, the pressure and the current, with the runs cut to the shortest."""

    def runs(part: str) -> tuple[np.ndarray, np.ndarray]:
        groups = pd.read_csv(folder / f"{part}.csv").groupby("trajectory")
        rows = groups.head(groups.size().min())
        ys = rows[["flow", "pressure", "current"]].to_numpy(np.float32)
        return ys.reshape(len(groups), -1, 3), pd.factorize(rows["mode"])[0]

    return Signals(runs("train")[0], *runs("test"))


def ours(train: np.ndarray, modes: int, **shape: int) -> Scorer:
    model = jmf.Model.switching_linear(["a", "b", "c"], modes, **shape)
    fitted = jmf.fit("auto", model, jmf.Trajectories(train))

    def score(ys: np.ndarray) -> tuple[float, np.ndarray]:
        found = jmf.segments(fitted, ys)
        path = found["mode"].map(model.mode_names.index).repeat(found["last"] - found["first"] + 1)
        return float(jmf.run(fitted, ys).log_likelihood[1:].sum()), path.to_numpy()

    return score


def dynamax(train: np.ndarray, modes: int) -> Scorer:
    """On standardised data, which its priors expect."""
    from dynamax.hidden_markov_model import LinearAutoregressiveHMM

    hmm, mean, scale = LinearAutoregressiveHMM(modes, 3, 1), train.mean((0, 1)), train.std((0, 1))
    standard, tried = (train - mean) / scale, []
    for seed in range(_STARTS):
        first = hmm.initialize(jax.random.key(seed), "kmeans", emissions=standard)
        tried.append(hmm.fit_em(*first, standard[:, 1:], standard[:, :-1], _ITERATIONS, False))
    params = max(tried, key=lambda found: np.nan_to_num(found[1][-1], nan=-np.inf))[0]

    def score(ys: np.ndarray) -> tuple[float, np.ndarray]:
        rows = params, (ys[1:] - mean) / scale, (ys[:-1] - mean) / scale
        path = np.asarray(hmm.most_likely_states(*rows))
        units = (len(ys) - 1) * np.log(scale).sum()
        return float(hmm.marginal_log_prob(*rows) - units), np.append(path[0], path)

    return score


def hmmlearn(train: np.ndarray, modes: int) -> Scorer:
    from hmmlearn.hmm import GaussianHMM

    rows = train.reshape(-1, 3), [train.shape[1]] * len(train)
    tried = (GaussianHMM(modes, "full", n_iter=_ITERATIONS, random_state=n) for n in range(_STARTS))
    hmm = max((each.fit(*rows) for each in tried), key=lambda each: each.score(*rows))
    return lambda ys: (hmm.score(ys) - hmm.score(ys[:1]), hmm.predict(ys))


FITS = {
    "lags": ours,
    "states": lambda train, modes: ours(train, modes, states=4),
    "dynamax": dynamax,
    "hmmlearn": hmmlearn,
}


def measured(fit: Callable[..., Scorer], signals: Signals) -> dict[str, float]:
    """The modes are matched to the labels in the way that gets most rows right."""
    began, labels = time.perf_counter(), signals.labels
    score = fit(signals.train, labels.max() + 1)
    seconds, (values, paths) = time.perf_counter() - began, zip(*map(score, signals.test))
    counts = pd.crosstab(np.concatenate(paths), labels).to_numpy()
    return {
        "log_likelihood": sum(values) / (len(labels) - len(values)),
        "right": counts[linear_sum_assignment(-counts)].sum() / len(labels),
        "seconds": seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("basic_motions", type=Path)
    args = parser.parse_args()
    for name, signals in {
        "BasicMotions": basic_motions(args.basic_motions),
        "valve": valve(args.data / "valve"),
    }.items():
        found = {fit: measured(FITS[fit], signals) for fit in FITS}
        add_record(RESULTS / "no_equations.jsonl", name, found)
        print(name, found, flush=True)


if __name__ == "__main__":
    main()
