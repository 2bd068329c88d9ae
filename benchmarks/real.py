"""Real recordings that the filters never saw, from a model file and the defaults alone.

    python benchmarks/real.py DATA [flights nclt ...] [--seeds 0 1 2]

DATA holds battery/, flights/, nclt/, tanks/, uwb/ and valve/. Finished runs are kept, so it
resumes, and processes may share the work.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import functools
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jmf_jax as jmf
from benchmarks import cell, tanks
from benchmarks.records import RESULTS, add_record, claimed, read_records
from benchmarks.uwb_data import Drive, folds, other_rmses, read_drives
from jmf_jax.apps.cli.runtime import use_compilation_cache
from jmf_jax.learn.recipe import train as train_filter
from jmf_jax.learn.training import Training

MODELS = Path(__file__).resolve().parent / "models"
CHI2_95 = 5.991  # The 95% region of a position in the plane.
_WILD = 5000.0  # How far off one reading in a hundred is put, in metres.

Result = dict[str, Any]


class Task(NamedTuple):
    model: Callable[[], jmf.Model]
    table: pd.DataFrame  # To train on.
    score: Callable[[jmf.Filter], Result]
    use_modes: bool = False
    read: Callable[[pd.DataFrame], jmf.Trajectories] | None = None
    hyperparameters: tuple[tuple[str, int], ...] = ()
    seeds: int = 1


def recordings(table: pd.DataFrame, model: jmf.Model) -> jmf.Trajectories:
    with warnings.catch_warnings(action="ignore"):
        return jmf.read_trajectories(table, model)


def trained(task: Task, seed: int) -> Result:
    """The scores of `auto`, of each of its candidates, and of JMFNet."""
    model = task.model()
    data = task.read(task.table) if task.read else recordings(task.table, model)
    training = Training(
        model, data, None, seed, "quick", dict(task.hyperparameters), use_modes=task.use_modes
    )
    names = ["auto", *training.candidates(), *["jmfnet"] * training.setup.has_states]
    results = {name: train_filter(name, training) for name in names}
    return {
        name: {**task.score(result.filter), "choices": result.choices, "verdict": result.verdict}
        for name, result in results.items()
    }


def errors_of(
    filter: jmf.Filter, table: pd.DataFrame, from_truth: bool = False
) -> tuple[np.ndarray, np.ndarray, float | None]:
    """One recording's positions, its errors, and the share of them in the 95% region.

    The region is the position's or, where that has no truth, the velocity's.
    """
    states, data = list(filter.model.states), recordings(table, filter.model)
    x0 = np.nan_to_num(data.states[0, 0]) if from_truth else None
    estimate = jmf.run(filter, data.observations[0], x0, inputs=data.inputs[0])
    errors, position = np.asarray(estimate.mean) - data.states[0], [states.index(n) for n in "xy"]
    if estimate.cov is None:
        return np.asarray(estimate.mean)[:, position], errors, None
    plane = (
        position
        if np.isfinite(errors[:, position]).any()
        else [states.index(n) for n in ("vx", "vy")]
    )
    known = errors[:, plane][usable := np.isfinite(errors[:, plane]).all(1)]
    cov = np.asarray(estimate.cov)[usable][:, plane][:, :, plane]
    nees = np.einsum("ti,tij,tj->t", known, np.linalg.inv(cov), known)
    return np.asarray(estimate.mean)[:, position], errors, float(np.mean(nees < CHI2_95))


def mean_coverage(found: Iterable[tuple[Any, ...]]) -> float | None:
    shares = [share for *_, share in found]
    return None if None in shares else float(np.mean(shares))


def mse(test: pd.DataFrame, filter: jmf.Filter) -> Result:
    """Also on the same recordings, turned by one radian and moved by 30 times their extent."""
    moved, turn = test.copy(), np.array([[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]])
    for pair in (["x", "y"], ["meas_x", "meas_y"], ["vx", "vy"]):
        moved[pair] = test[pair].to_numpy() @ turn + 30 * test["meas_x"].std() * (pair[0] != "vx")
    found, turned = (
        [errors_of(filter, d) for _, d in t.groupby("trajectory")] for t in (test, moved)
    )
    plain, other = (
        float(np.nanmean(np.concatenate([e for _, e, _ in f]) ** 2)) for f in (found, turned)
    )
    wild = test.copy()
    wild.loc[np.random.default_rng(0).random(len(test)) < 0.01, "meas_x"] += _WILD
    errors = np.concatenate([errors_of(filter, d)[1] for _, d in wild.groupby("trajectory")])
    return {
        "mse": plain,
        "turned": other,
        "wild": float(np.nanmean(errors**2)),
        "coverage": mean_coverage(found),
    }


def nclt_rmse(test: pd.DataFrame, filter: jmf.Filter) -> Result:
    """The published score: each drive's RMSE over both axes, from the true start."""
    found = {d: errors_of(filter, rows, True) for d, rows in test.groupby("trajectory")}
    rmse = {d: float(np.sqrt(np.nanmean(errors**2))) for d, (_, errors, _) in found.items()}
    return {"rmse": rmse, "coverage": mean_coverage(found.values())}


