"""From a log to its cleaned table."""

import re
import warnings
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jmf_jax.core import limits
from jmf_jax.core.errors import DivergenceError, InputError, unknown
from jmf_jax.io.files import read_bytes
from jmf_jax.io.sheets import Source
from jmf_jax.io.times import Layout
from jmf_jax.tracking import engine
from jmf_jax.tracking.geodesy import azimuths, rolled_back, unrolled
from jmf_jax.tracking.gpx import read_gpx
from jmf_jax.tracking.log import Log, Options, finished
from jmf_jax.tracking.nmea import SENTENCE, read_nmea
from jmf_jax.tracking.tables import read_fix_table
from jmf_jax.tracking.tracker import MODES

_GAP = 10  # Usual steps. A longer silence counts as a gap.
# Of a reported accuracy. Receivers' errors are mostly slow drift, which the fixes do not show.
_UNSEEN_SHARE = 0.5
_COORDINATES = ("degrees", "metres")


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
) -> pd.DataFrame:
    """Clean a log of fixes, with no model, no truth and no training. See docs/tracks.md.

    Args:
        path_or_frame: A GPX or NMEA file, any table that `read_trajectories` takes, or a frame.
        causal: Use only each fix and the earlier ones. By default later ones are used too.
        columns: The table's heading for any of "lat", "lon", "x", "y", "time", "accuracy" and
            "trajectory" that is not found by its usual names.
        step: The seconds between fixes, for a log with no times.
        coordinates: Whether columns x and y are "degrees" or "metres". By default it is guessed.
        time_unit: As for `read_trajectories`.
        date_order: As for `read_trajectories`.

    Returns:
        One row for each fix, in the log's order, in metres, seconds and degrees.

    Raises:
        InputError: If the log has no fixes or no times, or its coordinates are out of range.

    Warns:
        UserWarning: If rows were skipped or sorted, or the kind of coordinates was guessed.
    """
    log = read_log(
        path_or_frame, Options(Layout(columns or {}, time_unit, date_order), step, coordinates)
    )
    if log.skipped:
        warnings.warn(f"{log.where}: {skipped_text(log)}.", stacklevel=2)
    return cleaned(log, causal)[0]


def skipped_text(log: Log) -> str:
    return "skipped " + ", ".join(f"{count:,} {reason}" for reason, count in log.skipped.items())


def read_log(source: Source, options: Options) -> Log:
    if options.step is not None and not 0 < options.step < np.inf:
        raise InputError(f"step must be a positive number of seconds, not {options.step}.")
    if options.coordinates not in (None, *_COORDINATES):
        raise unknown("kind of coordinates", options.coordinates, _COORDINATES)
    if isinstance(source, str | PathLike):
        raw = read_bytes(path := Path(source), limits.FILE_BYTES)
        head = (
            raw[: 2**14]
            .replace(b"\0", b"")
            .lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
            .decode("latin-1")
        )
        if head.startswith("<"):
            return finished(read_gpx(path, raw), options.step)
        if SENTENCE.search(head) or re.match(r"\$[A-Z]{5},", head):
            # The sentences are ASCII, in whatever encoding and among whatever noise.
            return finished(
                read_nmea(path, raw.replace(b"\0", b"").decode("latin-1")), options.step
            )
        del raw
    return finished(read_fix_table(source, options), options.step)


def cleaned(log: Log, causal: bool, progress: bool = False) -> tuple[pd.DataFrame, Summary]:
    numbers = pd.factorize(log.fixes["trajectory"], use_na_sentinel=False)[0]
    order = np.lexsort((log.fixes["seconds"], numbers))
    seconds, accuracy = (log.fixes[name].to_numpy(float)[order] for name in ("seconds", "accuracy"))
    points, first = (
        log.fixes[["east", "north"]].to_numpy(float)[order],
        np.diff(numbers[order], prepend=-1) != 0,
    )
    dt, (steps, north) = (
        np.diff(seconds, prepend=0) * ~first,
        unrolled(points, first, log.geographic),
    )
    with jax.enable_x64(False):
        found = engine.clean(engine.Steps(steps, dt, accuracy, first), causal, progress)
    if not all(np.isfinite(part).all() for part in found):
        raise DivergenceError(
            f"{log.where}: the estimates are not finite. Check the size of its coordinates and "
            "times."
        )
    moved, velocity = points + found.offset, found.velocity.astype(float)
    names = ["x", "y", "vx", "vy"]
    if log.geographic:
        moved, velocity = rolled_back(points, north, found.offset, velocity)
        moved, names = moved[:, ::-1], ["lat", "lon", "v_east", "v_north"]
    speed, outlier = np.hypot(*velocity.T), found.outlier > 0.5
    values = {
        **dict(zip(names, [*moved.T, *velocity.T])),
        "speed": speed,
        "course": azimuths(velocity),
        "sd_position": np.hypot(found.sd, _UNSEEN_SHARE * np.where(accuracy < np.inf, accuracy, 0)),
        **{f"p_{mode}": probs for mode, probs in zip(MODES, found.mode_probs.T)},
        "outlier": outlier,
    }
    back = np.argsort(order)
    table = log.fixes[["trajectory", "time"]].assign(
        **{name: v[back] for name, v in values.items()}
    )
    taken = list(table.columns)
    for name in log.others.columns:
        while name in taken:
            name = f"raw_{name}"
        taken.append(name)
    table = pd.concat([table, log.others], axis=1).set_axis(taken, axis=1)

    gap = (
        dt
        > _GAP
        * pd.Series(np.where(dt > 0, dt, np.nan))
        .groupby(numbers[order])
        .transform("median")
        .to_numpy()
    )
    path = (steps + np.diff(found.offset.astype(float), axis=0, prepend=0))[~first]
    distances = (float(np.hypot(*each.T).sum()) for each in (steps, path))
    moving = float(dt[~gap & (found.mode_probs[:, 0] < 0.5)].sum())
    counts = len(table), int(first.sum()), int(outlier.sum()), int(gap.sum())
    return table, Summary(*counts, next(distances), next(distances), moving, float(speed.max()))
