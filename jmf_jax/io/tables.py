"""Users' tables and arrays as `Trajectories`. See docs/data.md for the formats."""

import itertools
import warnings
import zipfile
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jmf_jax.core import limits
from jmf_jax.core.errors import InputError, unknown
from jmf_jax.io.cells import Cells, match_columns, read_cells
from jmf_jax.io.clock import Clock, read_clock
from jmf_jax.io.numbers import decimal_mark, plain, read_numbers
from jmf_jax.model.measurements import Sensors
from jmf_jax.model.mode import StockMotion
from jmf_jax.model.model import Model, accuracy_inputs
from jmf_jax.model.parameters import names_in
from jmf_jax.model.trajectories import Trajectories, check_data

_ARRAYS = ("observations", "states", "x0", "inputs", "lengths", "modes")
_FOOTERS = ("total", "totals", "grand total", "sum", "mean", "average")
_FROM_THE_CLOCK = ("dt", "time")


class Table(NamedTuple):
    """The data, and where each row of the file went. Steps without a row were dropped rows."""

    data: Trajectories
    names: list[str]
    trajectory: Int[np.ndarray, "row"]
    step: Int[np.ndarray, "row"]
    times: list[str] | None
    dt: float | None


def read_trajectories(path: str | PathLike[str], model: Model) -> Trajectories:
    """Read recordings from a table. docs/data.md describes the formats.

    Args:
        path: A text table or an `.npz` file, with columns named after the model's.
        model: Says which columns to read, and the time step.

    Returns:
        One trajectory for each name in the column `trajectory`.

    Raises:
        InputError: Naming the line and column at fault.
    """
    return read_table(Path(path), model).data


def read_table(path: Path, model: Model, *, truth: bool = True, dt: float | None = None) -> Table:
    """`dt` is the step of a model that names none. Without `truth`, states are not read."""
    required = [*model.observations, *(n for n in model.inputs if n not in _FROM_THE_CLOCK)]
    optional = ["trajectory", "time", *model.inputs, *((*model.states, "mode") if truth else ())]
    if shared := [name for name in model.states if truth and name in required]:
        raise InputError(
            f"{shared[0]!r} names both a state and a measured column, so its true and measured "
            f"values cannot be told apart. Rename the column in the table and the model."
        )
    if path.suffix.lower() != ".npz":
        return _from_cells(read_cells(path, required, optional), model, model.dt or dt)
    arrays = _load_arrays(path)
    if "observations" in arrays:
        return _from_arrays(path, arrays, model)
    keys = list(arrays)
    positions = match_columns(f"{path} (no array 'observations')", keys, required, optional)
    chosen = {name: arrays[keys[at]] for name, at in positions.items()}
    shapes = {array.shape for array in chosen.values()}
    if len(shapes) > 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        raise InputError(f"{path}: arrays named after columns must be 1-D and of one length.")
    columns = {name: array.astype(str).tolist() for name, array in chosen.items()}
    return _from_cells(Cells(path, columns, range(1, shape[0] + 1)), model, model.dt or dt)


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
    check_data(model, data)
    real = np.arange(data.observations.shape[1]) < np.asarray(data.lengths)[:, None]
    trajectory, step = np.nonzero(real)
    return Table(data, [str(i) for i in range(len(data))], trajectory, step, None, model.dt)


