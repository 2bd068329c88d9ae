"""A log of fixes, whatever it was read from."""

import dataclasses
import itertools
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jmf_jax._utils.errors import InputError
from jmf_jax.io.tables.clock import direction_of, restart
from jmf_jax.io.tables.times import Layout

NO_TIMES = (
    "has no usable times, and a speed needs them. If its fixes are evenly spaced, give the "
    "seconds between them with --step."
)
METRES_PER_HDOP = 3.0  # A consumer receiver's usual range error. Only its changes matter much.


class Options(NamedTuple):
    layout: Layout = Layout()
    step: float | None = None
    coordinates: str | None = None


@dataclasses.dataclass
class Log:
    """The fixes, and the columns that came with them.

    `fixes` has the columns trajectory, time, seconds, east and north. It may have an accuracy in
    metres, a speed in metres a second, a course in degrees and, where `time` is kept as a number,
    the instant that it means. `place` counts a track's rows, void ones too.
    `elements` are the points of a GPX `document`, and `index` is that of the user's frame.
    """

    where: str
    fixes: pd.DataFrame
    others: pd.DataFrame
    skipped: Counter[str]
    geographic: bool = True
    document: Element | None = None
    elements: list[Element] | None = None
    index: pd.Index | None = None
    is_table: bool = False  # Its order has been checked, and its tracks may be of many bodies.

    def keep(self, kept: Bool[np.ndarray, "fix"], reason: str) -> None:
        if "place" not in self.fixes:
            self.fixes["place"] = self.fixes.groupby(
                "trajectory", sort=False, dropna=False
            ).cumcount()
        if not kept.all():
            self.skipped[reason] += int((~kept).sum())
            self.fixes, self.others = (
                frame[kept].reset_index(drop=True) for frame in (self.fixes, self.others)
            )
            self.elements = self.elements and list(itertools.compress(self.elements, kept))
            self.index = None if self.index is None else self.index[kept]


def from_records(
    where: str, records: pd.DataFrame, skipped: Counter[str], extras: list[str]
) -> Log:
    """Of a device that gives instants and degrees. `extras` are kept as other columns."""
    if "seconds" not in records:
        time = records["time"] = pd.to_datetime(
            records["time"], format="ISO8601", utc=True, errors="coerce"
        )
        records["seconds"] = (
            (time - time.min()).dt.total_seconds() if time.notna().any() else np.nan
        )
    east, north = records["east"].to_numpy(float), records["north"].to_numpy(float)
    if len(records) and np.isnan(east).all():
        raise InputError(
            f"{where} has {len(records):,} records but no positions, as when it is recorded "
            "indoors or with the GPS off. There is no track to clean."
        )
    void = is_void(east, north, True)
    check_range(east * ~void, north * ~void, lambda i: f"{where}, point {i + 1}")
    log = Log(where, records, records[extras].dropna(axis=1, how="all"), skipped)
    log.keep(~void, "void")
    return log


def numbers(texts: Iterable[object]) -> np.ndarray:
    """NaN for what is absent or no number."""
    return pd.to_numeric(pd.Series(list(texts), dtype=object), errors="coerce").to_numpy(float)


def is_void(east: np.ndarray, north: np.ndarray, geographic: bool) -> Bool[np.ndarray, "fix"]:
    void = ~(np.isfinite(east) & np.isfinite(north))
    if geographic:  # Ships send 181 and 91 for unknown, and phones log 0, 0 before a fix.
        void |= (east == 181) | (north == 91) | ((east == 0) & (north == 0))
    return void


def check_range(east: np.ndarray, north: np.ndarray, place: Callable[[int], str]) -> None:
    if (wrong := (np.abs(north) > 90) | (east < -180) | (east > 360)).any():
        row = int(wrong.argmax())
        swapped = np.nanmax(np.abs(east)) <= 90 and np.nanmax(np.abs(north)) <= 360
        fix = (
            "Latitude and longitude look swapped. Name the columns with --lat and --lon."
            if swapped
            else "Give decimal degrees, or name columns in metres with --x and --y."
        )
        raise InputError(
            f"{place(row)}: latitude {north[row]:g}, longitude {east[row]:g} is out of range. {fix}"
        )


def finished(log: Log, step: float | None) -> Log:
    """With a time for every fix, or an error."""
    if log.fixes.empty:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in log.skipped.items())
        raise InputError(
            f"{log.where} holds no fixes{f' ({reasons})' if reasons else ''}. Check that the "
            "receiver had a fix, and that this is its log."
        )
    tracks = log.fixes.groupby("trajectory", sort=False, dropna=False)
    if step is not None:
        log.fixes["time"] = log.fixes["seconds"] = step * log.fixes["place"]
        return log
    # Some devices give every fix one dummy instant, with noise in its last digits.
    times = tracks["seconds"].agg(["min", "max", "count"])
    long = times[times["count"] > 2]
    if 2 * times["count"].sum() < len(log.fixes) or (
        len(long) and (long["max"] - long["min"] < 1e-3).all()
    ):
        raise InputError(f"{log.where} {NO_TIMES}")
    log.keep(log.fixes["seconds"].notna().to_numpy(), "with no time")
    if not log.is_table:
        check_order(log)
    return log


def check_order(log: Log) -> None:
    """Refuse a clock that goes back. Sorting by it would interleave two stretches of the track."""
    tracks = log.fixes.groupby("trajectory", sort=False, dropna=False)["seconds"]
    if not (backward := tracks.diff() < 0).any():
        return
    for _, seconds in log.fixes["seconds"][
        backward.groupby(tracks.ngroup()).transform("any")
    ].groupby(tracks.ngroup()):
        if (at := restart(direction_of(times := seconds.to_numpy()) * times)) is not None:
            before, now = log.fixes["time"][seconds.index[at - 1 : at + 1]]
            raise InputError(
                f"{log.where}, fix {seconds.index[at] + 1}: the time goes back from {before} to "
                f"{now}, as a local clock does in autumn. Correct the times, split the log there, "
                "or give --step if its fixes are evenly spaced."
            )
    warnings.warn(
        f"{log.where} is not in the order of time, so its fixes were sorted.", stacklevel=2
    )


def instants(nanoseconds: Int[np.ndarray, "fix"]) -> pd.DatetimeIndex:
    return pd.to_datetime(nanoseconds, unit="ns", utc=True)
