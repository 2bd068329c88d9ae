"""Fixes from a table or a frame, whose columns are found by their usual names."""

import contextlib
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jmf_jax.core.errors import InputError
from jmf_jax.io.cells import Cells, Sheet, flags, is_empty, is_spelled
from jmf_jax.io.clock import time_order
from jmf_jax.io.logs.columns import NAMES, check_one_body, find_roles, identifying_columns
from jmf_jax.io.logs.log import KNOT, NO_TIMES, Log, Options, check_range, instants, is_void
from jmf_jax.io.numbers import decimal_mark, read_numbers
from jmf_jax.io.times import TIME_NAMES, read_times

_FASTEST_DEGREES = 0.005  # In a second: Mach 1.6. Anything in metres moves faster.


def table_names(options: Options) -> list[str]:
    """Those by which a table's header is found."""
    usual = [name for names in NAMES.values() for name in names.split()]
    return [*usual, "trajectory", *TIME_NAMES, *options.layout.columns.values()]


def read_fix_table(sheet: Sheet, options: Options, frame: pd.DataFrame | None = None) -> Log:
    """`frame` is the user's, whose types and index are kept."""
    layout = options.layout.checked([*NAMES, "trajectory", "time"])
    rows = np.flatnonzero(kept := ~sheet.blank_rows())
    sheet = sheet.rows(kept)
    cells = Cells(sheet, find_roles(sheet, layout))
    east, north, mark = _coordinates(cells)
    planar = "x" in cells.positions
    void = is_void(east, north, not planar or options.coordinates == "degrees")
    skipped, evenly = Counter({"void": int(void.sum())}), options.step is not None
    if not evenly and "time" not in cells.positions:
        raise InputError(f"{sheet.where} {NO_TIMES} If it has a time column, name it with --time.")
    untimed = np.zeros_like(void) if evenly else is_empty(cells.column("time")) & ~void
    skipped["with no time"], kept = int(untimed.sum()), ~(void | untimed)
    if untimed.any() and not kept.any():
        raise InputError(f"{sheet.where} {NO_TIMES}")
    cells, east, north = cells._replace(sheet=sheet.rows(kept)), east[kept], north[kept]
    fixes = pd.DataFrame({"east": east, "north": north, "accuracy": np.nan, "trajectory": "0"})

    def original(at: int) -> pd.Series:
        name = sheet.header[at]
        if frame is not None and list(frame.columns).count(name) == 1:
            return frame[name].iloc[rows[kept]].reset_index(drop=True)
        return _typed(cells.sheet.columns[at])

    identifiers = identifying_columns(cells.sheet, cells.positions, layout)
    if identifiers:
        first, *more = map(original, identifiers)
        fixes["trajectory"] = (
            first.astype(str).str.cat([m.astype(str) for m in more], "/", "") if more else first
        )
    if "sog" in cells.positions and not planar:
        fixes["speed"], fixes["course"] = _ship_velocity(cells, mark)
    if "accuracy" in cells.positions:
        fixes["accuracy"] = read_numbers(cells, "accuracy", mark)
    numbers = pd.factorize(fixes["trajectory"], use_na_sentinel=False)[0]
    if fixes.empty:
        fixes["seconds"], fixes["time"] = 0.0, 0.0 if evenly else original(cells.positions["time"])
    elif not evenly:
        times, given = (
            read_times(cells, mark, numbers, layout, None),
            original(cells.positions["time"]),
        )
        time_order(cells, times.seconds, numbers)
        fixes["time"], fixes["seconds"] = given, times.seconds
        if times.origin is not None and given.dtype.kind != "M":
            moments = instants(times.origin + np.round(times.seconds * 1e6).astype(np.int64) * 1000)
            fixes["instant" if given.dtype.kind in "iuf" else "time"] = moments
    else:
        fixes["seconds"] = pd.Series(numbers).groupby(numbers).cumcount() * options.step
    geographic = not planar or _are_degrees(sheet.where, fixes, numbers, options.coordinates)
    if geographic:
        check_range(east, north, lambda row: f"{sheet.where}, {cells.place(row)}")
    if not identifiers and "trajectory" not in layout.columns and not evenly:
        check_one_body(sheet.where, fixes, geographic)
    used = {
        at
        for name, at in cells.positions.items()
        if name in ("lat", "lon", "x", "y", "position", "time")
    }
    used |= {at for at in identifiers if sheet.header[at] == "trajectory"}
    others = [
        original(at).rename(name.strip()) for at, name in enumerate(sheet.header) if at not in used
    ]
    rest = pd.concat(others, axis=1) if others else fixes[[]]
    index = None if frame is None else frame.index[rows[kept]]
    return Log(sheet.where, fixes, rest, +skipped, geographic, index=index)


