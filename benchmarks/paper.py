"""Run any or all of the paper's experiments, then rebuild the tables and figures.

    python benchmarks/paper.py [lorenz traffic ...] [--metr-la PATH] [--preset paper]

The manual's are `manual --results benchmarks/results`. A finished run is not run again, and
processes may share the work. All runs of a setting share their data, so a seed changes the initial
weights and the order of batches.
"""

import argparse
import dataclasses
import functools
import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.experiments import (
    EXPERIMENTS,
    PARTICLE_RUNS,
    RB_PARTICLE_RUN,
    REFERENCES,
    Run,
    Setting,
    runs_of,
)
from benchmarks.records import add_record, claimed, read_records
from benchmarks.report import write_report
from jmf_jax import DivergenceError, InputError
from jmf_jax.apps.cli import tasks
from jmf_jax.apps.cli.runtime import use_all_cores, use_compilation_cache
from jmf_jax.apps.cli.tasks import sample_sizes
from jmf_jax.inference.scores import score_filter
from jmf_jax.learn.methods import METHODS
from jmf_jax.learn.recipe import train as train_filter
from jmf_jax.learn.training import Training
from jmf_jax.systems import SIMULATED


@functools.lru_cache(maxsize=1)
def task_of(
    setting: Setting, preset: str, metr_la: Path | None, train_size: int | None
) -> tasks.Task:
    sizes = {} if train_size is None else {"train_size": train_size}
    settings = tasks.Settings(setting.system, dict(setting.options), sizes, preset)
    if setting.system == "traffic":
        return tasks.on_traffic(settings, metr_la)
    return tasks.simulated(settings, tasks.GIVEN_TRUE_STATISTICS, training=True)


@functools.lru_cache(maxsize=1)
def training_of(task: tasks.Task, preset: str, seed: int, tuning: tuple[Any, ...]) -> Training:
    given = dict(tuning)
    preset = given.pop("preset", preset)
    return Training(task.model, task.train, task.validation, seed, preset, given)


def perform(run: Run, preset: str, metr_la: Path | None) -> dict[str, Any]:
    train_size = None
    if run.setting.system in SIMULATED:
        learner = "jmfnet" if run.filter == REFERENCES else run.filter
        train_size = sample_sizes(preset, SIMULATED[run.setting.system]().length, learner)[0]
    task = task_of(run.setting, preset, metr_la, train_size)
    if run in PARTICLE_RUNS.values():
        larger = dataclasses.replace(task.references["particle"], **dict(run.tuning))
        return {"particle": score_filter(larger, task.test)}
    if run == RB_PARTICLE_RUN:
        return {"rb-particle": score_filter(task.references["rb-particle"], task.test)}
    if run.filter == REFERENCES:  # On the long systems the Rao-Blackwellised filter takes an hour.
        others = {name: f for name, f in task.references.items() if name != "rb-particle"}
        return dataclasses.replace(task, references=others).test_scores({})
    try:
        trained = train_filter(run.filter, training_of(task, preset, run.seed, run.tuning))
    except DivergenceError as error:
        return {"diverged": str(error)}
    splits = {
        "test": task.test,
        "validation": task.validation,
        "train": task.train[: len(task.test)],
    }
    return {
        **{name: score_filter(trained.filter, data, task.subsets) for name, data in splits.items()},
        "skipped_updates": sum(entry.get("skipped", 0) for entry in trained.history),
        "curve": [float(f"{entry['validation']:.5g}") for entry in trained.history],
        "config": dataclasses.asdict(trained.config),
    }


def perform_missing(runs: list[Run], results: Path, preset: str, metr_la: Path | None) -> None:
    for system in dict.fromkeys(run.setting.system for run in runs):
        path = results / preset / f"{system}.jsonl"
        with claimed(path, "all") as ours:
            for run in (run for run in runs if ours and run.setting.system == system):
                if run.name in read_records(path):
                    continue
                if system == "traffic" and metr_la is None:
                    print("traffic: skipped, for want of --metr-la")
                    break
                add_record(path, run.name, result := perform(run, preset, metr_la))
                print(run.name, result.get("test", result), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "experiments", nargs="*", help=f"of {', '.join(EXPERIMENTS)} (default: all)"
    )
    parser.add_argument("--preset", choices=("quick", "paper"), default="quick")
    parser.add_argument(
        "--metr-la", type=Path, help="the data for traffic, which is skipped without"
    )
    parser.add_argument(
        "--filter", nargs="+", choices=METHODS, default=list(METHODS), help="only these"
    )
    parser.add_argument("--seeds", type=int, default=100, help="at most this many of each")
    parser.add_argument("--results", type=Path, default=Path("runs/paper"))
    parser.add_argument("--no-report", action="store_true", help="leave the tables and figures")
    args = parser.parse_args()
    if wrong := set(args.experiments) - set(EXPERIMENTS):
        parser.error(f"unknown experiment {wrong.pop()!r}")
    use_compilation_cache()
    use_all_cores()

    runs = dict.fromkeys(
        r for name in args.experiments or EXPERIMENTS for r in runs_of(name, args.preset)
    )
    runs = [
        run for run in runs if run.seed < args.seeds and run.filter in (*args.filter, REFERENCES)
    ]
    perform_missing(runs, args.results, args.preset, args.metr_la)
    if not args.no_report:
        write_report(args.results, args.preset)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"error: {error}")
