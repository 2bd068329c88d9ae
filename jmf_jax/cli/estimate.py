"""Filter a table of measurements with a trained filter, one output row for each input row."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from jmf_jax.cli.runtime import use_compilation_cache
from jmf_jax.errors import DivergenceError, InputError
from jmf_jax.filters.dataset import run_in_groups
from jmf_jax.filters.run import Pass, filter_pass
from jmf_jax.filters.smooth import smooth_pass, smoothable
from jmf_jax.io.checkpoints import RUN_FILE, load
from jmf_jax.io.model_file import read_model
from jmf_jax.io.runs import RunFolder
from jmf_jax.io.tables import Table, read_table
from jmf_jax.io.writing import write_table
from jmf_jax.model import Model
from jmf_jax.pytree import replace


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, help="a run's folder, or a saved filter's")
    parser.add_argument("data", type=Path, help="the table; it needs no true states")
    parser.add_argument("--out", type=Path, help="the CSV to write (default: standard output)")
    parser.add_argument("--filter", help="which of the run's filters (default: its first)")
    parser.add_argument(
        "--x0", nargs="+", help="the state one step before the first row, as 0,1,0,1"
    )
    parser.add_argument("--smooth", action="store_true", help="use later rows too")
    parser.add_argument("--model", help="robot.py:model, if the run was trained with one")


def execute(args: argparse.Namespace) -> None:
    if args.out and args.out.exists() and args.data.exists() and args.out.samefile(args.data):
        raise InputError(f"--out would replace the measurements in {args.data}. Choose another.")
    use_compilation_cache()
    filter = load(args.run, read_model(args.model) if args.model else None, name=args.filter)
    try:
        filter = smoothable(filter) if args.smooth else filter
    except InputError as error:
        raise InputError(f"{error} Pick one with, for example, --filter fitted-imm.") from error
    dt = RunFolder(args.run).description().get("dt") if (args.run / RUN_FILE).exists() else None
    table = read_table(args.data, filter.model, truth=False, dt=dt)
    if args.x0:
        x0 = np.tile(_parse_state(args.x0, filter.model), (len(table.data), 1))
        table = table._replace(data=replace(table.data, x0=x0))
    if not np.isfinite(table.data.observations).any() and table.data.x0 is None:
        raise InputError(f"{args.data} holds no observation to start from. Give --x0 to predict.")

    values = _estimates_by_row(filter, table, smooth_pass if args.smooth else filter_pass)
    if not np.isfinite(values[""]).all():
        row = int(np.argmin(np.isfinite(values[""]).all(1))) + 1
        raise DivergenceError(
            f"The estimate for data row {row} is not finite. Nothing was written."
        )
    times = (
        np.round(table.step * (table.dt or 1.0), 9)
        if table.times is None
        else np.array(table.times)
    )
    columns = [("trajectory", np.array(table.names, object)[table.trajectory]), ("time", times)]
    for prefix, array in values.items():
        names = filter.model.mode_names if prefix == "p_" else filter.model.states
        columns += [(prefix + name, column) for name, column in zip(names, array.T)]
    write_table(args.out, columns)


def _estimates_by_row(filter: Any, table: Table, process: Pass) -> dict[str, np.ndarray]:
    """The means, mode probabilities and standard deviations, by the prefix of their columns."""
    values: dict[str, np.ndarray] = {}
    for chosen, _, estimate in run_in_groups(filter, table.data, process):
        rows = np.flatnonzero(np.isin(table.trajectory, chosen))
        at = np.searchsorted(chosen, table.trajectory[rows]), table.step[rows]
        deviation = None if estimate.cov is None else np.sqrt(np.einsum("btii->bti", estimate.cov))
        for prefix, part in (("", estimate.mean), ("p_", estimate.mode_probs), ("sd_", deviation)):
            if part is not None:
                empty = np.empty((len(table.step), part.shape[-1]), part.dtype)
                whole = values.get(prefix, empty)
                values[prefix] = whole.astype(np.promote_types(whole.dtype, part.dtype), copy=False)
                values[prefix][rows] = part[at]
    return values


def _parse_state(words: list[str], model: Model) -> np.ndarray:
    try:
        state = np.array(" ".join(words).replace(",", " ").split(), float)
    except ValueError:
        state = np.empty(0)
    if state.shape != (len(model.states),) or not np.isfinite(state).all():
        raise InputError(f"--x0 needs {len(model.states)} numbers, for {', '.join(model.states)}.")
    return state
