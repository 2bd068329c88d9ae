"""Real recordings that the filters never saw, by the commands and a model file alone.

    python benchmarks/real.py DATA [nclt nclt-unlabelled uwb-fixes uwb-ranges]

DATA holds nclt/ and uwb/. Finished runs are kept, so it resumes, and processes may share the work.
"""

import argparse
import itertools
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import functools
import warnings
from typing import Any

import jmf_jax as jmf
from benchmarks.records import RESULTS, add_record, claimed, read_records
from benchmarks.uwb_data import Drive, folds, other_rmses, read_drives

MODELS = Path(__file__).resolve().parent / "models"
TASKS = ("nclt", "nclt-unlabelled", "uwb-fixes", "uwb-ranges")
SEEDS = 3
CHI2_95 = 5.991  # The 95% region of a position in the plane.

Result = dict[str, Any]


def train(
    run: Path, model: str, table: pd.DataFrame, seed: int, names: list[str]
) -> dict[str, jmf.Filter]:
    """The command's own test table is the training table, so it never sees the test data."""
    table.to_csv(data := run / "train.csv", index=False)
    flags = [
        "--data",
        data,
        "--test",
        data,
        "--model",
        MODELS / model,
        "--out",
        run,
        "--seed",
        seed,
    ]
    command = [sys.executable, "-m", "jmf_jax.train", *map(str, flags), "--filter", *names]
    subprocess.run(command, check=True, capture_output=True)
    trained = json.loads((run / "run.json").read_text())["filters"]
    return {name: jmf.load(run, name=name) for name in trained}


def position_errors(
    filter: jmf.Filter, table: pd.DataFrame, from_truth: bool = False
) -> tuple[np.ndarray, np.ndarray, float | None]:
    """One drive's estimates, its positions' errors, and the share of them in the 95% region."""
    states = list(filter.model.states)
    plane = [states.index("x"), states.index("y")]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        table.to_csv(path := Path(folder, "drive.csv"), index=False)
        data = jmf.read_trajectories(path, filter.model)
    x0 = np.nan_to_num(data.states[0, 0]) if from_truth else None
    estimate = jmf.run(filter, data.observations[0], x0, inputs=data.inputs[0])
    errors = np.asarray(estimate.mean) - data.states[0]
    known = errors[:, plane][usable := np.isfinite(errors[:, plane]).all(1)]
    cov = np.asarray(estimate.cov)[usable][:, plane][:, :, plane]
    nees = np.einsum("ti,tij,tj->t", known, np.linalg.inv(cov), known)
    return np.asarray(estimate.mean)[:, plane], errors, float(np.mean(nees < CHI2_95))


def nclt(data: Path, run: Path, seed: int, labelled: bool) -> Result:
    """The published score: each drive's RMSE over both axes, from the true start."""
    table, test = (pd.read_csv(data / "nclt" / name) for name in ("train.csv", "test.csv"))
    table = table if labelled else table.drop(columns=["x", "y", "heading"])
    result = {}
    for name, filter in train(
        run, "nclt.toml", table, seed, ["auto", *["jmfnet"] * labelled]
    ).items():
        found = {d: position_errors(filter, rows, True) for d, rows in test.groupby("trajectory")}
        result[name] = {
            "rmse": {
                d: float(np.sqrt(np.nanmean(errors**2))) for d, (_, errors, _) in found.items()
            },
            "coverage": float(np.mean([covered for *_, covered in found.values()])),
        }
    return result


def uwb_fixes(data: Path, run: Path, seed: int) -> Result:
    table, test = (pd.read_csv(data / "uwb" / name) for name in ("train.csv", "test.csv"))
    result = {}
    for name, filter in train(run, "uwb_fixes.toml", table, seed, ["auto", "jmfnet"]).items():
        _, errors, covered = zip(
            *(position_errors(filter, d) for _, d in test.groupby("trajectory"))
        )
        result[name] = {
            "mse": float(np.nanmean(np.concatenate(errors) ** 2)),
            "coverage": float(np.mean(covered)),
        }
    return result


def uwb_ranges(drives: list[Drive], fold: str, run: Path, seed: int) -> Result:
    """The authors' score: the 2-D RMSE on their window of each drive."""
    held = folds(drives)[fold]
    table = pd.concat(d.table() for d in drives if d.name not in {each.name for each in held})
    result = {}
    for name, filter in train(
        run, "uwb_ranges.toml", table, seed, ["auto", *["jmfnet"] * ("route" in fold)]
    ).items():
        found = [position_errors(filter, drive.table()) for drive in held]
        result[name] = {
            "rmse": {d.name: d.rmse(d.times, means) for d, (means, *_) in zip(held, found)},
            "coverage": float(np.mean([covered for *_, covered in found])),
        }
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("tasks", nargs="*", default=TASKS)
    parser.add_argument("--seeds", type=int, default=SEEDS)
    parser.add_argument("--out", type=Path, default=RESULTS / "real.jsonl")
    args = parser.parse_args()
    drives = read_drives(args.data / "uwb" / "upstream")
    work = {
        "nclt": functools.partial(nclt, args.data, labelled=True),
        "nclt-unlabelled": functools.partial(nclt, args.data, labelled=False),
        "uwb-fixes": functools.partial(uwb_fixes, args.data),
        **{f"uwb-ranges/{f}": functools.partial(uwb_ranges, drives, f) for f in folds(drives)},
    }
    add_record(args.out, "uwb-ranges/others", other_rmses(drives))
    for seed, task in itertools.product(range(args.seeds), work):
        name = f"{task}/seed={seed}"
        with claimed(args.out, name) as ours, tempfile.TemporaryDirectory() as folder:
            if ours and task.split("/")[0] in args.tasks and name not in read_records(args.out):
                result = work[task](Path(folder), seed)
                verdict = json.loads(Path(folder, "metrics.json").read_text())["auto"]
                add_record(args.out, name, {**result, "verdict": verdict})
                print(name, result, verdict, flush=True)


if __name__ == "__main__":
    main()