def _ship_velocity(cells: Cells, mark: str) -> tuple[np.ndarray, np.ndarray | float]:
    """AIS gives knots and degrees, with 102.3 and 360 for unknown. A course may be wrapped."""
    knots = read_numbers(cells, "sog", mark)
    speed = np.where(knots < 102.2, knots * KNOT, np.nan)
    if "cog" not in cells.positions:
        return speed, np.nan
    course = read_numbers(cells, "cog", mark)
    course = np.where(course < 0, course + 409.6, course)
    return speed, np.where(course < 359.95, course, np.nan)


def _coordinates(cells: Cells) -> tuple[np.ndarray, np.ndarray, str]:
    """East, north and the table's decimal mark."""
    names = ["x", "y"] if "x" in cells.positions else ["lon", "lat"]
    if "position" in cells.positions:
        text = cells.text("position")
        parts = pc.extract_regex(text, r"^[(\[]?\s*(?P<lat>[^,;\s]+)[,;\s]+(?P<lon>[^,;\s)\]]+)")
        if (wrong := flags(parts.is_null()) & ~is_empty(text)).any():
            raise cells.error(int(wrong.argmax()), "position", 'write it as "latitude,longitude".')
        header = [cells.sheet.header[cells.positions["position"]]] * 2
        cells = Cells(
            cells.sheet._replace(header=header, columns=[parts.field(n) for n in names]),
            {"lon": 0, "lat": 1},
        )
    mark = decimal_mark(
        cells, [name for name in (*names, "accuracy", "sog", "cog") if name in cells.positions]
    )
    return read_numbers(cells, names[0], mark), read_numbers(cells, names[1], mark), mark


def _are_degrees(where: str, fixes: pd.DataFrame, numbers: np.ndarray, told: str | None) -> bool:
    """GIS exports call longitude and latitude X and Y."""
    points = fixes[["east", "north"]]
    if told or fixes.empty or (points.abs().max() > [180, 90]).any():
        return told == "degrees"
    changes = fixes[["east", "north", "seconds"]].groupby(numbers).diff().abs()
    speed = (
        np.hypot(changes["east"], changes["north"])
        / changes["seconds"].where(changes["seconds"] > 0)
    ).median()
    reach = np.hypot(*(points - points.groupby(numbers).transform("median")).abs().median())
    degrees = bool(
        speed < _FASTEST_DEGREES and np.hypot(*points.abs().median()) > max(10 * reach, 1)
    )
    taken, other = (
        ("longitude and latitude in degrees", "metres") if degrees else ("metres", "degrees")
    )
    warnings.warn(
        f"{where}: x and y were taken as {taken}. If they are {other}, give --coordinates {other}.",
        stacklevel=2,
    )
    return degrees


def _typed(column: pa.Array) -> pd.Series:
    """Numbers, where that loses nothing such as a code's leading zeros."""
    if (
        is_spelled(column)
        and not pc.any(pc.match_substring_regex(column, r"^(0\d|\+|0x|\d{20}|\d+[eE]\d+$)")).as_py()
    ):
        for kind in (pa.int64(), pa.float64()):
            with contextlib.suppress(pa.ArrowInvalid):
                return pc.if_else(pc.equal(column, ""), None, column).cast(kind).to_pandas()
    return column.to_pandas()
