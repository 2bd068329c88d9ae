"""Train filters on a simulated system or on your own recordings, and score them."""

import argparse
import dataclasses
import hashlib
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jmf_jax.cli import tasks
from jmf_jax.cli.runtime import use_all_cores, use_compilation_cache
from jmf_jax.cli.summary import summarise
from jmf_jax.cli.tasks import TOLD_THE_STATISTICS, Task, flag, given, positive_count
from jmf_jax.errors import InputError, unknown
from jmf_jax.io.checkpoints import FILTERS, outline, probe, save
from jmf_jax.io.metr_la import WHERE
from jmf_jax.io.model_file import read_model
from jmf_jax.io.runs import RunFolder, default_folder
from jmf_jax.systems import SIMULATED
from jmf_jax.training.calibration import keeps_covariances
from jmf_jax.training.config import (
    LEARNED,
    MODEL_FREE,
    PRESETS,
    WITH_COVARIANCE,
    Config,
    sample_sizes,
)
from jmf_jax.training.fit import Session, Trained
from jmf_jax.trajectories import is_labelled


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_argument_group("data: a system, or a table with its model")
    source.add_argument("--system", help=", ".join([*SIMULATED, "traffic"]))
    source.add_argument("--data", type=Path, help="the training table, or METR-LA for traffic")
    source.add_argument("--model", help="robot.toml, or robot.py:model")
    source.add_argument("--test", type=Path, help="a table to score on (default: held out)")
    source.add_argument("--validation", type=Path, help="a table to choose by (default: held out)")
    tasks.add_system_arguments(source)
    for size in tasks.SIZES:
        source.add_argument(flag(size), type=positive_count, help="trajectories to simulate")

    run = parser.add_argument_group("run")
    names = ", ".join([*LEARNED, *TOLD_THE_STATISTICS])
    run.add_argument("--filter", nargs="+", action="extend", help=f"any of {names}; or all")
    run.add_argument("--preset", choices=PRESETS, default="quick")
    run.add_argument("--seed", type=tasks.seed_number, default=0)
    run.add_argument("--particles", type=positive_count, default=200)
    run.add_argument("--out", type=Path, help="the run's folder (default: a new one under runs/)")
    again = run.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="go on from the last finished epoch")
    again.add_argument("--overwrite", action="store_true", help="replace the run in --out")

    hosts = parser.add_argument_group("several hosts: run the same command on each")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    hosts.add_argument("--processes", type=positive_count)
    hosts.add_argument("--process-id", type=int)

    tuning = parser.add_argument_group("hyperparameters (default: the preset's, for each filter)")
    for field in dataclasses.fields(Config):
        choices, help = field.metadata["choices"] or None, field.metadata["help"]
        tuning.add_argument(flag(field.name), type=field.type, choices=choices, help=help)


def execute(args: argparse.Namespace) -> None:
    requested = check_arguments(args)
    use_compilation_cache()
    use_all_cores()
    if args.coordinator:
        jax.distributed.initialize(args.coordinator, args.processes, args.process_id)
    out = args.out or default_folder(args.system or args.data.stem, args.resume or args.overwrite)
    folder = RunFolder(out, args.resume)
    folder.check_free(args.overwrite)

    settings = settings_of(args)
    references = _references(args, requested)
    task = make_task(args, settings, references)
    names = _learned(args, requested, task)
    sessions = _sessions(args, settings, task, names, folder)
    configs = {name: dataclasses.asdict(sessions[name].config(name)) for name in names}
    description = {"filters": names, "references": references, "settings": settings}
    traffic_data = str(args.data.resolve()) if args.system == "traffic" else None
    extras = {"configs": configs, "dt": task.dt, "traffic_data": traffic_data}
    folder.begin({**description, **extras, "data": _fingerprint(args, task)})

    trained: dict[str, Trained] = {}
    for name in names:
        trained[name] = sessions[name].train(name)
        if folder.writes:
            save(trained[name].filter, out / FILTERS / name, overwrite=True)
    if folder.writes:
        if not args.system:
            tasks.add_measurements(task, trained[names[0]].filter.start.mean)
            folder.keep_test_data(task.test)
        summarise(out, task, trained)


def settings_of(args: argparse.Namespace) -> dict[str, Any]:
    """All that decides a run's result, besides its data."""
    return {
        "system": args.system,
        "options": given(args, tasks.SYSTEM_OPTIONS),
        "sizes": given(args, tasks.SIZES),
        "preset": args.preset,
        "seed": args.seed,
        "particles": args.particles,
        "hyperparameters": given(args, [field.name for field in dataclasses.fields(Config)]),
    }


