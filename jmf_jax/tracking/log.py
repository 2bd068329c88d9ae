"""A log of fixes, whatever it was read from."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jmf_jax.core.errors import InputError
from jmf_jax.io.times import Layout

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
    """`fixes` has the columns trajectory, time, seconds, east, north and accuracy, and `others` the
    rest. `elements` are the points of a GPX `document`.
    """

    where: str
    fixes: pd.DataFrame
    others: pd.DataFrame
    skipped: Counter[str]
    geographic: bool = True
    document: Any = None
    elements: Any = None

    def keep(self, kept: Bool[np.ndarray, "fix"], reason: str) -> None:
        if not kept.all():
            self.skipped[reason] += int((~kept).sum())
            self.fixes, self.others = (
                frame[kept].reset_index(drop=True) for frame in (self.fixes, self.others)
            )
            self.elements = self.elements and list(itertools.compress(self.elements, kept))


def is_void(east: np.ndarray, north: np.ndarray, geographic: bool) -> Bool[np.ndarray, "fix"]:
    void = ~(np.isfinite(east) & np.isfinite(north))
    if geographic:  # Ships send 181 and 91 for unknown, and phones log 0, 0 before a fix.
        void |= (east == 181) | (north == 91) | ((east == 0) & (north == 0))
    return void


def check_range(east: np.ndarray, north: np.ndarray, place: Callable[[int], str]) -> None:
    if (wrong := (np.abs(north) > 90) | (east < -180) | (east > 360)).any():
        row = int(wrong.argmax())
        swapped = np.abs(east).max() <= 90 and np.abs(north).max() <= 360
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
        log.fixes["time"] = log.fixes["seconds"] = step * tracks.cumcount()
        return log
    # Some devices give every fix one dummy instant, with noise in its last digits.
    times = tracks["seconds"].agg(["min", "max", "count"])
    long = times[times["count"] > 2]
    if 2 * times["count"].sum() < len(log.fixes) or (
        len(long) and (long["max"] - long["min"] < 1e-3).all()
    ):
        raise InputError(f"{log.where} {NO_TIMES}")
    log.keep(log.fixes["seconds"].notna().to_numpy(), "with no time")
    return log


def instants(nanoseconds: Int[np.ndarray, "fix"]) -> pd.DatetimeIndex:
    return pd.to_datetime(nanoseconds, unit="ns", utc=True)
