"""Fixes from a table or a frame, whose columns are found by their usual names."""

import contextlib
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jmf_jax._utils.errors import InputError
from jmf_jax.apps.gps.logs.columns import NAMES, check_one_body, find_roles, identifying_columns
from jmf_jax.apps.gps.logs.log import NO_TIMES, Log, Options, check_range, instants, is_void
from jmf_jax.io.tables.cells import Cells, Sheet, flags, is_empty, is_spelled, trimmed
from jmf_jax.io.tables.clock import time_order
from jmf_jax.io.tables.numbers import decimal_mark, read_numbers
from jmf_jax.io.tables.times import TIME_NAMES, Times, read_times
from jmf_jax.io.tables.units import ANGLES, KNOT, LENGTHS, SPEEDS, size_or, stated_size

_SHORTEST_STEP, _FASTEST = 0.005, 400.0  # Seconds between fixes, and metres a second.
_FASTEST_DEGREES = 0.005  # In a second: Mach 1.6.
_IN_ORBIT = 1e4  # Metres a second.


def table_names(options: Options) -> list[str]:
    """Those by which a table's header is found."""
    usual = [name for names in NAMES.values() for name in names.split()]
    return [*usual, "trajectory", *TIME_NAMES, *options.layout.columns.values()]


def read_fix_table(sheet: Sheet, options: Options, frame: pd.DataFrame | None = None) -> Log:
    """`frame` is the user's, whose types and index are kept."""
    layout = options.layout.checked([*NAMES, "trajectory", "time"])
    kept, evenly = ~sheet.blank_rows(), options.step is not None
    if evenly:  # An empty row between fixes is then a step like any other.
        kept = np.logical_or.accumulate(kept) & np.logical_or.accumulate(kept[::-1])[::-1]
    rows = np.flatnonzero(kept)
    sheet = sheet.rows(kept)
    cells = Cells(sheet, find_roles(sheet, layout))
    east, north, mark = _coordinates(cells)
    planar = "x" in cells.positions
    told = options.coordinates or (_stated_coordinates(cells) if planar else "degrees")
    east, north = (
        values * _unit_size(cells, name, told)
        for name, values in zip(("x", "y") if planar else ("lon", "lat"), (east, north))
    )
    void = is_void(east, north, not planar or told == "degrees")
    skipped = Counter({"void": int(void.sum())})
    if not evenly and "time" not in cells.positions:
        raise InputError(f"{sheet.where} {NO_TIMES} If it has a time column, name it with --time.")
    untimed = np.zeros_like(void) if evenly else is_empty(cells.column("time")) & ~void
    skipped["with no time"], kept = int(untimed.sum()), ~(void | untimed)
    if untimed.any() and not kept.any():
        raise InputError(f"{sheet.where} {NO_TIMES}")
    cells, east, north = cells._replace(sheet=sheet.rows(kept)), east[kept], north[kept]
    fixes = pd.DataFrame({"east": east, "north": north, "accuracy": np.nan, "trajectory": "0"})

    identifiers = identifying_columns(cells.sheet, cells.positions, layout)

    def original(at: int) -> pd.Series:
        name, column = sheet.header[at], cells.sheet.columns[at]
        if at in identifiers and is_spelled(column):
            column = trimmed(column)
        if frame is None or list(frame.columns).count(name) != 1:
            return _typed(column, may_be_float=at not in identifiers)
        own = frame[name].iloc[rows[kept]].reset_index(drop=True)
        return own if column.equals(cells.sheet.columns[at]) else column.to_pandas()

    if identifiers:
        first, *more = map(original, identifiers)
        fixes["trajectory"] = (
            first.astype(str).str.cat([m.astype(str) for m in more], "/", "") if more else first
        )
    if evenly:
        keys = [trimmed(sheet.columns[at]).to_pandas() for at in identifiers] or [
            np.zeros(len(kept))
        ]
        fixes["place"] = pd.Series(kept).groupby(keys).cumcount().to_numpy()[kept]
    if "sog" in cells.positions and not planar:
        fixes["speed"], fixes["course"] = _ship_velocity(cells, mark)
    if "accuracy" in cells.positions:
        fixes["accuracy"] = read_numbers(cells, "accuracy", mark) * size_or(
            cells, "accuracy", LENGTHS, 1, "metres"
        )
    numbers = pd.factorize(fixes["trajectory"], use_na_sentinel=False)[0]
    if fixes.empty:
        fixes["seconds"], fixes["time"] = 0.0, 0.0 if evenly else original(cells.positions["time"])
    elif not evenly:
        times = read_times(cells, mark, numbers, layout, None)
        given = original(cells.positions["time"])
        time_order(cells, times.seconds, numbers)
        fixes["time"], fixes["seconds"] = given, times.seconds
        if times.dated and given.dtype.kind != "M":
            moments = instants(times.origin + np.round(times.seconds * 1e6).astype(np.int64) * 1000)
            fixes["instant" if given.dtype.kind in "iuf" else "time"] = moments
    else:
        fixes["seconds"] = fixes["place"] * options.step
    geographic = not planar or _are_degrees(sheet.where, fixes, numbers, told)
    if geographic:
        check_range(east, north, lambda row: f"{sheet.where}, {cells.place(row)}")
    if not identifiers and "trajectory" not in layout.columns and not evenly:
        check_one_body(sheet.where, fixes, geographic)
    if len(fixes) and not evenly and times.doubt:
        _check_time_unit(sheet.where, fixes, numbers, geographic, times)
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
    return Log(sheet.where, fixes, rest, +skipped, geographic, index=index, is_table=True)


