"""Users' tables and arrays as `Trajectories`. See docs/data.md for the formats."""

import itertools
import warnings
import zipfile
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from jmf_jax._utils import limits
from jmf_jax._utils.errors import InputError, unknown
from jmf_jax._utils.names import fold
from jmf_jax._utils.pytree import replace
from jmf_jax.io.files import warn_of_guess
from jmf_jax.io.tables.cells import Cells, Sheet, match_columns
from jmf_jax.io.tables.clock import Clock, lay_out, step_of, time_order
from jmf_jax.io.tables.instants import latest, merged_readings
from jmf_jax.io.tables.numbers import decimal_mark, plain, read_numbers
from jmf_jax.io.tables.sheets import Source, read_sheet
from jmf_jax.io.tables.times import TIME_NAMES, Layout, read_times, time_columns
from jmf_jax.io.tables.units import model_units
from jmf_jax.model.measurements import Sensors
from jmf_jax.model.mode import StockMotion
from jmf_jax.model.model import Model, accuracy_inputs
from jmf_jax.model.parameters import names_in
from jmf_jax.model.trajectories import (
    Trajectories,
    checked_data,
    cut_apart,
    real_rows,
    with_mode_indices,
)

_ARRAYS = ("observations", "states", "x0", "inputs", "lengths", "modes")
_FOOTERS = ("total", "totals", "grand total", "sum", "mean", "average")
_MOST_AT_ONCE = 2  # Observations of one thing at one instant, as from a pair of sensors.
_FROM_THE_CLOCK = ("dt", "time")


class Table(NamedTuple):
    """The data, and where each row of the file went. Steps without a row were dropped rows."""

    padded: Callable[[Int[np.ndarray, "chosen"]], Trajectories]  # Makes some of the trajectories.
    lengths: Int[np.ndarray, "trajectory"]
    names: list[str]
    trajectory: Int[np.ndarray, "row"]
    step: Int[np.ndarray, "row"]
    times: Callable[[], list[str]] | None  # As the file spells them.
    dt: float | None

    @property
    def data(self) -> Trajectories:
        return self.padded(np.arange(len(self.lengths)))


def read_trajectories(
    path: Source,
    model: Model,
    *,
    columns: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
) -> Trajectories:
    """Read recordings from a table. docs/data.md describes the formats.

    Args:
        path: A text table, a Parquet, xlsx or `.npz` file, or a pandas or polars frame.
        model: Says which columns to read, and the time step.
        columns: The table's heading for any name that it spells otherwise, as {"time": "clock"}.
        time_unit: Of a numeric time: "s", "ms", "us", "ns", "min", "h" or "days".
        date_order: "dmy" or "mdy", where the dates do not show it.

    Returns:
        One trajectory for each name in the column `trajectory`, in the order of time.

    Raises:
        InputError: Naming the line and column at fault.

    Warns:
        UserWarning: If rows were sorted, or taken as evenly spaced.
    """
    return read_table(path, model, layout=Layout(columns or {}, time_unit, date_order)).data


def wanted_columns(model: Model, truth: bool) -> tuple[list[str], list[str]]:
    """The names that a table must have, and those that it may."""
    required = [*model.observations, *(n for n in model.inputs if n not in _FROM_THE_CLOCK)]
    if shared := [name for name in model.states if truth and name in required]:
        raise InputError(
            f"{shared[0]!r} names both a state and a measured column, so its true and measured "
            f"values cannot be told apart. Rename the column in the table and the model."
        )
    return required, [
        "trajectory",
        "time",
        *model.inputs,
        *((*model.states, "mode") if truth else ()),
    ]


