"""Find a table's time column, and read it as seconds."""

import re
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Int

from jmf_jax._utils.errors import unknown
from jmf_jax._utils.names import fold
from jmf_jax.io.tables.cells import Cells, Sheet, bare, is_empty, is_spelled
from jmf_jax.io.tables.dates import DATE_ORDERS, DAY, packed_clock, packed_dates, read_moments
from jmf_jax.io.tables.numbers import plain, read_numbers
from jmf_jax.io.tables.time_units import (
    EPOCH,
    SERIAL_DAYS,
    TIME_UNITS,
    epoch_unit,
    spelled_unit,
    stated_unit,
)

# In the order in which they are taken.
TIME_NAMES = (
    "time", "timestamp", "datetime", "t", "time_s", "time_sec", "time_ms", "time_us", "time_ns",
    "timestamp_s", "timestamp_ms", "timestamp_us", "timestamp_ns", "stamp", "date/time", "utc",
    "time_utc", "utc_time", "timestamp_utc", "datetime_utc", "gps_time", "unix_time",
    "base_date_time", "elapsed", "elapsed_time", "seconds", "ts", "tracked_at", "recorded_at",
    "fix_time", "gpst", "date",
)  # fmt: skip
_SERIAL_1970 = 25_569
# 12:30 may be mm:ss, seconds may be milliseconds, and an epoch may be microseconds since boot.
CLOCK_DOUBT, _COUNT_DOUBT, _EPOCH_DOUBT = 60.0, 1e3, 1e6


class Layout(NamedTuple):
    """What a table does not say itself. `columns` gives the table's heading for a name of ours."""

    columns: Mapping[str, str] = MappingProxyType({})
    time_unit: str | None = None
    date_order: str | None = None
    bare_unit: float | None = None  # In seconds, for numbers whose heading states none.

    def checked(self, names: Sequence[str]) -> "Layout":
        for what, given, choices in (
            ("time unit", self.time_unit, TIME_UNITS),
            ("date order", self.date_order, DATE_ORDERS),
        ):
            if given is not None and given not in choices:
                raise unknown(what, given, choices)
        for name in self.columns.keys() - set(names):
            raise unknown("name for a column", name, names)
        return self


class Times(NamedTuple):
    """A table's times.

    Attributes:
        seconds: Since `origin`, which keeps them exact where the times are large.
        origin: In nanoseconds since 1970 if they are `dated`, and since the clock's zero if not.
        dated: Whether the date is known.
        doubt: By what factor they would change in the nearest other unit that they could be in.
            None if the unit is stated.
        unit: That of numbers, in seconds.
    """

    seconds: Float[np.ndarray, "row"]
    origin: int = 0
    dated: bool = False
    doubt: float | None = None
    unit: float | None = None

    @property
    def absolute(self) -> Float[np.ndarray, "row"]:
        return self.origin / 10**9 + self.seconds

    @property
    def advice(self) -> str:
        """How to settle the doubt."""
        if self.doubt == CLOCK_DOUBT:
            return "Give --time-unit min if the times are hh:mm, or --time-unit s if mm:ss"
        return f"Say which unit the times are in, with --time-unit ({', '.join(TIME_UNITS)})"


def time_columns(sheet: Sheet, taken: Mapping[str, int]) -> dict[str, int]:
    """The column `time`, by any of its usual names, and a `date` beside it."""
    free = {at: bare(cell) for at, cell in enumerate(sheet.header) if at not in taken.values()}
    usual = [at for name in map(fold, TIME_NAMES) for at, cell in free.items() if cell == name]
    usual += [
        at
        for at, cell in free.items()
        if (found := re.fullmatch(r"(?:timestamp|time|elapsed)(..+)", cell))
        and spelled_unit(found[1])
    ]
    if "time" not in taken and not usual:
        return {}
    time = taken["time"] if "time" in taken else usual[0]
    dates = [
        at for at, cell in free.items() if cell in ("date", "utcdate", "dateutc") and at != time
    ]
    return {"time": time, **({"date": dates[0]} if dates else {})}


