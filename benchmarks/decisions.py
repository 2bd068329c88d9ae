"""Turn each of `fit`'s decisions off in turn, on recordings held out of the training tables.

    python benchmarks/decisions.py DATA [--tasks flights valve] [--changes default augment=off]

A change is a hyperparameter or a module's constant, with a value. Join several with commas.
`fold=0` or `fold=2` holds out other recordings.
"""

import argparse
import ast
import contextlib
import functools
import itertools
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import jmf_jax as jmf
from benchmarks import cell, real, tanks
from jmf_jax.inference.scores import score_filter
from jmf_jax.learn.recipe import train as train_filter
from jmf_jax.learn.training import Training


class Task(NamedTuple):
    model: jmf.Model
    data: jmf.Trajectories
    score: Callable[[jmf.Filter], dict[str, float | None]]
    use_modes: bool = False
    hyperparameters: tuple[tuple[str, int], ...] = ()


def split(path: Path, fold: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every third recording is held out, from the one with the index `fold`."""
    table = pd.read_csv(path)
    held = table["trajectory"].isin(table["trajectory"].unique()[fold::3])
    return table[~held], table[held]


def tracking(fold: int, folder: Path, model_file: Path, dropped: tuple[str, ...] = ()) -> Task:
    model, (train, held) = jmf.read_model(model_file), split(folder / "train.csv", fold)

    def score(filter: jmf.Filter) -> dict[str, float | None]:
        found = [real.errors_of(filter, rows) for _, rows in held.groupby("trajectory")]
        errors = np.concatenate([each[1] for each in found])
        sizes = {"mse": np.nanmean(errors**2), "mae": np.nanmean(np.abs(errors))}
        return {**sizes, "coverage": real.mean_coverage(found)}

    return Task(model, real.recordings(train.drop(columns=list(dropped)), model), score)


def simulated(name: str) -> Task:
    system = getattr(jmf.systems, name)()
    count = 2048 * 100 // max(system.length, 100)
    train, held = (system.sample(jax.random.key(k), n) for k, n in ((0, count), (1, count // 4)))
    imm = score_filter(jmf.IMM(system.model, system.statistics), held)["mse"]
    return Task(system.model, train, lambda f: {"over imm": score_filter(f, held)["mse"] / imm})


@functools.cache
def task_named(data: Path, name: str, fold: int) -> Task:
    files = {
        "flights": (data / "flights", data / "flights/aircraft.toml"),
        "uwb": (data / "uwb", real.MODELS / "uwb_fixes.toml"),
        "uwb-plain": (data / "uwb", data / "uwb/robot.toml"),
        "nclt": (data / "nclt", real.MODELS / "nclt.toml"),
        "nclt-unlabelled": (data / "nclt", real.MODELS / "nclt.toml", ("x", "y", "heading")),
    }
    if name in files:
        return tracking(fold, *files[name])
    if name == "valve":
        model = jmf.read_model(real.MODELS / "valve.toml")
        train, held = split(data / "valve/train.csv", fold)
        return Task(
            model, real.recordings(train, model), functools.partial(real.rows_right, held), True
        )
    if name == "battery":
        train, held = split(data / "battery/train.csv", fold)
        model = cell.model(data / "battery/ocv.csv")
        return Task(model, cell.cycles(train), functools.partial(cell.scores, held))
    if name == "tanks":  # There is one record, so the score is a free run over its last rows too.
        table = pd.read_csv(data / "tanks/train.csv")
        score = functools.partial(tanks.scores, table)
        return Task(tanks.model(), tanks.recording(table), score, False, (("horizon", 50),))
    return simulated(name)


def parsed(change: str) -> dict[str, object]:
    found: dict[str, object] = {}
    for name, _, value in (each.partition("=") for each in change.split(",") if "=" in each):
        found[name] = value if value.isalpha() else ast.literal_eval(value.replace(";", ","))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument(
        "--tasks", nargs="+", default=["flights", "uwb", "nclt", "valve", "battery", "patrol"]
    )
    parser.add_argument("--filters", nargs="+", default=["fitted-imm", "neural-imm"])
    parser.add_argument("--changes", nargs="+", default=["default"])
    parser.add_argument("--history", action="store_true", help="also print each epoch's loss")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name, change in itertools.product(args.tasks, args.changes):
        tuning = parsed(change)
        task = task_named(args.data, name, tuning.pop("fold", 1))
        with contextlib.ExitStack() as patches:
            for constant in [key for key in tuning if "." in key]:
                patches.enter_context(mock.patch(f"jmf_jax.{constant}", tuning.pop(constant)))
            seed, tuning = tuning.pop("seed", 0), dict(task.hyperparameters) | tuning
            training = Training(
                task.model, task.data, None, seed, "quick", {}, use_modes=task.use_modes
            )
            for key in args.filters:
                # A change such as neural-imm:epochs=3 concerns that filter alone.
                own = {
                    n.split(":")[-1]: v for n, v in tuning.items() if n.split(":")[0] in (n, key)
                }
                training.hyperparameters, began = own, time.perf_counter()
                result = train_filter(key, training)
                scores = " ".join(f"{n} {v:.4g}" for n, v in task.score(result.filter).items() if v)
                print(
                    f"{name} {key} {change}: {scores} ({time.perf_counter() - began:.0f} s)",
                    flush=True,
                )
                if args.history:
                    print(
                        "   ",
                        *(f"{e['validation']:.4g}" for e in result.history),
                        result.choices,
                        result.verdict or "",
                    )


if __name__ == "__main__":
    main()