def _ship_velocity(cells: Cells, mark: str) -> tuple[np.ndarray, np.ndarray | float]:
    """AIS gives knots and degrees, with 102.3 and 360 for unknown. A course may be wrapped."""
    speed, unit = read_numbers(cells, "sog", mark), size_or(cells, "sog", SPEEDS, KNOT, "knots")
    speed = np.where((speed < 102.2) | (unit != KNOT), speed * unit, np.nan)
    if "cog" not in cells.positions:
        return speed, np.nan
    course = read_numbers(cells, "cog", mark) * size_or(cells, "cog", ANGLES, 1, "degrees")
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


def _stated_coordinates(cells: Cells) -> str | None:
    kinds = {"metres": LENGTHS, "degrees": ANGLES}
    return next((kind for kind, units in kinds.items() if stated_size(cells, "x", units)), None)


def _unit_size(cells: Cells, name: str, kind: str | None) -> float:
    """In metres or in degrees."""
    units = ANGLES if kind == "degrees" or name in ("lon", "lat") else LENGTHS
    name = name if name in cells.positions else "position"
    return size_or(cells, name, units, 1, "degrees" if units is ANGLES else "metres")


def _check_time_unit(
    where: str, fixes: pd.DataFrame, numbers: np.ndarray, geographic: bool, times: Times
) -> None:
    """A unit that was assumed stands only if the speeds allow it, and allow no finer one."""
    changes = fixes[["east", "north", "seconds"]].groupby(numbers).diff().abs().query("seconds > 0")
    metres = np.hypot(changes["east"], changes["north"]) * (111e3 if geographic else 1)
    step, speed = changes["seconds"].median(), (metres / changes["seconds"]).quantile(0.75)
    finer = step / times.doubt >= _SHORTEST_STEP and speed * times.doubt < _FASTEST
    if finer or speed > _IN_ORBIT:
        raise InputError(
            f"{where}: the times state no unit. Fixes {step:g} s apart would give speeds of "
            f"{speed:.2g} m/s. {times.advice}."
        )


def _are_degrees(where: str, fixes: pd.DataFrame, numbers: np.ndarray, told: str | None) -> bool:
    """GIS exports call longitude and latitude X and Y."""
    if told or fixes.empty or (fixes[["east", "north"]].abs().max() > [180, 90]).any():
        return told == "degrees"
    changes = fixes[["east", "north", "seconds"]].groupby(numbers).diff().abs().query("seconds > 0")
    if (
        np.hypot(changes["east"], changes["north"]) / changes["seconds"]
    ).median() < _FASTEST_DEGREES:
        raise InputError(
            f"{where}: x and y could be metres, or longitude and latitude. Say which, with "
            "--coordinates metres or --coordinates degrees."
        )
    return False


def _typed(column: pa.Array, may_be_float: bool) -> pd.Series:
    """Numbers, where that loses nothing such as a code's leading zeros or its last digits."""
    code = r"^(-?0\d|\+|0x|\d+[eE]\d+$" + (r"|-?\d{20})" if may_be_float else r"|-?\d{16}|-0$|$)")
    if is_spelled(column) and not pc.any(pc.match_substring_regex(column, code)).as_py():
        values = pc.if_else(pc.equal(column, ""), None, column)
        is_long = pc.any(pc.match_substring_regex(column, r"^-?\d{16,}$")).as_py()
        kinds = [] if is_long and values.null_count else [pa.int64()]
        if may_be_float and not is_long:
            kinds.append(pa.float64())
        for kind in kinds:
            with contextlib.suppress(pa.ArrowInvalid):
                return values.cast(kind).to_pandas()
    return column.to_pandas()
