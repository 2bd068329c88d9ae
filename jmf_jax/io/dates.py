"""Dates and times of day as people and devices write them."""

import contextlib
import datetime
import re
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser
from jaxtyping import Bool, Int

from jmf_jax.core.errors import InputError
from jmf_jax.io.cells import flags, is_empty

DAY = 86_400 * 10**9  # In nanoseconds, as everything here is.
DATE_ORDERS = ("dmy", "mdy")

_MOMENT = (
    r"(?i)^(?:(?P<date>[^:]*?)(?:[T_,\s-]+|$))??"
    r"(?:(?P<h>\d{1,3}):(?P<m>\d\d)(?::(?P<s>\d\d))?(?:[.,:](?P<fraction>\d+))?\s*(?P<half>[ap]\.?m\.?)?"
    r"\s*(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?)?)?$"
)
# Forms that are first rewritten as a date followed by a time.
_REARRANGED = (
    (r"^(\d{8})T(\d\d)(\d\d)(\d\d)", r"\1T\2:\3:\4"),  # 20240325T100000
    (r"^([^:]*\pL[^:]*) (\d+:\d\d.*) (\d{4})$", r"\1 \3 \2"),  # Mon Mar 25 10:00:00 2024
    (r"^(\d+/\pL+/\d{4}):", r"\1 "),  # 25/Mar/2024:10:00:00
    (r"(GMT[+-]\d{4}) \(.*\)$", r"\1"),  # GMT+0100 (Central European Time)
)
_NUMERIC_DATE = re.compile(r"(\d{1,2})[/.-] ?(\d{1,2})[/.-] ?(\d{4}|\d\d)\.?")
_DEFAULTS = datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 3)
_EXAMPLES = "2024-01-31T12:00:00.5, 31/01/2024 12:00, 31 Jan 2024 or 12:00:00"

Fault = Callable[[int, str], InputError]


def read_moments(
    text: pa.Array, order: str | None, fault: Fault
) -> tuple[Int[np.ndarray, "row"], bool]:
    """The instants, and whether they have a date. Without one they count from midnight.

    Arrow splits every cell, and dateutil reads each distinct date. Parsing whole cells with
    dateutil or pandas would be far slower, and would settle day and month cell by cell.
    """
    for zone in (None, "UTC"):
        with contextlib.suppress(pa.ArrowInvalid):  # ISO 8601 throughout.
            return text.cast(pa.timestamp("ns", zone)).cast(pa.int64()).to_numpy(), True
    for pattern, replacement in _REARRANGED:
        text = pc.replace_substring_regex(text, pattern, replacement)
    parts = pc.extract_regex(text, _MOMENT)

    def check(bad: Bool[np.ndarray, "row"], problem: str | None = None) -> None:
        if bad.any():
            cell = text[row := int(bad.argmax())].as_py()[:40]
            unreadable = (
                f"{cell!r} is neither a number nor an ISO date or the like, such as {_EXAMPLES}."
            )
            raise fault(row, problem or (unreadable if cell else "every row needs a time."))

    def each(field: str, convert: Callable[[list[str]], Sequence[float]]) -> np.ndarray:
        """Each distinct spelling is converted once."""
        coded = parts.field(field).dictionary_encode()
        return np.asarray(convert(coded.dictionary.to_pylist()))[coded.indices.to_numpy()]

    def whole(field: str) -> np.ndarray:
        return each(field, lambda cells: [int(cell) if cell else -1 for cell in cells])

    check(flags(parts.is_null()) | is_empty(text))
    hours, minutes, seconds = map(whole, "hms")
    fraction = pc.utf8_rpad(pc.utf8_slice_codeunits(parts.field("fraction"), 0, 9), 9, "0")
    dated, zoned = (~is_empty(parts.field(name)) for name in ("date", "zone"))
    half = each("half", lambda cells: [" ap".index(cell[:1].lower() or " ") for cell in cells])
    check((minutes > 59) | (seconds > 60) | (hours > np.where(half, 12, np.where(dated, 24, 999))))
    check(
        dated != dated[0], "some times have a date and some do not. Give all of them one, or none."
    )
    check(
        zoned != zoned[0],
        "some times have a time zone and some do not. Give all of them one, or none.",
    )
    hours = np.where(half > 0, hours % 12 + 12 * (half - 1), hours)
    clock = np.maximum(hours * 60 + minutes, 0)
    # Where cells such as 59:59.9 have a fraction, the column holds minutes and seconds.
    short = seconds < 0
    in_minutes = short & (short & ~is_empty(parts.field("fraction"))).any()
    clock = np.where(in_minutes, clock, clock * 60 + np.maximum(seconds, 0))
    clock = (clock - each("zone", lambda cells: list(map(_offset, cells)))) * 10**9 + fraction.cast(
        pa.int64()
    ).to_numpy()
    if not dated[0]:
        return clock, False
    days = each("date", lambda cells: _days(cells, order, fault))
    check(np.isnan(days))
    return days.astype(np.int64) * DAY + clock, True


def _offset(zone: str) -> int:
    found = re.search(r"([+-])(\d\d):?(\d\d)?", zone)
    return int(found[1] + "60") * (60 * int(found[2]) + int(found[3] or 0)) if found else 0


def _days(dates: list[str], order: str | None, fault: Fault) -> list[float]:
    """Since 1970, or NaN. One date that reads only one way settles the order for all."""
    readings = [
        [_day(date, each) for date in dates] for each in ([order] if order else DATE_ORDERS)
    ]
    first, *other = sorted(readings, key=lambda days: np.isnan(days).sum())
    if other and not np.isnan(other[0]).any() and first != other[0]:
        raise fault(
            0,
            f"day and month cannot be told apart in {dates[0]!r}. Say which comes first, with "
            "--date-order dmy or mdy, or write an ISO date.",
        )
    return first


def _day(date: str, order: str) -> float:
    if found := _NUMERIC_DATE.fullmatch(date):  # dateutil would swap a day and month that misfit.
        day, month = (found[1], found[2]) if order == "dmy" else (found[2], found[1])
        year = found[3] if len(found[3]) == 4 else ("19" if found[3] > "68" else "20") + found[3]
        date = f"{year}-{month}-{day}"
    elif not re.search(r"[^\W\d]{3}|^\d{4}", date):
        return np.nan
    try:
        # dateutil fills in what is absent from a default. Two defaults expose that.
        first, second = (parser.parse(date, default=default) for default in _DEFAULTS)
    except (ValueError, OverflowError):
        return np.nan
    if first != second or first.tzinfo or not 1700 <= first.year <= 2250:
        return np.nan
    return (first - datetime.datetime(1970, 1, 1)).days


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
    days, clock = np.array([_day(str(date), "dmy") for date in unique]), packed_clock(rest // 1000)
    if clock is None or np.isnan(days).any():
        return None
    return days.astype(np.int64)[index] * DAY + clock * 10**9 + rest % 1000 * 10**6


def packed_clock(whole: Int[np.ndarray, "row"]) -> Int[np.ndarray, "row"] | None:
    """Numbers such as 235959 as seconds, if every one is such a time of day."""
    hours, minutes, seconds = whole // 10_000, whole // 100 % 100, whole % 100
    valid = (whole >= 0) & (hours < 24) & (minutes < 60) & (seconds < 60)
    return (hours * 60 + minutes) * 60 + seconds if valid.all() else None
