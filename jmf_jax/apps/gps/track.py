"""From a log to its cleaned table."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jmf_jax._utils.errors import DivergenceError, InputError
from jmf_jax.apps.gps import engine
from jmf_jax.apps.gps.geodesy import azimuths, rolled_back, unrolled, vectors_at
from jmf_jax.apps.gps.logs.log import Log, Options
from jmf_jax.apps.gps.logs.read import read_log
from jmf_jax.apps.gps.plane import MODES, OUTLIER_LOGIT, Fixes
from jmf_jax.apps.gps.reports import delays, usable_speeds
from jmf_jax.apps.gps.resampling import resampled
from jmf_jax.apps.gps.timeline import ONE_BODY, note_time_unit, silences
from jmf_jax.io.tables.sheets import Source
from jmf_jax.io.tables.times import Layout

# Of a reported accuracy. Receivers' errors are mostly slow drift, which the fixes do not show.
_UNSEEN_SHARE = 0.5


class Summary(NamedTuple):
    """In metres and seconds."""

    fixes: int
    tracks: int
    outliers: int
    gaps: int
    raw_distance: float
    distance: float
    time_moving: float
    top_speed: float


def track(
    path_or_frame: Source,
    causal: bool = False,
    *,
    columns: Mapping[str, str] | None = None,
    step: float | None = None,
    coordinates: str | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    every: float | None = None,
) -> pd.DataFrame:
    """Clean a log of fixes, with no model, no truth and no training. See docs/tracks.md.

    Args:
        path_or_frame: A GPX, NMEA, FIT, TCX, GeoJSON or GnssLogger file, any table that
            `read_trajectories` takes, or a frame or GeoDataFrame. A file may be gzipped.
        causal: Use only each fix and the earlier ones. By default later ones are used too.
        columns: The table's heading for any of "lat", "lon", "x", "y", "time", "accuracy" and
            "trajectory" that is not found by its usual names.
        step: The seconds between fixes, for a log with no times.
        coordinates: Whether columns x and y are "degrees" or "metres". By default it is guessed.
        time_unit: As for `read_trajectories`.
        date_order: As for `read_trajectories`.
        every: Give the smoothed track at multiples of so many seconds, and not at the fixes.
            Long silences get no rows.

    Returns:
        One row for each fix, in the log's order, in metres, seconds and degrees. A frame keeps
        its index.

    Raises:
        InputError: If the log has no fixes or no times, or its coordinates are out of range.

    Warns:
        UserWarning: If rows were skipped or sorted, or the kind of coordinates was guessed.
    """
    check_every(every, causal)
    log = read_log(
        path_or_frame, Options(Layout(columns or {}, time_unit, date_order), step, coordinates)
    )
    if log.skipped:
        warnings.warn(f"{log.where}: {skipped_text(log)}.", stacklevel=2)
    table = cleaned(log, causal)[0]
    if every is not None:
        return resampled(table, log, every)
    return table if log.index is None else table.set_axis(log.index)


def check_every(every: float | None, causal: bool) -> None:
    if every is not None and not 0 < every < np.inf:
        raise InputError(f"every must be a positive number of seconds, not {every}.")
    if every is not None and causal:
        raise InputError("An even clock needs the fixes on both sides. Leave out causal or every.")


def skipped_text(log: Log) -> str:
    return "skipped " + ", ".join(f"{count:,} {reason}" for reason, count in log.skipped.items())


def cleaned(log: Log, causal: bool, progress: bool = False) -> tuple[pd.DataFrame, Summary]:
    numbers = pd.factorize(log.fixes["trajectory"], use_na_sentinel=False)[0]
    order = np.lexsort((log.fixes["seconds"], numbers))
    values, summary = _estimates(log, order, numbers, causal, progress)
    back = np.argsort(order)
    return _table(log, {name: values.pop(name)[back] for name in list(values)}), summary


def _estimates(
    log: Log, order: np.ndarray, numbers: np.ndarray, causal: bool, progress: bool
) -> tuple[dict[str, np.ndarray], Summary]:
    """The output's columns, in the `order` of track and time."""

    def reported(name: str, least: float = 0) -> Float[np.ndarray, "fix"]:
        """Devices write such as -1 or -9999 for what they do not know."""
        values = (
            log.fixes[name].to_numpy(float)[order]
            if name in log.fixes
            else np.full(len(order), np.nan)
        )
        return np.where((values >= least) & (values < 1e9), values, np.nan)

    points = log.fixes[["east", "north"]].to_numpy(float)[order]
    first = np.diff(numbers[order], prepend=-1) != 0
    dt = np.diff(log.fixes["seconds"].to_numpy(float)[order], prepend=0) * ~first
    (steps, north), accuracy = unrolled(points, first, log.geographic), reported("accuracy", 1e-9)
    late = delays(log.where, dt, (steps != 0).max(1), first, causal)
    log.fixes["late"], dt = late[np.argsort(order)], dt + np.diff(late, prepend=0) * ~first
    speeds = usable_speeds(log.where, reported("speed"), steps, dt, first)
    course = vectors_at(reported("course") + north, np.ones(len(dt)))
    found = engine.clean(
        Fixes._make([steps, dt, accuracy, speeds, course, first]), causal, progress
    )
    offset, velocity, sd, mode_logits, outlier_logit = map(np.asarray, found)
    if not all(np.isfinite(part).all() for part in (offset, velocity, sd, mode_logits)):
        raise DivergenceError(
            f"{log.where}: the estimates are not finite. Check the size of its coordinates and "
            "times."
        )

    moved, names = points + offset, ["x", "y", "vx", "vy"]
    if log.geographic:
        moved, velocity = rolled_back(points, north, offset, velocity)
        moved, names = moved[:, ::-1], ["lat", "lon", "v_east", "v_north"]
    speed, outlier = np.hypot(*velocity.T), outlier_logit > OUTLIER_LOGIT
    probs = np.exp(mode_logits - np.logaddexp.reduce(mode_logits, 1, keepdims=True))
    values = {
        **dict(zip(names, [*moved.T, *velocity.T])),
        "speed": speed,
        "course": azimuths(velocity),
        "sd_position": np.hypot(sd, _UNSEEN_SHARE * np.nan_to_num(accuracy)),
        **{f"p_{mode}": each.astype(np.float32) for mode, each in zip(MODES, probs.T)},
        "outlier": outlier,
    }
    gaps, path = silences(dt, numbers[order]), (steps + np.diff(offset, axis=0, prepend=0))[~first]
    raw_distance, distance = (float(np.hypot(*each.T).sum()) for each in (steps, path))
    moving = float(dt[~gaps & (probs[:, 0] < 0.5)].sum())
    counts = len(dt), int(first.sum()), int(outlier.sum()), int(gaps.sum())
    summary = Summary(*counts, raw_distance, distance, moving, float(speed.max(initial=0)))
    return values, summary


def _table(log: Log, values: dict[str, np.ndarray]) -> pd.DataFrame:
    table = pd.concat([log.fixes[["trajectory", "time"]], pd.DataFrame(values, copy=False)], axis=1)
    taken = list(table.columns)
    for name in log.others.columns:
        while name in taken:
            name = f"raw_{name}"
        taken.append(name)
    table = pd.concat([table, log.others], axis=1).set_axis(taken, axis=1)
    if not log.is_table and table["trajectory"].nunique() > 1:
        table.attrs[ONE_BODY] = True
    note_time_unit(table, log.fixes["seconds"].to_numpy(float))
    return table