def read_table(
    source: Source, model: Model, *, truth: bool = True, layout: Layout | None = None
) -> Table:
    """Without `truth`, states are not read."""
    required, optional = wanted_columns(model, truth)
    layout = (layout or Layout()).checked([*required, *optional, *model.states])
    headings = [*required, *optional, *TIME_NAMES, *layout.columns.values()]
    if isinstance(source, str | PathLike) and (path := Path(source)).suffix.lower() == ".npz":
        if "observations" in (arrays := _load_arrays(path)):
            return _from_arrays(path, arrays, model)
        sheet = _named_arrays(path, arrays, headings)
    else:
        numeric = {*required, *model.states} - {*TIME_NAMES, *layout.columns.values()}
        sheet = read_sheet(source, headings, numeric=numeric)
    positions = find_columns(sheet, model, truth, layout)
    kept = ~sheet.blank_rows()
    if not positions.keys() & {"time", "trajectory"}:  # An empty row is then a step like any other.
        only_observations = len(sheet.header) == len(model.observations)
        kept = np.logical_or.accumulate(kept[::-1])[::-1] | only_observations
    return from_cells(Cells(sheet.rows(kept), positions), model, layout)


def find_columns(sheet: Sheet, model: Model, truth: bool, layout: Layout) -> dict[str, int]:
    required, optional = wanted_columns(model, truth)
    positions = match_columns(
        sheet, required, optional, {k: v for k, v in layout.columns.items() if v}
    )
    if layout.columns.get("time") == "":
        positions.pop("time", None)
    else:
        states = {
            n: i for i, n in enumerate(sheet.header) if n.strip() in model.states and n != "time"
        }
        positions |= time_columns(sheet, states | positions)
    return positions


def _named_arrays(path: Path, arrays: dict[str, np.ndarray], names: list[str]) -> Sheet:
    chosen = {key: array for key, array in arrays.items() if fold(key) in map(fold, names)}
    shapes = {array.shape for array in chosen.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        raise InputError(
            f"{path} needs an array 'observations', or 1-D arrays of one length named after the "
            "model's columns."
        )
    columns = [pa.array(array.astype(str)) for array in chosen.values()]
    return Sheet(str(path), list(chosen), columns, np.arange(shape[0]) + 1, "row")


def _load_arrays(path: Path) -> dict[str, np.ndarray]:
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.check(f"{path}, unpacked, in bytes,", size, 4 * limits.VALUES, "Split the file.")
        with np.load(path, allow_pickle=False) as file:
            return {name: np.asarray(file[name]) for name in file.files}
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} cannot be read ({error}). Save plain arrays with np.savez."
        ) from error


def _from_arrays(path: Path, arrays: dict[str, np.ndarray], model: Model) -> Table:
    for name in sorted(arrays.keys() - set(_ARRAYS)):
        raise InputError(f"{path}: {unknown('array', name, _ARRAYS)}")
    data = Trajectories(**arrays)
    checked_data(model, data)
    trajectory, step = np.nonzero(real_rows(data))
    return Table(
        data.__getitem__,
        np.asarray(data.lengths),
        [str(i) for i in range(len(data))],
        trajectory,
        step,
        None,
        model.dt,
    )


def trajectory_numbers(cells: Cells) -> tuple[Int[np.ndarray, "row"], list[str]]:
    """Each row's trajectory, numbered in order of appearance, and their names."""
    if "trajectory" not in cells.positions:
        return np.zeros(len(cells.sheet.lines), int), ["0"]
    coded = cells.text("trajectory").dictionary_encode()
    numbers, names = coded.indices.to_numpy().astype(int), coded.dictionary.to_pylist()
    if "" in names and len(names) > 1:
        row = int(np.argmax(numbers == names.index("")))
        raise cells.error(row, "trajectory", "every row needs its trajectory's name.")
    if (
        names[-1].casefold().strip(":") in _FOOTERS
        and (numbers == len(names) - 1).argmax() == len(numbers) - 1 > 0
    ):
        raise cells.error(
            len(numbers) - 1, "trajectory", "this is a summary, not a step. Remove the row."
        )
    warn_of_guess(cells.sheet.where, cells.sheet.encoding, names)
    return numbers, names


