"""Real recordings that the filters never saw, from a model file and the defaults alone.

    python benchmarks/real.py DATA [flights nclt ...] [--seeds 0 1 2] [--filters auto jmfnet]

DATA holds flights/, nclt/, uwb/ and valve/. Finished runs are kept, so it resumes, and processes
may share the work.
"""

import argparse
import itertools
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
from benchmarks.records import RESULTS, add_record, claimed, read_records
from benchmarks.uwb_data import Drive, folds, other_rmses, read_drives
from jmf_jax.methods.session import Session

MODELS = Path(__file__).resolve().parent / "models"
# What is trained, with the hyperparameters that depart from the defaults.
FILTERS: dict[str, tuple[str, dict[str, Any]]] = {
    "auto": ("auto", {}),
    "mle": ("mle", {}),
    "jmfnet": ("jmfnet", {}),
    "jmfnet, weighted": ("jmfnet", {"gain": "weighted"}),
}
CHI2_95 = 5.991  # The 95% region of a position in the plane.

Result = dict[str, Any]


class Task(NamedTuple):
    model: Path
    table: pd.DataFrame  # To train on.
    score: Callable[[jmf.Filter], Result]
    use_modes: bool = False


def recordings(table: pd.DataFrame, model: jmf.Model) -> jmf.Trajectories:
    with warnings.catch_warnings(action="ignore"):
        return jmf.read_trajectories(table, model)


def session_for(task: Task, seed: int) -> Session:
    model = jmf.read_model(task.model)
    data = recordings(task.table, model)
    return Session(model, data, None, seed, "quick", {}, use_modes=task.use_modes)


def trained(task: Task, kind: str, session: Session) -> Result:
    """The scores of one of FILTERS. Those of `auto` come with those of its candidates."""
    name, tuning = FILTERS[kind]
    session.hyperparameters = tuning  # They concern only this filter, so the fitted IMM is kept.
    session.trained.pop(name, None)
    session.train(name)
    kept = {n: session.trained[n] for n in session.candidates()} if name == "auto" else {}
    kept[kind] = session.trained[name]
    return {
        each: {**task.score(result.filter), "choices": result.choices, "verdict": result.verdict}
        for each, result in kept.items()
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
    return {"mse": plain, "turned": other, "coverage": mean_coverage(found)}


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


def all_tasks(data: Path, drives: list[Drive]) -> dict[str, Task]:
    def tables(
        name: str, score: Callable[..., Result]
    ) -> tuple[pd.DataFrame, Callable[..., Result]]:
        train, test = (pd.read_csv(data / name / f"{part}.csv") for part in ("train", "test"))
        return train, functools.partial(score, test)

    flights = Task(data / "flights/aircraft.toml", *tables("flights", mse))
    four = flights.table[flights.table["trajectory"].isin(flights.table["trajectory"].unique()[:4])]
    nclt, valve = (
        Task(MODELS / "nclt.toml", *tables("nclt", nclt_rmse)),
        Task(MODELS / "valve.toml", *tables("valve", rows_right)),
    )
    tasks = {
        "flights": flights,
        "flights-four": flights._replace(table=four),
        "nclt": nclt,
        "nclt-unlabelled": nclt._replace(table=nclt.table.drop(columns=["x", "y", "heading"])),
        "uwb-fixes": Task(MODELS / "uwb_fixes.toml", *tables("uwb", mse)),
        "uwb-plain": Task(data / "uwb/robot.toml", *tables("uwb", mse)),
        "valve": valve,
        "valve-labelled": valve._replace(use_modes=True),
    }
    for fold, held in folds(drives).items():
        rest = pd.concat(d.table() for d in drives if d.name not in {each.name for each in held})
        tasks[f"uwb-ranges/{fold}"] = Task(
            MODELS / "uwb_ranges.toml", rest, functools.partial(ranges_rmse, held)
        )
    return tasks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("tasks", nargs="*", help="default: all")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--filters", nargs="+", choices=FILTERS, default=list(FILTERS))
    parser.add_argument("--out", type=Path, default=RESULTS / "real.jsonl")
    args = parser.parse_args()
    drives = read_drives(args.data / "uwb" / "upstream")
    tasks = all_tasks(args.data, drives)
    add_record(args.out, "uwb-ranges/others", other_rmses(drives))
    asked = [
        key for wanted in args.tasks or tasks for key in tasks if wanted in (key, key.split("/")[0])
    ]
    for key, seed in itertools.product(asked, args.seeds):
        session, suited = session_for(tasks[key], seed), ["auto"]
        if key.startswith("valve"):
            suited.append("mle")
        elif {"x", "vx"} & set(tasks[key].table):
            suited += ["jmfnet", "jmfnet, weighted"]
        for kind in (kind for kind in args.filters if kind in suited):
            with claimed(args.out, name := f"{key}/{kind}/seed={seed}") as ours:
                if ours and name not in read_records(args.out):
                    add_record(args.out, name, result := trained(tasks[key], kind, session))
                    print(name, result, flush=True)


if __name__ == "__main__":
    main()
