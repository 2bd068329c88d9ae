"""Clean logs, and write their tracks, their picture and a summary."""

import datetime
import sys
from pathlib import Path

from jmf_jax.core.errors import InputError
from jmf_jax.tracking.log import Log, Options
from jmf_jax.tracking.output import SUFFIXES, write_tracks
from jmf_jax.tracking.pictures import scenes, write_page, write_picture
from jmf_jax.tracking.track import Summary, cleaned, read_log, skipped_text

_PICTURES = {".png": write_picture, ".html": write_page}


def track_logs(
    paths: list[Path], out: Path | None, plot: Path | None, causal: bool, options: Options
) -> None:
    for flag, target, suffixes in (("--out", out, SUFFIXES), ("--plot", plot, tuple(_PICTURES))):
        if target and target.suffix.lower() not in suffixes:
            raise InputError(
                f"{flag} must end in one of {', '.join(suffixes)}, not {target.name!r}."
            )
        if target and target.exists() and any(p.exists() and target.samefile(p) for p in paths):
            raise InputError(f"{flag} would replace the log {target}. Choose another name.")
    logs = [read_log(path, options) for path in paths]
    if len({log.geographic for log in logs}) > 1:
        raise InputError("Some logs are in degrees and some in metres. Track each kind by itself.")
    tables = []
    for number, (path, log) in enumerate(zip(paths, logs), 1):
        table, summary = cleaned(log, causal, progress=True)
        if len(logs) > 1:
            twins = sum(other.name == path.name for other in paths) > 1
            table["trajectory"] = f"{path.name}{f'({number})' * twins}:" + table[
                "trajectory"
            ].astype(str)
        tables.append(table)
        print(_summary_text(log, summary), file=sys.stderr)
    write_tracks(out, logs, tables)
    if plot:
        _PICTURES[plot.suffix.lower()](
            plot, ", ".join(path.name for path in paths[:4]), scenes(logs, tables)
        )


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
        + f"; {skipped_text(log)}" * bool(log.skipped)
        + f"\n  distance {summary.raw_distance:,.0f} m raw, {summary.distance:,.0f} m cleaned; "
        f"time moving {moving}; top speed {summary.top_speed:.1f} m/s"
    )
