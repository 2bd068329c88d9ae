"""Write a trained filter as C or StableHLO, to run without this package."""

import argparse
from pathlib import Path

from jmf_jax.apps.deploy.export import TARGETS, export
from jmf_jax.apps.deploy.programs import PRETRAINED
from jmf_jax.filters.protocol import Filter
from jmf_jax.io.checkpoints.bundles import MANIFEST
from jmf_jax.io.checkpoints.saving import RUN_FILE, load
from jmf_jax.io.model_files.read import read_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, help="a run's folder, a saved filter's, or: tracker")
    parser.add_argument("--to", choices=TARGETS, default="c", help="the language")
    parser.add_argument("--out", type=Path, required=True, help="the folder to write to")
    parser.add_argument("--filter", help="which of the run's filters (default: its first)")
    parser.add_argument("--name", default="tracker", help="of the files and the C functions")
    parser.add_argument("--model", help="robot.py:model, if the run was trained with one")
    parser.add_argument("--double", action="store_true", default=None, help="use double precision")


def execute(args: argparse.Namespace) -> None:
    filter: Filter | str = str(args.run)
    if filter != PRETRAINED or (args.run / RUN_FILE).exists() or (args.run / MANIFEST).exists():
        filter = load(args.run, read_model(args.model) if args.model else None, name=args.filter)
    print(*export(filter, args.out, args.to, args.name, double=args.double), sep="\n")
