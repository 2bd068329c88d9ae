"""The unit of a numeric time: as its heading states it, or as the size of an epoch shows it."""

import re
import unicodedata

import numpy as np

from jmf_jax.io.tables.cells import Cells

TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "days": 864e2}
EPOCH = 1e8  # Seconds. A larger time is a date, not a duration.
SERIAL_DAYS = (20_000, 80_000)  # A spreadsheet's count of days, from 1954 to 2119.
_EPOCH_UNITS = (1.0, 1e-3, 1e-6, 1e-9)
_RECENT = 6.3e8, 4.1e9  # Seconds since 1970: from 1990 to 2100.
_SECOND = "(s|secs?|seconds?)"
_SPELLINGS = {
    _SECOND: 1.0,
    f"m{_SECOND}|milli{_SECOND}?": 1e-3,
    f"[uμ]{_SECOND}|micro{_SECOND}?": 1e-6,
    f"n{_SECOND}|nano{_SECOND}?": 1e-9,
    "mins?|minutes?": 60.0,
    "h|hrs?|hours?": 3600.0,
    "d|days?": 864e2,
    "wks?|weeks?": 7 * 864e2,
}
# Words in a heading's brackets that name a clock or a layout, and no unit.
_NO_UNIT = re.compile(
    r"utc|gmt|z|gpst?|tai|unix|posix|epoch|local|time|timestamp|elapsed|in|of|iso|excel|serial|-|1"
    r"|(utc|gmt)[+-][\d:]+|(?=.*(hh|yy|mm))[ymdhsf:./-]+"
)


def spelled_unit(word: str) -> float | None:
    """In seconds."""
    word = unicodedata.normalize("NFKC", word).casefold().rstrip(".")
    return next((unit for form, unit in _SPELLINGS.items() if re.fullmatch(form, word)), None)


def unit_in_name(heading: str) -> float | None:
    """Of a heading such as time_ms, elapsedMillis or hours."""
    last = re.split(r"[\s_/-]+|(?<=[a-z])(?=[A-Z])", heading.strip())[-1]
    return spelled_unit(re.sub(r"(?i)^time(stamp)?(?=..)", "", last)) if last != "d" else None


def stated_unit(cells: Cells) -> float | None:
    """What the time column's heading says. A unit that is not known is an error."""
    stated = cells.unit("time")
    before_origin = re.split(r"\b(?:since|from|after|of)\b", stated.casefold())[0]
    words = [w for w in re.split(r"[\s,_]+", before_origin) if w and not _NO_UNIT.fullmatch(w)]
    if not words:
        return unit_in_name(cells.sheet.header[cells.positions["time"]])
    if (unit := spelled_unit("".join(words))) is None:
        raise cells.error(
            0,
            "time",
            f"{stated!r} is no unit of time that is known. Say which it is with --time-unit: "
            f"{', '.join(TIME_UNITS)}.",
        )
    return unit


def epoch_unit(values: np.ndarray) -> float | None:
    """The unit in which all these numbers are recent dates. There is at most one."""
    low, high = _RECENT
    return next(
        (u for u in _EPOCH_UNITS if low < values.min() * u <= values.max() * u < high), None
    )
