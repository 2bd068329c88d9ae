"""A cleaned track on an even clock."""

import numpy as np
import pandas as pd

from jmf_jax._utils import limits
from jmf_jax.apps.gps.geodesy import azimuths, rolled_back, unrolled, vectors_at
from jmf_jax.apps.gps.logs.log import Log
from jmf_jax.apps.gps.plane import MODES
from jmf_jax.apps.gps.timeline import TIME_UNIT, timeline

_READINGS = ("elevation", "heart_rate", "cadence")  # Other columns cannot be interpolated.
_MOST_ROWS = 2**25
_SLACK = 1e-6  # Of a tick. A fix this close to one is on it.


def resampled(table: pd.DataFrame, log: Log, every: float) -> pd.DataFrame:
    """Between two fixes, a constant-velocity smoother's mean is the cubic that joins them."""
    late = log.fixes["late"].to_numpy()
    line = timeline(table.assign(_late=late), log.fixes["seconds"].to_numpy(float) + late)
    table, names = line.table, ["v_east", "v_north"] if line.geographic else ["vx", "vy"]
    late = table["_late"].to_numpy()
    clock, origin = _clock(table, line.seconds - late, every)
    clock = clock + late

    # Each fix takes the ticks after the fix before it. One that ends a silence takes only its own.
    last = np.floor(clock / every + _SLACK)
    begins = line.first | line.silent
    counts = last - np.where(begins, np.ceil(clock / every - _SLACK) - 1, np.roll(last, 1))
    limits.check("the number of rows", int(counts.sum()), _MOST_ROWS, "Give a longer --every.")
    after = np.repeat(np.arange(len(table)), counts.astype(int))
    ticks = (last[after] - (np.cumsum(counts)[after] - 1 - np.arange(len(after)))) * every
    before = np.where(begins[after], after, after - 1)
    dt = line.dt[after, None] * ~begins[after, None]
    span = np.where(dt > 0, dt, 1)
    share = np.clip(1 - (clock[after] - ticks)[:, None] / span, 0, 1)

    steps, north = unrolled(line.points, line.first, line.geographic)
    given = table[names].to_numpy(float)
    velocity = vectors_at(azimuths(given) + north, np.hypot(*given.T))
    v0 = velocity[before]
    v1 = velocity[after]
    chord = np.where(dt > 0, steps[after] / span, velocity[after])
    offset = (
        dt * (1 - share) * (share * ((v0 - chord) * (1 - share) - (v1 - chord) * share) - chord)
    )
    velocity = (
        chord
        + (v0 - chord) * (1 - share) * (1 - 3 * share)
        + (v1 - chord) * share * (3 * share - 2)
    )
    points = line.points[after] + offset
    if line.geographic:
        points, velocity = rolled_back(line.points[after], north[after], offset, velocity)

    blended = ["sd_position", *(f"p_{mode}" for mode in MODES)]
    values = table[blended].to_numpy(float)
    values = values[before] * (1 - share) + values[after] * share
    # The path between fixes is less sure than they are, by more the more the velocity changes.
    values[:, 0] = np.hypot(
        values[:, 0], (dt * share * (1 - share))[:, 0] * np.hypot(*(v1 - v0).T) / 4
    )
    position = dict(zip(line.coordinates, points.T))
    result = pd.DataFrame(
        {
            "trajectory": table["trajectory"].iloc[after].reset_index(drop=True),
            "time": _times(table, ticks, origin),
            **{name: position[name] for name in table.columns[2:4]},
            **dict(zip(names, velocity.T)),
            "speed": np.hypot(*velocity.T),
            "course": azimuths(velocity),
            **dict(zip(blended, values.T)),
        }
    )
    for name in (name for name in _READINGS if name in table):
        ends = pd.to_numeric(table[name], errors="coerce").to_numpy(float)[[before, after]]
        ends = np.where(np.isnan(ends), ends[::-1], ends)
        result[name] = ends[0] + (ends[1] - ends[0]) * share[:, 0]
    result.attrs = dict(table.attrs)
    return result


def _clock(table: pd.DataFrame, seconds: np.ndarray, every: float) -> tuple[np.ndarray, object]:
    """Each fix's seconds from an origin that lies on a tick."""
    time = table["time"]
    if time.dtype.kind == "M" and len(time):
        origin = time.min().normalize()
        return (time - origin).dt.total_seconds().to_numpy(), origin
    if TIME_UNIT not in table.attrs:
        return seconds, None
    unit = table.attrs[TIME_UNIT]
    origin = time.min() * unit // every * every
    return seconds - seconds.min() + round(time.min() * unit - origin, 6), origin


def _times(table: pd.DataFrame, ticks: np.ndarray, origin: object) -> object:
    """In the form of the table's own. Times of day become seconds from the first."""
    if isinstance(origin, pd.Timestamp):
        return origin + pd.to_timedelta(np.round(ticks * 1e6).astype(np.int64), unit="us")
    return np.round(ticks if origin is None else (origin + ticks) / table.attrs[TIME_UNIT], 9)
