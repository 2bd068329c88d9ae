"""Tables of unlabelled detections, and of the true targets. See docs/targets.md."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jmf_jax._utils import limits
from jmf_jax._utils.errors import InputError
from jmf_jax._utils.names import fold
from jmf_jax.apps.multitarget.scans import Scans
from jmf_jax.apps.multitarget.sweeps import sweep_ends, sweep_period
from jmf_jax.io.tables.cells import Cells, is_spelled, match_columns
from jmf_jax.io.tables.clock import lay_out, step_of
from jmf_jax.io.tables.numbers import decimal_mark, read_numbers
from jmf_jax.io.tables.read import trajectory_numbers, wanted_columns
from jmf_jax.io.tables.sheets import Source, read_sheet
from jmf_jax.io.tables.times import TIME_NAMES, Layout, read_times, time_columns
from jmf_jax.io.tables.units import model_units
from jmf_jax.model.model import Model, is_timed


def read_detections(
    path: Source,
    model: Model,
    *,
    columns: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    sweep: float | None = None,
) -> Scans:
    """Read scans of detections that have no identity. Rows of one time and sensor are one scan.

    Args:
        path: Any table that `read_trajectories` takes, in any order. It needs a time, and may have
            the columns `trajectory` and `sensor`. A row with empty cells is an empty scan.
        model: Of one target. It says which columns to read.
        columns: As for `read_trajectories`.
        time_unit: Likewise.
        date_order: Likewise.
        sweep: The seconds that a turning sensor takes for one scan, if it gives each detection its
            own time. By default the detections show it. With 0, each time is a scan.

    Returns:
        One scene for each name in `trajectory`. Every scan is as wide as the fullest.

    Raises:
        InputError: Naming the line and column at fault.
    """
    required = wanted_columns(model, truth=False)[0]
    layout = Layout(columns or {}, time_unit, date_order).checked(
        [*required, "trajectory", "time", "sensor"]
    )
    cells, mark = _cells(path, required, ["sensor"], layout)
    units = model_units(cells, model)
    scene, names = trajectory_numbers(cells)
    times = read_times(cells, mark, scene, layout, model.dt)
    labels = (
        cells.text("sensor").to_pandas()
        if "sensor" in cells.positions
        else pd.Series([""] * len(scene))
    )
    spellings = labels.drop_duplicates()
    usual = spellings.groupby(spellings.map(fold)).transform("first")
    sensor, sensors = pd.factorize(labels.map(dict(zip(spellings, usual))), sort=True)
    if "" in sensors and len(sensors) > 1:
        raise cells.error(
            int((labels == "").argmax()), "sensor", "every row needs its sensor's name."
        )

    ys = np.stack([read_numbers(cells, n, mark) * units.get(n, 1) for n in model.observations], 1)
    ends = _scan_times(model, times.seconds, ys, scene * len(sensors) + sensor, sweep)
    ages = ends - times.seconds

    # Scans are numbered in the order of scene, time and sensor. `last` is the latest row of each.
    scan = np.unique(np.stack([scene, ends, sensor], 1), return_inverse=True, axis=0)[1]
    last = pd.Series(ages).groupby(scan).idxmin().to_numpy()
    begins = np.diff(scene[last], prepend=-1) != 0
    of_scans = cells._replace(
        sheet=cells.sheet._replace(
            columns=[c.take(last) for c in cells.sheet.columns], lines=cells.sheet.lines[last]
        )
    )
    previous = np.where(begins, -1, np.arange(len(last)) - 1)
    clock = lay_out(of_scans, times._replace(seconds=times.seconds[last]), previous, model)
    if not is_timed(model) and "dt" not in model.inputs and (clock.steps != 1).any():
        problem = (
            "the model takes fixed steps. Give each step one scan, with a row of empty cells for "
            "an empty one, or use the stock motions."
        )
        raise of_scans.error(int((clock.steps != 1).argmax()), "time", problem)
    seen = np.isfinite(ys).any(1)
    place = pd.Series(scan[seen]).groupby(scan[seen]).cumcount().to_numpy()
    lengths, width = np.bincount(scene[last]), int(place.max(initial=0)) + 1
    limits.check(
        "the number of detections in a scan", width, limits.DETECTIONS, "Split the area into parts."
    )
    shape = len(names), int(lengths.max())
    limits.check(
        "the number of values, padded,",
        int(np.prod(shape)) * width * ys.shape[1],
        limits.VALUES // 8,
        "Split the file.",
    )
    at = scene[last], np.arange(len(last)) - (lengths.cumsum() - lengths)[scene[last]]

    def by_scan(values: np.ndarray) -> np.ndarray:
        array = np.zeros((*shape, *values.shape[1:]), values.dtype)
        array[at] = values
        return array

    def by_detection(values: np.ndarray) -> np.ndarray:
        array = np.full((*shape, width, *values.shape[1:]), np.nan)
        array[at[0][scan[seen]], at[1][scan[seen]], place] = values[seen]
        return array

    timing = {"dt": clock.elapsed, "time": clock.seconds}
    inputs = [
        timing[n] if n in timing else _input(cells, n, mark, last, scan) * units.get(n, 1)
        for n in model.inputs
    ]
    return Scans(
        by_detection(ys),
        by_scan(np.stack(inputs, 1)) if inputs else None,
        by_scan(sensor[last]),
        lengths,
        by_scan(_as_given(cells, mark)[last]),
        np.array(names, object),
        tuple(filter(None, sensors)),
        by_scan(clock.seconds),
        times.unit,
        layout.date_order,
        by_detection(ages) if ages.any() and is_timed(model) else None,
    )


def _scan_times(
    model: Model, seconds: np.ndarray, ys: np.ndarray, source: np.ndarray, sweep: float | None
) -> np.ndarray:
    """The time of each row's scan. `source` numbers the pairs of a scene and a sensor."""
    if sweep is not None and not 0 <= sweep < np.inf:
        raise InputError(f"sweep must be a number of seconds, not {sweep!r}.")
    ends, order, dt = seconds.copy(), np.lexsort((seconds, source)), step_of(model)
    for rows in np.split(order, np.flatnonzero(np.diff(source[order])) + 1):
        period = sweep_period(seconds[rows], ys[rows], dt) if sweep is None and dt else sweep
        if period:
            ends[rows] = sweep_ends(seconds[rows], period)
    return ends


