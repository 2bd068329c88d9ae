"""Where and when a cleaned track stood still."""

import numpy as np
import pandas as pd

from jmf_jax._utils.errors import InputError
from jmf_jax.apps.gps.geodesy import unrolled
from jmf_jax.apps.gps.timeline import ONE_BODY, Timeline, timeline

# After a silence, the first fix may be off by so many metres, and come so many seconds late.
_FIRST_FIX_METRES, _FIRST_FIX_SECONDS = 100.0, 60.0
_SAME_PLACE = 30.0  # Metres.
_FIDGET_METRES, _FIDGET_SECONDS = 10.0, 20.0  # A move within both does not end a stop.
_CREEP = 0.5  # Metres a second. Two sparse fixes at rest may have a journey between them.


def stops(cleaned: pd.DataFrame, at_least: float = 60) -> pd.DataFrame:
    """List the stops of cleaned tracks.

    Args:
        cleaned: From `track`.
        at_least: The seconds that a stop must last.

    Returns:
        One row for each stop: `trajectory`, `start`, `end`, `duration` in seconds, and `lat` and
        `lon`, or `x` and `y`.

    Raises:
        InputError: If the table is not one of `track`'s, or `at_least` is negative.
    """
    if not 0 <= at_least < np.inf:
        raise InputError(f"at_least must be a number of seconds, not {at_least}.")
    line = _joined(timeline(cleaned))
    table, steps = line.table, unrolled(line.points, line.first, line.geographic)[0]
    path, moved = steps.cumsum(0), np.hypot(*steps.T)
    at_rest = table["p_stopped"].to_numpy() > 0.5
    stayed = at_rest & np.roll(at_rest, 1) & (moved < _CREEP * line.dt + _FIDGET_METRES)
    # Between sparse fixes, or in a silence, the speed is not seen. The places show the stop.
    speed = table["speed"].rolling(7, min_periods=1, center=True).max().to_numpy()
    near = np.where(line.silent, _FIRST_FIX_METRES + _FIRST_FIX_SECONDS * speed, _SAME_PLACE)
    unseen = line.silent | (line.dt >= _FIDGET_SECONDS)
    stayed = (stayed & ~line.silent) | (unseen & (moved < np.minimum(near, _CREEP / 2 * line.dt)))
    still = stayed & ~line.first  # For each fix: whether the body stood still since the one before.
    edges = np.diff(still.astype(int), prepend=0, append=0)
    starts, ends = np.flatnonzero(edges > 0) - 1, np.flatnonzero(edges < 0) - 1

    track = np.cumsum(line.first)
    joined = (
        (track[starts[1:]] == track[ends[:-1]])
        & (line.seconds[starts[1:]] - line.seconds[ends[:-1]] < _FIDGET_SECONDS)
        & (np.hypot(*(path[starts[1:]] - path[ends[:-1]]).T) < _FIDGET_METRES)
    )
    starts = np.delete(starts, np.flatnonzero(joined) + 1)
    ends = np.delete(ends, np.flatnonzero(joined))
    duration = line.seconds[ends] - line.seconds[starts]
    starts, ends, duration = (part[duration >= at_least] for part in (starts, ends, duration))

    def central(start: int, end: int) -> int:
        points = path[start : end + 1]
        return start + int(np.hypot(*(points - np.median(points, 0)).T).argmin())

    def rows(columns: str | list[str], at: np.ndarray | list[int]) -> pd.DataFrame:
        return table[columns].iloc[at].reset_index(drop=True)

    times = {"start": rows("time", starts), "end": rows("time", ends), "duration": duration}
    position = rows(
        ["lat", "lon"] if line.geographic else ["x", "y"], list(map(central, starts, ends))
    )
    return pd.concat([rows(["trajectory"], starts).assign(**times), position], axis=1)


def _joined(line: Timeline) -> Timeline:
    """Join one body's tracks by a silence. A device begins a new segment after a pause."""
    names = line.table["trajectory"][line.first].astype(str)
    owners = names.str.rpartition("/")[0] if len(names) else names
    follows = np.zeros(len(line.dt), bool)
    follows[line.first] = line.table.attrs.get(ONE_BODY, False) or (owners == owners.shift()) & (
        owners != ""
    )
    gaps = np.diff(line.seconds, prepend=np.inf)
    follows &= gaps > 0
    return line._replace(
        dt=np.where(follows, gaps, line.dt),
        first=line.first & ~follows,
        silent=line.silent | follows,
    )
