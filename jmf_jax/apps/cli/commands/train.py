"""Train filters on a simulated system or on your own recordings, and score them."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

from jmf_jax._utils.errors import InputError, flag, unknown
from jmf_jax.apps.cli.commands.flags import (
    add_scene_arguments,
    add_system_arguments,
    add_table_arguments,
    given,
    layout_of,
    number_or_word,
    positive_count,
    refuse,
    seed_number,
)
from jmf_jax.apps.cli.no_equations import Regimes
from jmf_jax.apps.cli.runtime import (
    collect_garbage_rarely,
    join_hosts,
    use_all_cores,
    use_compilation_cache,
)
from jmf_jax.apps.cli.scenes import SceneFiles, train_tracker
from jmf_jax.apps.cli.sources import DATA_FLAGS, SYSTEMS, Files, source_of
from jmf_jax.apps.cli.tasks import GIVEN_TRUE_STATISTICS, SIZES, SYSTEM_OPTIONS, Settings
from jmf_jax.apps.cli.train import train_run
from jmf_jax.apps.multitarget.fit import NAME as JPDA
from jmf_jax.io.runs import RunFolder, default_folder
from jmf_jax.learn.config import ADVANCED, COMMON, PRESETS, Config, check_hyperparameters
from jmf_jax.learn.methods import NAMES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_argument_group("data: a system, or a table with its model")
    source.add_argument("--system", help=", ".join(SYSTEMS))
    source.add_argument("--data", type=Path, help="the training table, or METR-LA for traffic")
    source.add_argument("--model", help="robot.toml, or robot.py:model")
    source.add_argument("--test", type=Path, help="a table to score on (default: held out)")
    source.add_argument("--validation", type=Path, help="a table to choose by (default: held out)")
    add_system_arguments(source)
    for size in SIZES:
        source.add_argument(flag(size), type=positive_count, help="trajectories to simulate")

    regimes = parser.add_argument_group(
        "no equations: a switching linear model, in place of --model"
    )
    regimes.add_argument("--modes", type=positive_count, help="how many regimes to find")
    regimes.add_argument(
        "--lags", type=positive_count, help="earlier rows to regress on (default: 1)"
    )
    regimes.add_argument("--states", type=positive_count, help="hidden states, in place of lags")
    regimes.add_argument("--observations", nargs="+", help="columns (default: all with numbers)")
    regimes.add_argument("--inputs", nargs="+", help="columns that drive the signal")

    add_table_arguments(parser)
    add_scene_arguments(parser, scores=True)

    run = parser.add_argument_group("run")
    names = ", ".join([*NAMES, JPDA, *GIVEN_TRUE_STATISTICS])
    run.add_argument("--filter", nargs="+", action="extend", help=f"any of {names}; or all")
    run.add_argument(
        "--use-modes", action="store_true", help="train on the labels in the column mode"
    )
    run.add_argument("--preset", choices=PRESETS, default="quick", help="the hyperparameters")
    run.add_argument("--seed", type=seed_number, default=0, help="of the data and the weights")
    run.add_argument(
        "--particles", type=positive_count, default=200, help="of the particle filters"
    )
    run.add_argument("--out", type=Path, help="the run's folder (default: a new one under runs/)")
    again = run.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="go on from the last finished epoch")
    again.add_argument("--overwrite", action="store_true", help="replace the run in --out")

    hosts = parser.add_argument_group("several hosts: run the same command on each")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    hosts.add_argument("--processes", type=positive_count, help="how many in all")
    hosts.add_argument("--process-id", type=int, help="this one's number, from 0")

    common = parser.add_argument_group("hyperparameters (default: the preset's, for each filter)")
    advanced = parser.add_argument_group("advanced hyperparameters, for studying the methods")
    fields = {field.name: field for field in dataclasses.fields(Config)}
    for field in (fields[name] for name in (*COMMON, *ADVANCED)):
        tuning = common if field.name in COMMON else advanced
        choices, help = field.metadata["choices"] or None, field.metadata["help"]
        kind: Any = number_or_word if field.metadata["words"] else field.type
        tuning.add_argument(flag(field.name), type=kind, choices=choices, help=help)


def execute(args: argparse.Namespace) -> None:
    requested = _check_arguments(args)
    check_hyperparameters(tuning := given(args, (*COMMON, *ADVANCED)))
    options, sizes = given(args, SYSTEM_OPTIONS), given(args, SIZES)
    settings = Settings(
        args.system, options, sizes, args.preset, args.seed, args.particles, tuning, args.use_modes
    )
    use_compilation_cache()
    collect_garbage_rarely()
    if JPDA in requested:
        refuse(args, ["system", "test", "validation", "use_modes", "coordinator", "modes"], JPDA)
        if len(requested) > 1:
            raise InputError(f"{JPDA} learns from unlabelled detections. Train it by itself.")
        out = args.out or default_folder(args.data.stem, args.resume or args.overwrite)
        scenes = SceneFiles(args.data, args.truth, layout_of(args), args.sweep)
        tuning = tuning | given(args, ["cutoff", "slots"])
        train_tracker(
            RunFolder(out, args.resume, args.overwrite), args.model, scenes, args.seed, tuning
        )
        return
    refuse(
        args, ["truth", "cutoff", "slots", "sweep"], "a filter of one target, but to --filter jpda"
    )
    use_all_cores()
    if args.coordinator:
        join_hosts(args.coordinator, args.processes, args.process_id)
    out = args.out or default_folder(args.system or args.data.stem, args.resume or args.overwrite)
    regimes = args.modes and Regimes._make(getattr(args, name) for name in Regimes._fields)
    files = Files(args.model, args.data, args.test, args.validation, layout_of(args), regimes)
    train_run(RunFolder(out, args.resume, args.overwrite), settings, files, requested)


def _check_arguments(args: argparse.Namespace) -> list[str]:
    """Reject flags that would have no effect, and return the filters asked for."""
    source = source_of(args.system)
    if len(given(args, source.required)) < len(source.required):
        raise InputError(source.advice)
    if args.system is None and len(given(args, ["model", "modes"])) != 1:
        raise InputError(source.advice)
    if args.model:
        refuse(args, Regimes._fields, "a model file, but to --modes")
    for name in given(args, [name for name in DATA_FLAGS if name not in source.flags]):
        raise InputError(f"{flag(name)} does not apply to {source.description}. Leave it out.")
    if len(given(args, ["coordinator", "processes", "process_id"])) not in (0, 3):
        raise InputError("Give --coordinator, --processes and --process-id together.")
    requested = [name for group in args.filter or [] for name in group.split(",") if name]
    for name in requested:
        if name not in (known := (*NAMES, JPDA, *GIVEN_TRUE_STATISTICS, "all")):
            raise unknown("filter", name, known)
        if name in GIVEN_TRUE_STATISTICS and not source.simulated:
            raise InputError(f"{name} needs a simulated system's true statistics. Try fitted-imm.")
    return requested
