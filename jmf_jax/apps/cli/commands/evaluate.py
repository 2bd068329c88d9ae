"""Score a run's filters again, on its own test data or on another table."""

import argparse
from pathlib import Path

from jmf_jax.apps.cli.commands.flags import (
    add_scene_arguments,
    add_table_arguments,
    layout_of,
    refuse,
)
from jmf_jax.apps.cli.evaluate import evaluate_run, stored_filters
from jmf_jax.apps.cli.runtime import use_compilation_cache
from jmf_jax.apps.cli.scenes import SceneFiles, evaluate_targets
from jmf_jax.apps.multitarget.jpda import JPDA
from jmf_jax.io.model_files.read import read_model
from jmf_jax.io.overwriting import check_outputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, help="a run's folder, or a saved filter's")
    parser.add_argument("--data", type=Path, help="a table to score on; for traffic, METR-LA")
    parser.add_argument("--model", help="robot.py:model, if the run was trained with one")
    parser.add_argument("--out", type=Path, help="also write the scores to this JSON file")
    add_table_arguments(parser)
    add_scene_arguments(parser, scores=True)


def execute(args: argparse.Namespace) -> None:
    check_outputs({"--out": args.out}, [args.run, args.data, args.model, args.truth])
    use_compilation_cache()
    run, filters = stored_filters(args.run, read_model(args.model) if args.model else None)
    for name, filter in filters.items():
        if isinstance(filter, JPDA):
            files = SceneFiles(args.data, args.truth, layout_of(args), args.sweep)
            trained_with = run.get("choices", {}).get(name, {})
            evaluate_targets(
                name, filter, files, args.cutoff or trained_with.get("cutoff"), args.slots, args.out
            )
            return
    refuse(args, ["truth", "cutoff", "slots", "sweep"], "a filter of one target")
    evaluate_run(args.run, run, filters, args.data, args.out, layout_of(args))