def ranges_rmse(held: list[Drive], filter: jmf.Filter) -> Result:
    """The authors' score: the 2-D RMSE on their window of each drive."""
    found = [errors_of(filter, drive.table()) for drive in held]
    rmse = {d.name: d.rmse(d.times, means) for d, (means, *_) in zip(held, found)}
    return {"rmse": rmse, "coverage": mean_coverage(found)}


def rows_right(test: pd.DataFrame, filter: jmf.Filter) -> Result:
    """The share of labelled rows that are right, as a mean over the runs."""
    causal, whole = [], []
    for _, rows in test.groupby("trajectory"):
        data, names = recordings(rows, filter.model), filter.model.mode_names
        ys, truth = data.observations[0], data.modes[0]
        found = jmf.segments(filter, ys)
        path = np.repeat(
            [names.index(m) for m in found["mode"]], found["last"] - found["first"] + 1
        )
        for shares, modes in (
            (causal, np.argmax(jmf.run(filter, ys).mode_probs, 1)),
            (whole, path),
        ):
            shares.append(np.mean((modes == truth)[truth >= 0]))
    return {"causal": float(np.mean(causal)), "segments": float(np.mean(whole))}


def unlabelled(task: Task) -> Task:
    truth = ["x", "vx", "y", "vy", "heading"]
    return task._replace(table=task.table.drop(columns=truth, errors="ignore"), seeds=3)


def all_tasks(data: Path, drives: list[Drive]) -> dict[str, Task]:
    def tables(
        name: str, score: Callable[..., Result]
    ) -> tuple[pd.DataFrame, Callable[..., Result]]:
        train, test = (pd.read_csv(data / name / f"{part}.csv") for part in ("train", "test"))
        return train, functools.partial(score, test)

    def file(path: Path) -> Callable[[], jmf.Model]:
        return functools.partial(jmf.read_model, path)

    nclt = Task(file(MODELS / "nclt.toml"), *tables("nclt", nclt_rmse))
    valve = Task(file(MODELS / "valve.toml"), *tables("valve", rows_right))
    flights = Task(file(data / "flights/aircraft.toml"), *tables("flights", mse), seeds=3)
    fixes = Task(file(MODELS / "uwb_fixes.toml"), *tables("uwb", mse))
    battery = functools.partial(cell.model, data / "battery/ocv.csv")
    tasks = {
        "flights": flights,
        "flights-unlabelled": unlabelled(flights),
        "battery": Task(battery, *tables("battery", cell.scores), read=cell.cycles, seeds=3),
        "tanks": Task(
            tanks.model,
            *tables("tanks", tanks.scores),
            False,
            tanks.recording,
            (("horizon", 50),),
            3,
        ),
        "nclt": nclt,
        "nclt-unlabelled": unlabelled(nclt),
        "uwb-fixes": fixes,
        "uwb-unlabelled": unlabelled(fixes._replace(model=file(data / "uwb/robot.toml"))),
        "valve": valve,
        "valve-labelled": valve._replace(use_modes=True),
    }
    for fold, held in folds(drives).items():
        rest = pd.concat(d.table() for d in drives if d.name not in {each.name for each in held})
        tasks[f"uwb-ranges/{fold}"] = Task(
            file(MODELS / "uwb_ranges.toml"), rest, functools.partial(ranges_rmse, held)
        )
    return tasks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("tasks", nargs="*", help="default: all")
    parser.add_argument("--seeds", type=int, nargs="+", help="default: the task's own")
    parser.add_argument("--out", type=Path, default=RESULTS / "real.jsonl")
    args = parser.parse_args()
    drives = read_drives(args.data / "uwb" / "upstream")
    tasks = all_tasks(args.data, drives)
    add_record(args.out, "uwb-ranges/others", other_rmses(drives))
    for name, peer in (("battery", cell.tuned_ekf), ("tanks", tanks.least_squares)):
        if f"{name}/peer" not in read_records(args.out) and name in (args.tasks or tasks):
            task = tasks[name]
            add_record(
                args.out, f"{name}/peer", {"peer": task.score(peer(task.model(), task.table))}
            )
    asked = [
        key for wanted in args.tasks or tasks for key in tasks if wanted in (key, key.split("/")[0])
    ]
    use_compilation_cache()
    for key in asked:
        for seed in args.seeds or range(tasks[key].seeds):
            with claimed(args.out, name := f"{key}/seed={seed}") as ours:
                if ours and name not in read_records(args.out):
                    add_record(args.out, name, result := trained(tasks[key], seed))
                    print(name, result, flush=True)


if __name__ == "__main__":
    main()
