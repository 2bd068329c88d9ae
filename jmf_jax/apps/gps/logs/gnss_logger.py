"""The fixes in a log of Android's GnssLogger. Each provider, such as GPS or FLP, is one track."""

import re
from collections import Counter
from pathlib import Path

import pandas as pd

from jmf_jax.apps.gps.logs.log import Log, from_records, numbers

HEADER = re.compile(r"^#\s*Fix,(Provider,.*?)\s*$", re.MULTILINE)
# Each column, and how its heading begins in any version of the app.
_HEADINGS = {
    "north": "Latitude",
    "east": "Longitude",
    "elevation": "Altitude",
    "speed": "Speed(Mps)?$",
    "accuracy": "Accuracy",
    "course": "Bearing(Degrees)?$",
    "time": r"UnixTimeMillis|\(UTC\)TimeInMs",
}


def read_gnss_logger(path: Path, text: str) -> Log:
    header = [heading.strip() for heading in HEADER.findall(text)[0].split(",")]
    at = {
        column: next((i for i, heading in enumerate(header) if re.match(start, heading)), None)
        for column, start in _HEADINGS.items()
    }
    lines = [line.split(",") for line in re.findall(r"^Fix,([^\r\n]*)", text, re.MULTILINE)]
    rows = [row for row in lines if len(row) >= len(header)]
    records = pd.DataFrame(
        {column: numbers(None if i is None else row[i] for row in rows) for column, i in at.items()}
    )
    records["time"] = pd.to_datetime(records["time"], unit="ms", utc=True, errors="coerce")
    records["trajectory"] = [row[0] for row in rows]
    # Android writes 0 for a bearing that it does not have.
    records["course"] = records["course"].where(records["course"] != 0)
    return from_records(
        str(path), records, +Counter({"cut-off lines": len(lines) - len(rows)}), ["elevation"]
    )