def usual_gap(gaps: Float[np.ndarray, "gap"]) -> float | None:
    """The step between rows, leaving out dropped rows and rows of one instant."""
    if not (gaps := np.sort(np.abs(gaps[gaps != 0]))).size:
        return None
    count = np.searchsorted(gaps, 1.5 * np.quantile(gaps, 0.25))
    return float(gaps[[(count - 1) // 2, count // 2]].mean())  # Their median.


def read_times(
    cells: Cells, mark: str, trajectory: Int[np.ndarray, "row"], layout: Layout, dt: float | None
) -> Times:
    """The one reader of time. `dt`, the step that is expected, helps to recognise hhmmss."""
    column, grouped = cells.column("time"), np.argsort(trajectory, kind="stable")
    within = np.diff(trajectory[grouped]) == 0

    def gaps(values: np.ndarray) -> np.ndarray:
        return np.diff(values[grouped])[within]

    def moments(name: str, text: pa.Array) -> tuple[np.ndarray, bool]:
        return read_moments(text, layout.date_order, lambda row, why: cells.error(row, name, why))

    def from_clock(nanoseconds: np.ndarray, period: int = DAY) -> Times:
        if "date" in cells.positions:
            return _from_instants(moments("date", cells.text("date"))[0] + nanoseconds)
        change = np.diff(nanoseconds[grouped], prepend=nanoseconds[grouped[0]]) * np.append(
            0, within
        )
        passed = np.empty_like(nanoseconds)
        passed[grouped] = np.cumsum((change < -period // 2).astype(int) - (change > 0.95 * period))
        return _from_instants(nanoseconds + period * passed)._replace(dated=False)

    if (empty := is_empty(column)).any():
        raise cells.error(int(empty.argmax()), "time", "every row needs a time.")
    if pa.types.is_temporal(column.type):
        per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[column.type.unit]
        instants = column.cast(pa.int64()).to_numpy() * (10**9 // per_second)
        return (
            _from_instants(instants)
            if pa.types.is_timestamp(column.type)
            else Times(instants / 1e9)
        )
    if is_spelled(column) and plain(column[0].as_py().strip(), mark) is None:
        instants, dated = moments("time", cells.text("time"))
        if dated:
            return _from_instants(instants)
        two_parts = pc.match_substring_regex(cells.text("time"), r"^\d+:\d\d([.,]\d+)?$")
        if not pc.all(two_parts).as_py():
            return from_clock(instants)
        if pc.any(pc.match_substring_regex(cells.text("time"), "[.,]")).as_py():
            return from_clock(instants, DAY // 24)
        if layout.time_unit == "s":
            return from_clock(instants // 60, DAY // 24)
        certain = layout.time_unit or "date" in cells.positions
        return from_clock(instants)._replace(doubt=None if certain else CLOCK_DOUBT)
    values = read_numbers(cells, "time", mark)
    if not np.isfinite(values).all():
        raise cells.error(int(np.argmin(np.isfinite(values))), "time", "every row needs a time.")
    whole, fraction = _exactly(cells, mark, values)
    unit = TIME_UNITS[layout.time_unit] if layout.time_unit else stated_unit(cells)
    counted, unit, doubt = (whole - whole.min()) + fraction, unit or layout.bare_unit, None
    if unit is None:
        if (dates := packed_dates(whole)) is not None:
            return _from_instants(dates + np.round(fraction * 1e9).astype(np.int64))
        if (clock := packed_clock(whole)) is not None and _is_clock(
            cells, whole, gaps(clock + fraction), gaps(counted), dt
        ):
            return from_clock(clock * 10**9 + np.round(fraction * 1e9).astype(np.int64))
        unit, doubt = (epoch, _EPOCH_DOUBT) if (epoch := epoch_unit(values)) else (1, _COUNT_DOUBT)
    if unit == TIME_UNITS["days"] and SERIAL_DAYS[0] < values.min() < SERIAL_DAYS[1]:
        return _from_instants(
            np.round((values - _SERIAL_1970) * DAY / 1e4).astype(np.int64) * 10**4
        )._replace(unit=unit)
    smallest = np.abs(values).min()
    if smallest < EPOCH or np.ptp(values) > smallest:
        return Times(values * unit, doubt=doubt, unit=unit)
    shift = counted.min()
    origin = int(whole.min()) * round(unit * 1e9) + round(shift * unit * 1e9)
    dated = EPOCH <= origin / 1e9 < 90 * EPOCH
    return Times((counted - shift) * unit, origin, dated, doubt, unit)


def _from_instants(nanoseconds: Int[np.ndarray, "row"]) -> Times:
    return Times((nanoseconds - nanoseconds.min()) / 1e9, int(nanoseconds.min()), True)


def _exactly(cells: Cells, mark: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The whole and the fractional part. Float64 cannot hold a date to the nanosecond."""
    whole, column = np.floor(np.clip(values, -(2.0**62), 2.0**62)), cells.column("time")
    if (size := np.abs(values).max()) < EPOCH:
        return whole.astype(np.int64), values - whole
    if pa.types.is_integer(column.type):
        return column.cast(pa.int64(), safe=False).to_numpy(), np.zeros(len(values))
    if is_spelled(column) and size < 2.0**62:
        parts = pc.extract_regex(cells.text("time"), rf"^(?P<whole>\d+)(?:\{mark}(?P<rest>\d*))?$")
        if not parts.null_count:
            rest = pc.utf8_rpad(pc.utf8_slice_codeunits(parts.field("rest"), 0, 12), 12, "0")
            return parts.field("whole").cast(pa.int64()).to_numpy(), rest.cast(
                pa.int64()
            ).to_numpy() / 1e12
    return whole.astype(np.int64), np.round(values - whole, max(0, 15 - int(np.log10(size))))


def _is_clock(
    cells: Cells, whole: np.ndarray, as_clock: np.ndarray, as_count: np.ndarray, dt: float | None
) -> bool:
    """Whether numbers such as 235959 are hhmmss: padded so, or steady only when read so."""
    if (
        is_spelled(cells.column("time"))
        and pc.any(pc.match_substring_regex(cells.text("time"), r"^0\d{5}(\D|$)")).as_py()
    ):
        return True
    if whole.max() < 10_000 or not as_clock.size:
        return False
    as_clock = np.where(as_clock < -43_200, as_clock + 86_400, as_clock)
    steady = 1.5 * min(usual_gap(as_clock) or np.inf, np.inf if dt is None else 2 * dt)
    jumps = np.abs(as_count) > 1.5 * min(
        usual_gap(as_count) or np.inf, np.inf if dt is None else dt
    )
    return bool((jumps & (np.abs(as_count - as_clock) > 1) & (np.abs(as_clock) <= steady)).any())