def read_truth(path: Source, model: Model, layout: Layout, scans: Scans) -> pd.DataFrame:
    """With `trajectory`, `time`, `seconds`, `target`, and the states that the table has.

    Times that state no unit are in that of the `scans`.
    """
    own = {
        name: heading for name, heading in layout.columns.items() if name in ("trajectory", "time")
    }
    cells, mark = _cells(path, ["target"], list(model.states), layout._replace(columns=own))
    if not (states := [name for name in model.states if name in cells.positions]):
        raise InputError(
            f"{cells.sheet.where} has no true state. Give it some of {', '.join(model.states)}."
        )
    scene, names = trajectory_numbers(cells)
    frame = {
        "trajectory": np.array(names, object)[scene],
        "time": _as_given(cells, mark),
        "seconds": read_times(
            cells, mark, scene, layout._replace(bare_unit=scans.time_unit), model.dt
        ).absolute,
        "target": cells.text("target").to_pandas(),
    }
    units = model_units(cells, model)
    return pd.DataFrame(
        frame | {n: read_numbers(cells, n, mark) * units.get(n, 1) for n in states}
    ).dropna(subset=states, how="all")


def _cells(
    path: Source, required: list[str], optional: list[str], layout: Layout
) -> tuple[Cells, str]:
    """And their decimal mark."""
    optional = [*optional, "trajectory", "time"]
    sheet = read_sheet(
        path, itertools.chain(required, optional, TIME_NAMES, layout.columns.values())
    )
    positions = match_columns(
        sheet, required, optional, {k: v for k, v in layout.columns.items() if v}
    )
    if "time" not in (positions := positions | time_columns(sheet, positions)):
        raise InputError(
            f"{sheet.where} has no time column, which tells the scans apart. Name it with --time."
        )
    cells = Cells(sheet.rows(~sheet.blank_rows()), positions)
    return cells, decimal_mark(
        cells, [n for n in positions if n not in ("trajectory", "sensor", "target", "date")]
    )


def _as_given(cells: Cells, mark: str) -> np.ndarray:
    """The times, as numbers if they are."""
    if not is_spelled(column := cells.column("time")):
        return column.to_pandas().to_numpy()
    text = cells.text("time").to_pandas()
    if "date" in cells.positions:
        return (cells.text("date").to_pandas() + " " + text).to_numpy(object)
    numbers = pd.to_numeric(text.str.replace(mark, "."), errors="coerce")
    return text.to_numpy(object) if numbers.isna().any() else numbers.to_numpy()


def _input(cells: Cells, name: str, mark: str, last: np.ndarray, scan: np.ndarray) -> np.ndarray:
    values = read_numbers(cells, name, mark)
    if (wrong := ~np.isfinite(values) | (values != values[last][scan])).any():
        raise cells.error(
            int(wrong.argmax()), name, "an input must be known, and the same on all rows of a scan."
        )
    return values[last]
