"""Fixes from a table or a frame, whose columns are found by their usual names."""

import contextlib
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jmf_jax.core.errors import InputError
from jmf_jax.core.names import fold
from jmf_jax.io.cells import Cells, Sheet, bare, flags, is_empty, is_spelled, match_columns
from jmf_jax.io.clock import time_order
from jmf_jax.io.numbers import decimal_mark, read_numbers
from jmf_jax.io.sheets import Source, read_sheet
from jmf_jax.io.times import TIME_NAMES, Layout, read_times, time_columns
from jmf_jax.tracking.log import NO_TIMES, Log, Options, check_range, instants, is_void

# In the order in which they are taken.
_NAMES = {
    "lat": "lat latitude location-lat lat_deg latitude_deg latitude_degrees gps_lat gps_latitude",
    "lon": "lon longitude lng long location-long lon_deg longitude_deg longitude_degrees gps_lon "
    "gps_longitude",
    "position": "position latlon lat_lng coordinates location",
    "x": "x easting east x_m pos_x gps_x meas_x",
    "y": "y northing north y_m pos_y gps_y meas_y",
    "accuracy": "accuracy horizontal_accuracy hacc accuracy_m accuracy_meters eph",
    "trajectory": "trajectory trajectory_id traj_id track_id trip_id mmsi icao24 "
    "individual-local-identifier tag-local-identifier vehicle_id vehicle animal_id animal "
    "device_id callsign segment segment_id id",
}
_FASTEST_DEGREES = 0.005  # In a second: Mach 1.6. Anything in metres moves faster.


def read_fix_table(source: Source, options: Options) -> Log:
    layout = options.layout.checked([*_NAMES, "time"])
    usual = [name for names in _NAMES.values() for name in names.split()]
    sheet = read_sheet(source, [*usual, *TIME_NAMES, *layout.columns.values()])
    rows = np.flatnonzero(kept := ~sheet.blank_rows())
    sheet = sheet.rows(kept)
    cells = Cells(sheet, _positions(sheet, layout))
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
    if fixes.empty:
        return Log(sheet.where, fixes, fixes, +skipped)

    def original(at: int) -> pd.Series:
        name = sheet.header[at]
        if hasattr(source, "iloc") and list(source.columns).count(name) == 1:
            return source[name].iloc[rows[kept]].reset_index(drop=True)
        return _typed(cells.sheet.columns[at])

    if "trajectory" in cells.positions:
        fixes["trajectory"] = original(cells.positions["trajectory"])
    if "accuracy" in cells.positions:
        fixes["accuracy"] = read_numbers(cells, "accuracy", mark)
    numbers = pd.factorize(fixes["trajectory"], use_na_sentinel=False)[0]
    if not evenly:
        times, given = (
            read_times(cells, mark, numbers, layout, None),
            original(cells.positions["time"]),
        )
        time_order(cells, times.seconds, numbers)
        as_given = times.origin is None or given.dtype.kind in "iufM"
        fixes["time"] = (
            given
            if as_given
            else instants(
                (times.origin or 0) + np.round(times.seconds * 1e6).astype(np.int64) * 1000
            )
        )
        fixes["seconds"] = times.seconds
    else:
        fixes["seconds"] = pd.Series(numbers).groupby(numbers).cumcount() * options.step
    geographic = not planar or _are_degrees(sheet.where, fixes, numbers, options.coordinates)
    if geographic:
        check_range(east, north, lambda row: f"{sheet.where}, {cells.place(row)}")
    used = {
        at
        for name, at in cells.positions.items()
        if name not in ("accuracy", "date") and (name != "trajectory" or sheet.header[at] == name)
    }
    others = [
        original(at).rename(name.strip()) for at, name in enumerate(sheet.header) if at not in used
    ]
    return Log(
        sheet.where, fixes, pd.concat(others, axis=1) if others else fixes[[]], +skipped, geographic
    )


def _positions(sheet: Sheet, layout: Layout) -> dict[str, int]:
    found = match_columns(
        sheet, [], [], {name: heading for name, heading in layout.columns.items() if heading}
    )
    free = {
        bare(cell): at
        for at, cell in reversed(list(enumerate(sheet.header)))
        if at not in found.values()
    }
    named = next((pair for pair in (("x", "y"), ("lat", "lon")) if found.keys() & set(pair)), None)
    for role, names in _NAMES.items():
        usual = [free[name] for name in map(fold, names.split()) if name in free]
        if usual and role not in layout.columns:
            found[role] = usual[0]
    at = found.get("trajectory")
    if (
        at is not None
        and at == free.get("id")
        and 2 * len(sheet.columns[at].unique()) > len(sheet.lines)
    ):
        del found["trajectory"]  # It numbers the rows.
    for pair in [named] if named else [("lat", "lon"), ("x", "y"), ("position",)]:
        if found.keys() >= set(pair):
            found = {
                k: v for k, v in found.items() if k in (*pair, "accuracy", "trajectory", "time")
            }
            return found | time_columns(sheet, found)
    shown = ", ".join(cell.strip()[:30] for cell in sheet.header[:12])
    raise InputError(
        f"{sheet.where} is no GPX or NMEA log, and has no columns of latitude and longitude or of "
        "x "
        f"and y. Its header has: {shown!r}. Name them with --lat and --lon, or --x and --y."
    )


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
    mark = decimal_mark(cells, [name for name in (*names, "accuracy") if name in cells.positions])
    return read_numbers(cells, names[0], mark), read_numbers(cells, names[1], mark), mark


def _are_degrees(where: str, fixes: pd.DataFrame, numbers: np.ndarray, told: str | None) -> bool:
    """GIS exports call longitude and latitude X and Y."""
    points = fixes[["east", "north"]]
    if told or (points.abs().max() > [180, 90]).any():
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