def from_cells(cells: Cells, model: Model, layout: Layout) -> Table:
    (trajectory, names), columns = trajectory_numbers(cells), cells.positions
    count, clock = len(trajectory), None
    units = model_units(cells, model)
    mark = decimal_mark(
        cells, [name for name in columns if name not in ("trajectory", "mode", "date")]
    )
    if "time" in columns:
        read = read_times(cells, mark, trajectory, layout, step_of(model))
        order, previous = time_order(cells, read.seconds, trajectory), np.full(count, -1)
        previous[order[1:]] = np.where(np.diff(trajectory[order]) == 0, order[:-1], -1)
        clock = lay_out(cells, read, previous, model)
    else:
        order = np.argsort(trajectory, kind="stable")
        if "dt" not in columns and "time" not in layout.columns:
            message = (
                f"{cells.sheet.where} has no time column, so its rows are taken as evenly spaced."
            )
            warnings.warn(f"{message} Name one with --time.", stacklevel=2)
    strides, step = np.ones(count, int) if clock is None else clock.steps, np.empty(count, int)
    lengths = np.bincount(trajectory, strides).astype(int)
    step[order] = np.cumsum(strides[order]) - 1
    step -= (np.cumsum(lengths) - lengths)[trajectory]
    _check_size(cells, model, strides, int(lengths.sum()))
    cell = (np.cumsum(lengths) - lengths)[trajectory] + step
    in_place = np.array_equal(cell, np.arange(lengths.sum()))

    def spread(values: np.ndarray, blank: float = np.nan) -> np.ndarray:
        """One entry for each step of each trajectory, end to end."""
        if in_place:
            return values
        array = np.full((lengths.sum(), *values.shape[1:]), blank)
        array[cell] = values
        return array

    def numbers(wanted: tuple[str, ...]) -> Float[np.ndarray, "row n"]:
        absent = np.full(count, np.nan)
        return np.stack(
            [
                read_numbers(cells, n, mark) * units.get(n, 1) if n in columns else absent
                for n in wanted
            ],
            1,
        )

    observations, inputs = numbers(model.observations), np.zeros((count, len(model.inputs)))
    for k, name in enumerate(model.inputs):
        inputs[:, k] = _input(cells, name, mark, clock, model) * units.get(name, 1)
    states = numbers(model.states) if _has_states(cells, model) else None
    if not strides.all():
        observations, inputs = merged_readings(cells, model, cell, observations, inputs)
        states = None if states is None else latest(states, cell)
    inputs = spread(inputs) if strides.max() == 1 else _fill_dropped_rows(spread(inputs), model)
    if clock is not None:
        _warn_of_scans(cells, model, mark, trajectory, clock)
    labels = cells.text("mode").dictionary_encode() if "mode" in columns else None
    steps = Trajectories(
        observations=spread(observations),
        states=None if states is None else spread(states),
        inputs=inputs if inputs.size else None,
        modes=None if labels is None else spread(labels.indices.to_numpy(), -1),
    )
    if labels is not None:
        steps = with_mode_indices(
            model, replace(steps, labels=(("modes", tuple(labels.dictionary.to_pylist())),))
        )
        steps = (
            steps if steps.modes is None or (steps.modes >= 0).any() else replace(steps, modes=None)
        )

    def padded(chosen: np.ndarray) -> Trajectories:
        _check_size(cells, model, strides, len(chosen) * int(lengths[chosen].max()))
        return cut_apart(steps, lengths, chosen)

    def times() -> list[str]:
        text = cells.text("time")
        if "date" in columns and pc.all(pc.match_substring_regex(text, r"^\d+:")).as_py():
            text = pc.binary_join_element_wise(cells.text("date"), text, " ")
        return [plain(cell, mark) or cell for cell in text.to_pylist()]

    return Table(
        padded,
        lengths,
        names,
        trajectory,
        step,
        times if clock else None,
        clock.dt if clock else model.dt,
    )


