"""Filter a table with a stored filter."""

from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from jmf_jax._utils.errors import DivergenceError, InputError
from jmf_jax._utils.pytree import replace
from jmf_jax.filters.capabilities import MarksOutliers, has_capability
from jmf_jax.filters.outliers import Gate, with_threshold
from jmf_jax.filters.protocol import Estimate, Filter
from jmf_jax.inference.check import warn_of_mismatch
from jmf_jax.inference.groups import of_like_length, run_in_groups
from jmf_jax.inference.run import Pass, filter_pass, outlier_pass
from jmf_jax.inference.segments import chain_pass, stretches
from jmf_jax.inference.smooth import smooth_pass, smoothable
from jmf_jax.io.checkpoints.saving import RUN_FILE, load
from jmf_jax.io.model_files.read import read_model
from jmf_jax.io.runs import RunFolder
from jmf_jax.io.tables.read import Table, read_table
from jmf_jax.io.tables.times import Layout
from jmf_jax.io.tables.writing import write_table
from jmf_jax.learn.config import Config
from jmf_jax.model.model import Model
from jmf_jax.model.trajectories import Trajectories

Parts = list[tuple[np.ndarray, Trajectories]]  # Trajectories of like length, with their indices.


def stored_filter(
    run: Path, name: str | None, model: str | None, gate: float | str
) -> tuple[Filter, float | None]:
    """The filter, and the time step of the table that it was trained on."""
    filter = load(run, read_model(model) if model else None, name=name)
    if Config(gate=gate).gate != "auto":
        if not has_capability(filter, MarksOutliers):
            raise InputError("This filter has no gate. Leave out --gate.")
        filter = jax.tree.map(  # A paired JMFNet has two gates.
            lambda part: with_threshold(part, gate) if isinstance(part, Gate) else part,
            filter,
            is_leaf=lambda part: isinstance(part, Gate),
        )
    return filter, RunFolder(run).description().get("dt") if (run / RUN_FILE).exists() else None


def estimate_table(
    filter: Filter,
    dt: float | None,
    data: Path,
    out: Path | None,
    x0: list[str] | None,
    smooth: bool,
    layout: Layout,
    segments: Path | None,
) -> None:
    try:
        filter = smoothable(filter) if smooth or segments else filter
    except InputError as error:
        raise InputError(f"{error} Pick one with, for example, --filter fitted-imm.") from error
    table = read_table(data, filter.model, truth=False, layout=layout)
    parts = [(chosen, table.padded(chosen)) for chosen in of_like_length(table.lengths)]
    if x0:
        start = parse_state(x0, filter.model)
        parts = [
            (chosen, replace(part, x0=np.tile(start, (len(part), 1)))) for chosen, part in parts
        ]
    if not x0 and not any(
        np.isfinite(part.observations).any() or part.x0 is not None for _, part in parts
    ):
        raise InputError(f"{data} holds no observation to start from. Give --x0 to predict.")

    values = _estimates_by_row(filter, table, parts, smooth_pass if smooth else filter_pass)
    if not np.isfinite(values[""]).all():
        row = int(np.argmin(np.isfinite(values[""]).all(1))) + 1
        raise DivergenceError(
            f"The estimate for data row {row} is not finite. Nothing was written."
        )
    times = (
        np.round(table.step * (table.dt or dt or 1.0), 9)
        if table.times is None
        else np.array(table.times())
    )
    columns = [("trajectory", np.array(table.names, object)[table.trajectory]), ("time", times)]
    for prefix, array in values.items():
        names = filter.model.mode_names if prefix == "p_" else filter.model.states
        columns += [(prefix + name, column) for name, column in zip(names, array.T)]
    if has_capability(filter, MarksOutliers):
        columns.append(
            (
                "outlier",
                _estimates_by_row(filter, table, parts, outlier_pass)[""].any(1).astype(int),
            )
        )
    found = _segment_columns(filter, table, parts, times) if segments else []
    warn_of_mismatch(filter, _groups(filter, parts, filter_pass), table.names)
    write_table(out, columns)
    if segments:
        write_table(segments, found)


def _groups(
    filter: Filter, parts: Parts, process: Pass
) -> Iterator[tuple[np.ndarray, Trajectories, Estimate]]:
    for members, data in parts:
        for chosen, group, found in run_in_groups(filter, data, process):
            yield members[chosen], group, found


def _segment_columns(
    filter: Filter, table: Table, parts: Parts, times: np.ndarray
) -> list[tuple[str, np.ndarray]]:
    """`first` and `last` count a trajectory's rows in the order of time, and not its steps."""
    frames = []
    for chosen, group, found in _groups(filter, parts, chain_pass):
        part = stretches(filter.model.mode_names, found, group.lengths)
        frames.append(part.assign(trajectory=chosen[part["trajectory"]]))
    frame, width = pd.concat(frames).sort_values(["trajectory", "first"]), table.step.max() + 1
    order = np.argsort(keys := table.trajectory * width + table.step, kind="stable")
    base, keys = frame["trajectory"].to_numpy() * width, keys[order]
    first = np.searchsorted(keys, base + frame["first"])
    last = np.searchsorted(keys, base + frame["last"], "right") - 1
    kept, zero = first <= last, np.searchsorted(keys, base)  # A stretch may lie in a gap.
    columns = {
        "trajectory": np.array(table.names, object)[frame["trajectory"]],
        "mode": frame["mode"].to_numpy(),
        "first": first - zero,
        "last": last - zero,
        "probability": frame["probability"].to_numpy(),
        "start": times[order[first]],
        "end": times[order[last]],
    }
    return [(name, column[kept]) for name, column in columns.items()]


def _estimates_by_row(
    filter: Filter, table: Table, parts: Parts, process: Pass
) -> dict[str, np.ndarray]:
    """The means, mode probabilities and standard deviations, by the prefix of their columns."""
    values: dict[str, np.ndarray] = {}
    for chosen, _, estimate in _groups(filter, parts, process):
        rows = np.flatnonzero(np.isin(table.trajectory, chosen))
        at = np.searchsorted(chosen, table.trajectory[rows]), table.step[rows]
        deviation = None if estimate.var is None else np.sqrt(estimate.var)
        for prefix, part in (("", estimate.mean), ("p_", estimate.mode_probs), ("sd_", deviation)):
            if part is not None:
                empty = np.empty((len(table.step), part.shape[-1]), part.dtype)
                whole = values.get(prefix, empty)
                values[prefix] = whole.astype(np.promote_types(whole.dtype, part.dtype), copy=False)
                values[prefix][rows] = part[at]
    return values


def parse_state(words: list[str], model: Model) -> np.ndarray:
    try:
        state = np.array(" ".join(words).replace(",", " ").split(), float)
    except ValueError:
        state = np.empty(0)
    if state.shape != (len(model.states),) or not np.isfinite(state).all():
        raise InputError(f"--x0 needs {len(model.states)} numbers, for {', '.join(model.states)}.")
    return state