def _from_cells(cells: Cells, model: Model, dt: float | None) -> Table:
    count, columns = len(cells.lines), cells.columns
    labels = columns.get("trajectory", ["0"] * count)
    if "" in labels and any(labels):
        raise cells.error(labels.index(""), "trajectory", "every row needs its trajectory's name.")
    if labels[-1].casefold().strip(":") in _FOOTERS and labels.count(labels[-1]) == 1 < count:
        raise cells.error(count - 1, "trajectory", "this is a summary, not a step. Remove the row.")
    trajectory, names = pd.factorize(np.array(labels, object))
    by_trajectory = pd.Series(np.arange(count)).groupby(trajectory)
    previous = by_trajectory.shift(fill_value=-1).to_numpy()

    mark = decimal_mark(cells, [name for name in columns if name not in ("trajectory", "mode")])
    clock = read_clock(cells, mark, previous, model, dt) if "time" in columns else None
    strides = np.ones(count, int) if clock is None else clock.steps
    step = pd.Series(strides).groupby(trajectory).cumsum().to_numpy() - 1
    lengths = pd.Series(step).groupby(trajectory).max().to_numpy() + 1
    _check_size(cells, model, strides, len(names) * int(lengths.max()))

    def spread(values: np.ndarray, blank: float = np.nan) -> np.ndarray:
        array = np.full((len(names), lengths.max(), *values.shape[1:]), blank)
        array[trajectory, step] = values
        return array

    def numbers(wanted: tuple[str, ...]) -> Float[np.ndarray, "row n"]:
        absent = np.full(count, np.nan)
        return np.stack(
            [read_numbers(cells, n, mark) if n in columns else absent for n in wanted], 1
        )

    inputs = None
    if model.inputs:
        values = np.stack([_input(cells, name, mark, clock, model) for name in model.inputs], 1)
        inputs = _fill_dropped_rows(spread(values), model)
    modes = _modes(cells, model)
    data = Trajectories(
        observations=spread(numbers(model.observations)),
        states=spread(numbers(model.states)) if _has_states(cells, model) else None,
        inputs=inputs,
        lengths=lengths,
        modes=None if modes is None else spread(modes, -1),
    )
    times = [plain(cell, mark) or cell for cell in columns["time"]] if clock else None
    return Table(data, list(names), trajectory, step, times, clock.dt if clock else dt)


def _check_size(cells: Cells, model: Model, strides: np.ndarray, rows: int) -> None:
    size = rows * (sum(model.shape[1:]) + len(model.inputs))
    fix = "Split the file, keeping trajectories of like length together."
    if strides.max() > 10_000:
        line = cells.lines[int(strides.argmax())]
        fix = f"Time jumps by {strides.max():,} steps on line {line}: start a new trajectory there."
    limits.check(f"the number of values in {cells.path}, padded,", size, limits.VALUES // 4, fix)


def _has_states(cells: Cells, model: Model) -> bool:
    """Say which true states are absent, so that a mistyped header does not pass unnoticed."""
    absent = [name for name in model.states if name not in cells.columns]
    if absent and len(absent) < len(model.states):
        message = f"{cells.path} has no column for {', '.join(absent[:8])}: taken as unlabelled."
        warnings.warn(message, stacklevel=2)
    return len(absent) < len(model.states)


def _input(
    cells: Cells, name: str, mark: str, clock: Clock | None, model: Model
) -> Float[np.ndarray, "row"]:
    own_dt = name == "dt" and name in cells.columns and model.dt is None
    if clock is not None and name in _FROM_THE_CLOCK and not own_dt:
        values = clock.seconds if name == "time" else clock.elapsed / clock.steps
    elif name in cells.columns:
        values = read_numbers(cells, name, mark)
    elif name == "dt" and model.dt is not None:
        values = np.full(len(cells.lines), model.dt)
    else:
        raise InputError(f"{cells.path}: the column 'time' is missing, and the model needs it.")
    if name in dict(model.accuracy).values():
        if (values < 0).any():
            problem = "a reported deviation cannot be negative. Leave it empty if there is none."
            raise cells.error(int(np.argmax(values < 0)), name, problem)
        return values
    if not np.isfinite(values).all():
        values[~np.isfinite(values) & _is_unused(cells, name, mark, model)] = 0
    if not np.isfinite(values).all():
        problem = "an input must be known on every row. Fill it in, or remove the row."
        raise cells.error(int(np.argmin(np.isfinite(values))), name, problem)
    return values


def _is_unused(cells: Cells, name: str, mark: str, model: Model) -> Bool[np.ndarray, "row"]:
    """Where only sensors that saw nothing need this input, as with a landmark's position."""
    unused = np.ones(len(cells.lines), bool)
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
        column = pd.DataFrame(inputs[..., k].T)
        if name in _FROM_THE_CLOCK:
            column = column.bfill() if name == "dt" else column.interpolate()
        inputs[..., k] = column.ffill().to_numpy().T
    return inputs


def _modes(cells: Cells, model: Model) -> Int[np.ndarray, "row"] | None:
    """A column `mode` that holds the model's own mode names. Any other is somebody else's."""
    index = {"": -1} | {name: i for i, name in enumerate(model.mode_names)}
    column = cells.columns.get("mode", [])
    if not any(column) or not index.keys() >= set(column):
        return None
    return np.array([index[cell] for cell in column])