def _warn_of_scans(
    cells: Cells, model: Model, mark: str, trajectory: np.ndarray, clock: Clock
) -> None:
    """Rows of one instant that differ in an input, such as an anchor's place, are no scan."""
    if np.mean(clock.elapsed == 0) < 0.5:
        return
    inputs = [
        read_numbers(cells, n, mark)
        for n in model.inputs
        if n in cells.positions and n not in (*_FROM_THE_CLOCK, *dict(model.accuracy).values())
    ]
    seen = pd.DataFrame({n: np.isfinite(read_numbers(cells, n, mark)) for n in model.observations})
    counts = seen.groupby([trajectory, clock.seconds, *inputs], dropna=False).sum().max(axis=1)
    if counts.mean() > _MOST_AT_ONCE:
        warnings.warn(
            f"{cells.sheet.where} has about {counts.mean():.0f} detections at each time, and all "
            "were taken to be of one target. For several targets or false alarms, use --filter "
            "jpda, or read_detections.",
            stacklevel=2,
        )


def _check_size(cells: Cells, model: Model, strides: np.ndarray, rows: int) -> None:
    size = rows * (sum(model.shape[1:]) + len(model.inputs))
    fix = "Split the file, keeping trajectories of like length together."
    if strides.max() > 10_000:
        line = cells.place(int(strides.argmax()))
        fix = f"Time jumps by {strides.max():,} steps on {line}: start a new trajectory there."
    limits.check(
        f"the number of values in {cells.sheet.where}, padded,", size, limits.VALUES // 4, fix
    )


def _has_states(cells: Cells, model: Model) -> bool:
    """Say which true states are absent, so that a mistyped header does not pass unnoticed."""
    absent = [name for name in model.states if name not in cells.positions]
    if absent and len(absent) < len(model.states):
        message = (
            f"{cells.sheet.where} has no column for {', '.join(absent[:8])}: taken as unlabelled."
        )
        warnings.warn(message, stacklevel=2)
    return len(absent) < len(model.states)


def _input(
    cells: Cells, name: str, mark: str, clock: Clock | None, model: Model
) -> Float[np.ndarray, "row"]:
    own_dt = name == "dt" and name in cells.positions and model.dt is None
    if clock is not None and name in _FROM_THE_CLOCK and not own_dt:
        values = clock.seconds if name == "time" else clock.elapsed / np.maximum(clock.steps, 1)
    elif name in cells.positions:
        values = read_numbers(cells, name, mark)
    elif name == "dt" and model.dt is not None:
        values = np.full(len(cells.sheet.lines), model.dt)
    else:
        raise InputError(
            f"{cells.sheet.where}: the column 'time' is missing, and the model needs it."
        )
    if name in dict(model.accuracy).values():
        if (values < 0).any():
            problem = "a reported deviation cannot be negative. Leave it empty if there is none."
            raise cells.error(int(np.argmax(values < 0)), name, problem)
        return values
    if not np.isfinite(values).all():
        values = np.where(~np.isfinite(values) & _is_unused(cells, name, mark, model), 0, values)
    if not np.isfinite(values).all():
        problem = "an input must be known on every row. Fill it in, or remove the row."
        raise cells.error(int(np.argmin(np.isfinite(values))), name, problem)
    return values


def _is_unused(cells: Cells, name: str, mark: str, model: Model) -> Bool[np.ndarray, "row"]:
    """Where only sensors that saw nothing need this input, as with a landmark's position."""
    unused = np.ones(len(cells.sheet.lines), bool)
    for mode in model.modes:
        if (
            not isinstance(mode.f, StockMotion)
            or not isinstance(mode.h, Sensors)
            or name in names_in(mode.f)
        ):
            return unused & False
        readers = [name in names_in(sensor) for sensor in mode.h.sensors for _ in sensor.measured]
        for column in itertools.compress(model.observations, readers):
            unused &= ~np.isfinite(read_numbers(cells, column, mark))
    return unused


def _fill_dropped_rows(inputs: np.ndarray, model: Model) -> np.ndarray:
    """A dropped row keeps the inputs of the row before, except for its time."""
    for k, name in enumerate(model.inputs):
        if accuracy_inputs(model)[k]:
            continue
        column = pd.Series(inputs[:, k])
        if name in _FROM_THE_CLOCK:
            column = column.bfill() if name == "dt" else column.interpolate()
        inputs[:, k] = column.ffill()
    np.nan_to_num(inputs[:, len(model.inputs) :], copy=False, nan=1)  # Readings' weights.
    return inputs
