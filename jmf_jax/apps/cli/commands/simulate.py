"""Write trajectories of a simulated system as a table."""

import argparse
from pathlib import Path

from jmf_jax._utils.errors import InputError
from jmf_jax.apps.cli.commands.flags import add_system_arguments, given, positive_count, seed_number
from jmf_jax.apps.cli.simulate import write_simulation
from jmf_jax.apps.cli.sources import source_of
from jmf_jax.apps.cli.tasks import SYSTEM_OPTIONS, make_system
from jmf_jax.systems import SIMULATED


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--system", required=True, help=", ".join(SIMULATED))
    parser.add_argument("--out", type=Path, help="the CSV to write (default: standard output)")
    parser.add_argument("--trajectories", type=positive_count, default=100, help="how many")
    parser.add_argument("--length", type=positive_count, help="default: the system's own")
    parser.add_argument("--seed", type=seed_number, default=0, help="of the simulation")
    add_system_arguments(parser)


def execute(args: argparse.Namespace) -> None:
    if not source_of(args.system).simulated:
        raise InputError(f"{args.system} is real data. Simulate one of: {', '.join(SIMULATED)}.")
    system = make_system(args.system, given(args, SYSTEM_OPTIONS))
    write_simulation(args.out, system, args.seed, args.trajectories, args.length)
