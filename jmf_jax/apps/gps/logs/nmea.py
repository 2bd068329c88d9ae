"""NMEA 0183: the sentences of one instant are one fix."""

import datetime
import re
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jmf_jax.apps.gps.logs.log import METRES_PER_HDOP, Log, instants, is_void
from jmf_jax.io.tables.units import KNOT

if TYPE_CHECKING:
    import pynmea2

_NO_FIX = set("NEMS")  # None, dead reckoning, entered by hand, or simulated.
_NO_FIX_QUALITIES = (0, 6, 7, 8)  # The same, as GGA numbers them.
SENTENCE = re.compile(r"\$[A-Z]{2}(GGA|RMC|GLL|GNS|ZDA),[^\r\n$]*")
_EPOCH = datetime.date(1970, 1, 1)


def read_nmea(path: Path, text: str) -> Log:
    import pynmea2

    skipped: Counter[str] = Counter()
    # Where sentences have checksums, one without was cut off.
    checked = bool(re.search(r"\*[0-9A-Fa-f]{2}", text))
    fixes: list[dict[str, float]] = []
    dates: dict[float, int] = {}
    place, latest = -1, None  # Void instants have a place too.
    for found in SENTENCE.finditer(text):
        try:
            sentence = pynmea2.parse(
                re.sub(r"(\*[0-9A-Fa-f]{2}).*", r"\1", found[0].strip()), check=checked
            )
            fix = _fields(sentence, found[1])
        except (ValueError, TypeError, AttributeError):
            skipped["bad or cut-off sentences"] += 1
            continue
        place += (now := getattr(sentence, "timestamp", None)) not in (None, "", latest)
        latest = now or latest
        if fix is None:
            skipped["void"] += 1
        elif found[1] == "ZDA":
            dates = {fix["clock"] // 1: int(fix["day"])}
            if fixes and fixes[-1]["clock"] // 1 in dates:  # It may follow its fix.
                fixes[-1].setdefault("day", fix["day"])
        elif (
            fixes
            and fixes[-1]["clock"] == fix["clock"]
            and fix.get("day", fixes[-1].get("day")) == fixes[-1].get("day", fix.get("day"))
        ):
            precise = max(fixes[-1], fix, key=lambda each: each["digits"])
            fixes[-1] = fix | fixes[-1] | {key: precise[key] for key in ("east", "north", "digits")}
        else:
            fix["place"] = place
            fixes.append(
                {"day": dates[second]} | fix if (second := fix["clock"] // 1) in dates else fix
            )
    frame = pd.DataFrame(
        fixes,
        columns=[
            "place",
            "clock",
            "day",
            "east",
            "north",
            "accuracy",
            "elevation",
            "speed",
            "course",
        ],
        dtype=float,
    )
    # A clock that drops by over half a day has passed midnight. Any date then anchors the days.
    days = (frame["clock"].diff() < -43_200).cumsum()
    anchor = (frame["day"] - days).ffill().bfill()
    seconds = (days + anchor.fillna(0)) * 86_400 + frame["clock"]
    dated = len(frame) and anchor.notna().all()
    time = (
        instants((seconds * 1e3).round().astype("int64").to_numpy() * 10**6) if dated else seconds
    )
    frame = frame.assign(
        trajectory=path.stem, time=time, seconds=(seconds - seconds.min()).round(6)
    )
    log = Log(str(path), frame, frame[["elevation"]].dropna(axis=1, how="all"), skipped)
    east, north = frame["east"].to_numpy(), frame["north"].to_numpy()
    log.keep(~is_void(east, north, True) & (np.abs(north) <= 90) & (np.abs(east) <= 180), "void")
    return log


def _fields(sentence: "pynmea2.NMEASentence", kind: str) -> dict[str, float] | None:
    """None for a void fix."""
    void = kind != "ZDA" and (
        not (sentence.lat and sentence.lon)
        or getattr(sentence, "status", None) == "V"
        or (kind == "GGA" and (sentence.gps_qual or 0) in _NO_FIX_QUALITIES)
        or (kind == "GNS" and set(sentence.mode_indicator) <= _NO_FIX)
        or (kind == "RMC" and _NO_FIX & set(sentence.data[11:12]))
        or (kind == "GLL" and _NO_FIX & set(sentence.data[6:7]))
    )
    if void or not (time := sentence.timestamp):
        return None
    fix = {"clock": 3600 * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6}
    if kind in ("RMC", "ZDA") and isinstance(sentence.datestamp, datetime.date):
        fix["day"] = (sentence.datestamp - _EPOCH).days
    if kind != "ZDA":
        if sentence.lat_dir not in ("N", "S") or sentence.lon_dir not in ("E", "W"):
            raise ValueError("no hemisphere")
        fix |= {"east": sentence.longitude, "north": sentence.latitude}
        fix["digits"] = len(sentence.lat.rstrip("0")) + len(sentence.lon.rstrip("0"))
    if kind in ("GGA", "GNS"):  # Both hold the HDOP and the altitude in these places.
        hdop, fix["elevation"] = (
            float(cell or "nan") for cell in [*sentence.data[7:9], "", ""][:2]
        )
        fix["accuracy"] = METRES_PER_HDOP * hdop
    if kind == "RMC":
        knots, fix["course"] = (float(cell or "nan") for cell in sentence.data[6:8])
        fix["speed"] = KNOT * knots
    return fix