def make_task(args: argparse.Namespace, settings: dict[str, Any], references: list[str]) -> Task:
    if args.system == "traffic":
        return tasks.on_traffic(settings, args.data)
    if args.system:
        return tasks.simulated(settings, references, training=True)
    return tasks.recorded(read_model(args.model), args.data, args.test, args.validation)


def check_arguments(args: argparse.Namespace) -> list[str]:
    """Reject flags that would have no effect, and return the filters asked for."""
    if args.system is None:
        if args.data is None or args.model is None:
            raise InputError("Give --system NAME, or --data TABLE with --model FILE.")
        unused, source = [*tasks.SYSTEM_OPTIONS, *tasks.SIZES], "your own data"
    elif args.system == "traffic":
        if args.data is None:
            raise InputError(WHERE)
        unused, source = [*tasks.SYSTEM_OPTIONS, "model", "test", "validation"], "traffic"
    else:
        unused, source = ["data", "model", "test", "validation"], "a simulated system"
    for name in given(args, unused):
        raise InputError(f"{flag(name)} does not apply to {source}. Leave it out.")
    if len(given(args, ["coordinator", "processes", "process_id"])) not in (0, 3):
        raise InputError("Give --coordinator, --processes and --process-id together.")
    Config(**settings_of(args)["hyperparameters"])
    requested = [name for group in args.filter or [] for name in group.split(",") if name]
    for name in requested:
        if name not in (known := (*LEARNED, *TOLD_THE_STATISTICS, "all")):
            raise unknown("filter", name, known)
        if name in TOLD_THE_STATISTICS and args.system in (None, "traffic"):
            raise InputError(f"{name} needs a simulated system's true statistics. Try fitted-imm.")
    return requested


def _references(args: argparse.Namespace, requested: list[str]) -> list[str]:
    if args.system in (None, "traffic"):
        return []
    particle = "particle" in requested or "all" in requested
    return [name for name in TOLD_THE_STATISTICS if particle or name != "particle"]


def _learned(args: argparse.Namespace, requested: list[str], task: Task) -> list[str]:
    assert task.train is not None
    labelled, small = is_labelled(task.train), keeps_covariances(task.model)
    if not labelled:
        print("No true states: training by the likelihood of the observations.", file=sys.stderr)
    if "all" in requested:
        names = [n for n in LEARNED if (small if n in WITH_COVARIANCE else labelled)] or ["jmfnet"]
    elif requested:
        names = [name for name in requested if name in LEARNED]
    elif args.system == "traffic":
        names = ["jmfnet", *MODEL_FREE]
    else:
        names = ["jmfnet" if labelled else "neural-imm"]
    return list(dict.fromkeys(names + ["fitted-imm"] * small))


def _sessions(
    args: argparse.Namespace,
    settings: dict[str, Any],
    task: Task,
    names: list[str],
    folder: RunFolder,
) -> dict[str, Session]:
    def session(task: Task) -> Session:
        assert task.train is not None
        tuning = args.seed, args.preset, settings["hyperparameters"]
        return Session(task.model, task.train, task.validation, *tuning, folder.writes, folder)

    sessions = dict.fromkeys(names, session(task))
    if "transformer" in names and args.system in SIMULATED and args.train_size is None:
        size = sample_sizes(args.preset, task.test.observations.shape[1], "transformer")[0]
        if size != len(sessions["transformer"].data):  # The paper gives it more data.
            larger = {**settings, "sizes": {**settings["sizes"], "train_size": size}}
            sessions["transformer"] = session(tasks.simulated(larger, [], training=True))
    return sessions


def _fingerprint(args: argparse.Namespace, task: Task) -> str:
    """The settings decide a simulation. Anything read from files is hashed."""
    if args.system in SIMULATED:
        return ""
    arrays = [
        np.asarray(leaf) for leaf in jax.tree.leaves((task.train, task.validation, task.test))
    ]
    if args.system is None:  # Rounded, so that another machine's last digit is no change.
        values = probe(task.model)
        arrays += [np.arcsinh(values[key]).round(3) for key in "fh"]
    checksum = hashlib.sha256(str(outline(task.model)).encode())
    for array in arrays:
        checksum.update(array.tobytes())
    return checksum.hexdigest()
