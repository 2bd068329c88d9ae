"""Score a run's filters again, on its own test data or on another table."""

import argparse
from pathlib import Path

from jmf_jax.cli.flags import add_table_arguments, layout_of
from jmf_jax.experiments.evaluate import evaluate_run
from jmf_jax.experiments.runtime import use_compilation_cache
from jmf_jax.io.model_file import read_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, help="a run's folder, or a saved filter's")
    parser.add_argument("--data", type=Path, help="a table to score on; for traffic, METR-LA")
    parser.add_argument("--model", help="robot.py:model, if the run was trained with one")
    parser.add_argument("--out", type=Path, help="also write the scores to this JSON file")
    add_table_arguments(parser)


def execute(args: argparse.Namespace) -> None:
    use_compilation_cache()
    evaluate_run(
        args.run,
        args.data,
        read_model(args.model) if args.model else None,
        args.out,
        layout_of(args),
    )
