"""Clean logs, and write their tracks, their picture and a summary."""

import datetime
import sys
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jmf_jax._utils.errors import InputError
from jmf_jax.apps.gps.logs.log import Log, Options
from jmf_jax.apps.gps.logs.output import SUFFIXES, TABLE_SUFFIXES, write_tracks
from jmf_jax.apps.gps.logs.read import read_log
from jmf_jax.apps.gps.pictures import scenes, write_page, write_picture
from jmf_jax.apps.gps.resampling import resampled
from jmf_jax.apps.gps.stops import stops
from jmf_jax.apps.gps.track import Summary, check_every, cleaned, skipped_text
from jmf_jax.io.overwriting import check_outputs

_PICTURES = {".png": write_picture, ".html": write_page}


class Outputs(NamedTuple):
    track: Path | None
    plot: Path | None
    stops: Path | None


def track_logs(
    paths: list[Path], outputs: Outputs, causal: bool, every: float | None, options: Options
) -> None:
    check_every(every, causal)
    check_outputs(dict(zip(("--out", "--plot", "--stops"), outputs)), paths)
    kinds = SUFFIXES, tuple(_PICTURES), TABLE_SUFFIXES
    for flag, target, suffixes in zip(("--out", "--plot", "--stops"), outputs, kinds):
        if target and target.suffix.lower() not in suffixes:
            raise InputError(
                f"{flag} must end in one of {', '.join(suffixes)}, not {target.name!r}."
            )
    logs = [read_log(path, options) for path in paths]
    if len({log.geographic for log in logs}) > 1:
        raise InputError("Some logs are in degrees and some in metres. Track each kind by itself.")
    tables = []
    for number, (path, log) in enumerate(zip(paths, logs), 1):
        table, summary = cleaned(log, causal, progress=True)
        if len(logs) > 1:
            twins = sum(other.name == path.name for other in paths) > 1
            prefix = f"{path.name}({number}):" if twins else f"{path.name}:"
            table["trajectory"] = prefix + table["trajectory"].astype(str)
        tables.append(table)
        print(_summary_text(log, summary), file=sys.stderr)
    shown = tables if every is None else [resampled(*pair, every) for pair in zip(tables, logs)]
    write_tracks(outputs.track, logs, shown)
    if outputs.stops or outputs.plot:
        found = [stops(table) for table in tables]
    if outputs.stops:
        write_tracks(outputs.stops, logs, found)
    if plot := outputs.plot:
        title = ", ".join(path.name for path in paths[:4])
        _PICTURES[plot.suffix.lower()](plot, title, scenes(logs, tables, pd.concat(found)))


def _summary_text(log: Log, summary: Summary) -> str:
    moving = datetime.timedelta(seconds=round(summary.time_moving))
    counts = {
        "fixes": summary.fixes,
        "tracks": summary.tracks,
        "outliers": summary.outliers,
        "gaps": summary.gaps,
    }
    return (
        f"{log.where}: {', '.join(f'{name} {count:,}' for name, count in counts.items())}"
        + (f"; {skipped_text(log)}" if log.skipped else "")
        + f"\n  distance {summary.raw_distance:,.0f} m raw, {summary.distance:,.0f} m cleaned; "
        f"time moving {moving}; top speed {summary.top_speed:.1f} m/s"
    )
