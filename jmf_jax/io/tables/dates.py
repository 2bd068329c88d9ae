"""Dates and times of day as people and devices write them."""

import contextlib
import re
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Int
from pandas.tseries.api import guess_datetime_format

from jmf_jax._utils.errors import InputError

DAY = 86_400 * 10**9  # In nanoseconds, as everything here is.
DATE_ORDERS = ("dmy", "mdy")

_FRACTION = r"(:\d\d)[.,](\d+)"
_CLOCK = r"\d{1,3}:\d\d(:\d\d)?"
# Spellings that pandas does not guess, and what stands in for them.
_RESPELLED = (
    (r"^(\d\d?[/.-]\d\d?[/.-]|\d\d?[ -]\pL+[ -])(69|[7-9]\d)\b", r"\119\2"),
    (r"^(\d\d?[/.-]\d\d?[/.-]|\d\d?[ -]\pL+[ -])(\d\d)\b", r"\120\2"),
    (r"^(\d+/\pL+/\d{4}):", r"\1 "),
    (r"^(\pL.* )([+-]\d{4}) (\d{4})$", r"\1\3 \2"),
    (r"(GMT|UTC)([+-]\d+:?\d*)( \(.*\))?$", r"\2"),
)
_EXAMPLES = "2024-01-31T12:00:00.5, 31/01/2024 12:00, 31 Jan 2024 or 12:00:00"

Fault = Callable[[int, str], InputError]


def read_moments(
    text: pa.Array, order: str | None, fault: Fault
) -> tuple[Int[np.ndarray, "row"], bool]:
    """The instants, and whether they have a date. Without one they count from midnight."""
    for zone in (None, "UTC"):
        with contextlib.suppress(pa.ArrowInvalid):  # ISO 8601 throughout.
            return text.cast(pa.timestamp("ns", zone)).cast(pa.int64()).to_numpy(), True
    # Programs leave out a fraction of zero, so the rows are more alike without it.
    digits = pc.extract_regex(text, r":\d\d[.,](?P<digits>\d{1,9})").flatten()[0].fill_null("")
    fractions = pc.utf8_rpad(digits, 9, "0").cast(pa.int64()).to_numpy()
    whole = pc.replace_substring_regex(text, _FRACTION, r"\1")
    for pattern, replacement in _RESPELLED:
        whole = pc.replace_substring_regex(whole, pattern, replacement)
    cells = whole.to_pandas()
    if not (dated := not re.fullmatch(rf"(?i){_CLOCK}( ?[ap]m| ?Z| UTC|[+-][\d:]+)?", cells[0])):
        readings = [_clock_times(cells, in_minutes=bool(fractions.any()))]
    else:
        readings = [_dates(cells, each) for each in ([order] if order else DATE_ORDERS)]
    first, *other = sorted(readings, key=lambda found: found.isna().sum())
    if first.isna().any():
        cell = text[row := int(first.isna().argmax())].as_py()[:40]
        raise fault(
            row,
            f"{cell!r} is neither a number nor an ISO date or the like, such as {_EXAMPLES}. "
            "All times must have a date or none, and a time zone or none.",
        )
    if other and other[0].notna().all() and not first.equals(other[0]):
        raise fault(
            0,
            f"day and month cannot be told apart in {text[0].as_py()!r}. Say which comes first, "
            "with --date-order dmy or mdy, or write an ISO date.",
        )
    return first.to_numpy().astype(np.int64) + fractions, dated


def _clock_times(cells: pd.Series, in_minutes: bool) -> pd.Series:
    """Two parts are minutes and seconds where the column has fractions, as in 59:59.9."""
    if not cells.str.fullmatch(_CLOCK).all():
        return _dates("1970-01-01 " + cells, "mdy")
    full = cells.where(cells.str.count(":") > 1, "0:" + cells if in_minutes else cells + ":00")
    return pd.to_timedelta(full, errors="coerce").astype("m8[ns]")


def _dates(cells: pd.Series, order: str) -> pd.Series:
    """In UTC, and NaT from the first cell that cannot be read with day and month in this order.

    Each spelling gets one format. Left to itself, pandas would swap day and month cell by cell.
    """
    found, zoned = pd.Series(pd.NaT, cells.index, "M8[ns]"), set()
    while len(left := cells[found.isna()]):
        by_number = re.match(r"\d\d?[/.-] ?\d\d?\D", cell := left.iloc[0])
        with warnings.catch_warnings(action="ignore"):
            form = guess_datetime_format(cell, bool(by_number) and order == "dmy") or ""
        zoned.add("%z" in form.lower())
        swapped = by_number and form.startswith("%d") != (order == "dmy")
        if "%Y" not in form or "%d" not in form or swapped or len(zoned) > 1:
            break
        form = form.replace("%H", "%I") if "%p" in form else form
        read = pd.to_datetime(left, format=form, errors="coerce", utc=True).dt.tz_convert(None)
        if not (usual := read.dt.year.between(1700, 2250)).iloc[0]:
            break
        found[left.index] = read.where(usual).astype("M8[ns]")
    return found


def packed_dates(whole: Int[np.ndarray, "row"]) -> Int[np.ndarray, "row"] | None:
    """Numbers such as 20240131 or 20240131235959 as instants, if every one is such a date."""
    digits = len(str(whole.min()))
    if (
        digits not in (8, 10, 12, 14, 17)
        or not 1950 <= int(str(whole.min())[:4]) <= int(str(whole.max())[:4]) <= 2100
        or len(str(whole.max())) != digits
    ):
        return None
    dates, rest = np.divmod(whole * 10 ** (17 - digits), 10**9)
    unique, index = np.unique(dates, return_inverse=True)
    days = pd.to_datetime(unique.astype(str), format="%Y%m%d", errors="coerce")
    clock = packed_clock(rest // 1000)
    if clock is None or days.isna().any():
        return None
    return days.as_unit("ns").asi8[index] + clock * 10**9 + rest % 1000 * 10**6


def packed_clock(whole: Int[np.ndarray, "row"]) -> Int[np.ndarray, "row"] | None:
    """Numbers such as 235959 as seconds, if every one is such a time of day."""
    hours, minutes, seconds = whole // 10_000, whole // 100 % 100, whole % 100
    valid = (whole >= 0) & (hours < 24) & (minutes < 60) & (seconds < 60)
    return (hours * 60 + minutes) * 60 + seconds if valid.all() else None
