"""Score a run's filters again, on its own test data or on another table."""

import argparse
from pathlib import Path

from jmf_jax.cli import tasks
from jmf_jax.cli.runtime import use_compilation_cache
from jmf_jax.errors import InputError
from jmf_jax.io.bundles import MANIFEST
from jmf_jax.io.checkpoints import load
from jmf_jax.io.files import damaged, write_json
from jmf_jax.io.model_file import read_model
from jmf_jax.io.runs import TEST_DATA, RunFolder
from jmf_jax.io.tables import read_table
from jmf_jax.report.text import score_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, help="a run's folder, or a saved filter's")
    parser.add_argument("--data", type=Path, help="a table to score on; for traffic, METR-LA")
    parser.add_argument("--model", help="robot.py:model, if the run was trained with one")
    parser.add_argument("--out", type=Path, help="also write the scores to this JSON file")


def execute(args: argparse.Namespace) -> None:
    use_compilation_cache()
    model = read_model(args.model) if args.model else None
    if (args.run / MANIFEST).exists():
        if args.data is None:
            raise InputError(f"{args.run} is a saved filter, with no test data. Give --data.")
        run, filters = {}, {args.run.resolve().name: load(args.run, model)}
    else:
        run = RunFolder(args.run).description()
        filters = {name: load(args.run, model, name=name) for name in run["filters"]}
    first, settings = next(iter(filters.values())), run.get("settings", {})
    try:
        if settings.get("system") == "traffic":
            task = tasks.on_traffic(settings, args.data or Path(run["traffic_data"]), first.model)
        elif settings.get("system") and args.data is None:
            task = tasks.simulated(settings, run["references"], training=False)
        else:
            table = read_table(args.data or args.run / TEST_DATA, first.model, dt=run.get("dt"))
            task = tasks.Task(first.model, table.data)
            if hasattr(first, "start"):
                tasks.add_measurements(task, first.start.mean)
    except KeyError as error:
        raise damaged(args.run) from error
    scores = task.test_scores(filters)
    if not scores:
        raise InputError(
            "The data have no true states to score against. To filter them, use estimate."
        )
    print(score_table(scores))
    if args.out:
        write_json(args.out, {"test": scores})
