"""Write trajectories of a simulated system as a table."""

import argparse
from pathlib import Path

import jax
import numpy as np

from jmf_jax.cli import tasks
from jmf_jax.errors import InputError
from jmf_jax.io.writing import write_table
from jmf_jax.systems import SIMULATED


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--system", required=True, help=", ".join(SIMULATED))
    parser.add_argument("--out", type=Path, help="the CSV to write (default: standard output)")
    parser.add_argument("--trajectories", type=tasks.positive_count, default=100)
    parser.add_argument("--length", type=tasks.positive_count, help="default: the system's own")
    parser.add_argument("--seed", type=tasks.seed_number, default=0)
    tasks.add_system_arguments(parser)


def execute(args: argparse.Namespace) -> None:
    if args.system == "traffic":
        raise InputError(f"traffic is real data. Simulate one of: {', '.join(SIMULATED)}.")
    system = tasks.make_system(args.system, tasks.given(args, tasks.SYSTEM_OPTIONS))
    model, data = (
        system.model,
        system.sample(jax.random.key(args.seed), args.trajectories, args.length),
    )
    trajectory, step = np.indices(data.observations.shape[:2]).reshape(2, -1)
    columns = [("trajectory", trajectory), ("time", np.round((step + 1) * (model.dt or 1.0), 9))]
    for names, values in ((model.states, data.states), (model.observations, data.observations)):
        columns += zip(names, np.asarray(values)[trajectory, step].T)
    columns.append(("mode", np.array(model.mode_names)[np.asarray(data.modes).ravel()]))
    write_table(args.out, columns)
