"""Garmin's FIT and TCX, as sports watches and bicycle computers write them."""

import datetime
import io
from collections import Counter
from pathlib import Path
from xml.etree.ElementTree import Element

import pandas as pd

from jmf_jax._utils.errors import InputError
from jmf_jax.apps.gps.logs.log import Log, from_records, numbers

_DEGREES_PER_SEMICIRCLE = 180 / 2**31
_EXTRAS = ["elevation", "heart_rate", "cadence"]
# Each column, and the fields that may hold it.
_FIT_FIELDS = {
    "east": ["position_long"],
    "north": ["position_lat"],
    "speed": ["enhanced_speed", "speed"],
    "accuracy": ["gps_accuracy"],
    "elevation": ["enhanced_altitude", "altitude"],
    "heart_rate": ["heart_rate"],
    "cadence": ["cadence"],
}
_TCX_PATHS = {
    "east": "{*}Position/{*}LongitudeDegrees",
    "north": "{*}Position/{*}LatitudeDegrees",
    "speed": "{*}Extensions//{*}Speed",
    "elevation": "{*}AltitudeMeters",
    "heart_rate": "{*}HeartRateBpm/{*}Value",
    "cadence": "{*}Cadence",
}


def read_fit(path: Path, raw: bytes) -> Log:
    import fitdecode

    rows, skipped = [], Counter[str]()
    strict = {
        "check_crc": fitdecode.CrcCheck.RAISE,
        "error_handling": fitdecode.ErrorHandling.IGNORE,
    }
    try:
        for frame in fitdecode.FitReader(io.BytesIO(_without_padding(raw)), **strict):
            if isinstance(frame, fitdecode.FitDataMessage) and frame.name == "record":
                # A developer's field may have any name and any unit.
                own = [f for f in frame.fields if not (f.field_def and f.field_def.is_dev)]
                rows.append({f.name: f.value for f in own if f.value is not None})
    except fitdecode.FitEOFError:  # As when the battery died. The records so far are whole.
        skipped["cut-off record"] += 1
    except Exception as error:  # A damaged file fails in many ways.
        raise InputError(f"{path} is a damaged FIT file ({error}). Export it again.") from error
    records = pd.DataFrame(
        {
            column: numbers(next((row[f] for f in fields if f in row), None) for row in rows)
            for column, fields in _FIT_FIELDS.items()
        }
    )
    records[["east", "north"]] *= _DEGREES_PER_SEMICIRCLE
    stamps = [row.get("timestamp") for row in rows]
    records["trajectory"] = path.stem
    records["time"] = [
        stamp.isoformat() if isinstance(stamp, datetime.datetime) else "" for stamp in stamps
    ]
    if not records["time"][
        records["east"].notna()
    ].any():  # A small stamp is seconds since the device was switched on.
        records["time"] = records["seconds"] = numbers(
            s if isinstance(s, int) else None for s in stamps
        )
    return from_records(str(path), records, skipped, _EXTRAS)


def _without_padding(raw: bytes) -> bytes:
    """One file may hold several in a chain. Each header gives its size, less a checksum."""
    end = 0
    while raw[end + 8 : end + 12] == b".FIT":
        end += raw[end] + int.from_bytes(raw[end + 4 : end + 8], "little") + 2
    return raw[:end] if len(set(raw[end:])) == 1 else raw


def read_tcx(path: Path, root: Element) -> Log:
    """One track for each activity or course. Laps do not break it."""
    runs = [*root.iterfind("{*}Activities//{*}Activity"), *root.iterfind("{*}Courses/{*}Course")]
    found = [(str(n), p) for n, run in enumerate(runs, 1) for p in run.iterfind(".//{*}Trackpoint")]
    records = pd.DataFrame(
        {
            "trajectory": [name for name, _ in found],
            "time": [(point.findtext("{*}Time") or "").strip() for _, point in found],
            **{
                column: numbers(p.findtext(at) for _, p in found)
                for column, at in _TCX_PATHS.items()
            },
        }
    )
    return from_records(str(path), records, Counter(), _EXTRAS)
