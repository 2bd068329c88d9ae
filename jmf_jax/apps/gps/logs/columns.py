"""Find a table's coordinates, its reports and what tells its tracks apart, by their usual names."""

import re

import numpy as np
import pandas as pd

from jmf_jax._utils.errors import InputError
from jmf_jax._utils.names import fold
from jmf_jax.io.tables.cells import Sheet, bare, match_columns, trimmed
from jmf_jax.io.tables.times import Layout, time_columns

# In the order in which they are taken.
NAMES = {
    "lat": "lat latitude location-lat lat_deg latitude_deg latitude_degrees gps_lat gps_latitude",
    "lon": "lon longitude lng long location-long lon_deg longitude_deg longitude_degrees gps_lon "
    "gps_longitude",
    "position": "position latlon lat_lng coordinates location",
    "x": "x easting east x_m pos_x gps_x meas_x",
    "y": "y northing north y_m pos_y gps_y meas_y",
    "accuracy": "accuracy horizontal_accuracy hacc accuracy_m accuracy_meters eph",
    "sog": "sog",
    "cog": "cog",
}
_OWNERS = (
    "trajectory|traj|track|trip|tripleg|journey|ride|run|segment|flight|vehicle|veh|car|taxi|cab|"
    "bus|truck|bike|scooter|ship|vessel|aircraft|drone|user|person|participant|driver|rider|"
    "animal|individual|device|unit|tracker|tag|object|agent"
)
_IDENTIFIER = re.compile(
    rf"({_OWNERS})(id|no|number)|trajectory|trip|vehicle|taxi|user|animal|device|segment|"
    r"mmsi|icao24|imei|uid|id|(individual|tag)localidentifier"
)
_ALTERNATION_ROWS, _MOST_BETWEEN = 2000, 64
_IMPLAUSIBLE_SPEED = 60.0  # Metres a second, for a body that keeps coming back to the same places.


def _key(heading: str) -> str:
    """Of a nested name such as location.lat, the last part."""
    return bare(heading).rpartition(".")[2] or bare(heading)


def names_coordinates(line: str) -> bool:
    cells = set(map(_key, re.split(r"[,;\t|]", line)))
    found = {role for role, names in NAMES.items() if cells & set(map(fold, names.split()))}
    return found >= {"lat", "lon"} or found >= {"x", "y"}


def find_roles(sheet: Sheet, layout: Layout) -> dict[str, int]:
    told = {name: heading for name, heading in layout.columns.items() if heading}
    found = match_columns(sheet, [], [], told)
    free = {
        _key(c): at for at, c in reversed(list(enumerate(sheet.header))) if at not in found.values()
    }
    named = next((pair for pair in (("x", "y"), ("lat", "lon")) if found.keys() & set(pair)), None)
    for role, names in NAMES.items():
        usual = [free[name] for name in map(fold, names.split()) if name in free]
        if usual and role not in layout.columns:
            found[role] = usual[0]
    for pair in [named] if named else [("lat", "lon"), ("x", "y"), ("position",)]:
        if found.keys() >= set(pair):
            kept = (*pair, "accuracy", "sog", "cog", "trajectory", "time")
            found = {role: at for role, at in found.items() if role in kept}
            return found | time_columns(sheet, found)
    shown = ", ".join(cell.strip()[:30] for cell in sheet.header[:12])
    raise InputError(
        f"{sheet.where} is no GPX or NMEA log, and has no columns of latitude and longitude or of "
        f"x and y. Its header has: {shown!r}. Name them with --lat and --lon, or --x and --y."
    )


def identifying_columns(sheet: Sheet, roles: dict[str, int], layout: Layout) -> list[int]:
    """Those that together tell the tracks apart. One that splits nothing further is left out."""
    if "trajectory" in layout.columns:
        return [roles["trajectory"]] if "trajectory" in roles else []
    keys = {at: bare(cell).replace(".", "") for at, cell in enumerate(sheet.header)}
    found = [at for at, key in keys.items() if _IDENTIFIER.fullmatch(key)]
    # Such a column may just number the rows.
    found = [
        at
        for at in found
        if keys[at] not in ("id", "uid") or 2 * len(sheet.columns[at].unique()) <= len(sheet.lines)
    ]
    # A call sign may come and go during a flight, so it serves only if nothing else does.
    found = found or [at for at, key in keys.items() if key == "callsign"]
    codes = {at: pd.factorize(trimmed(sheet.columns[at]).to_pandas())[0] for at in found}
    chosen: list[int] = []
    tracks = np.zeros(len(sheet.lines), int)
    for at in sorted(found, key=lambda at: (-codes[at].max(initial=0), keys[at] != "trajectory")):
        split = pd.factorize(tracks * len(tracks) + codes[at])[0]
        if not chosen or split.max(initial=0) > tracks.max(initial=0):
            chosen, tracks = [*chosen, at], split
    return sorted(chosen)


def check_one_body(where: str, fixes: pd.DataFrame, geographic: bool) -> None:
    """Refuse fixes that leap about, each close to an earlier one: they are of several bodies."""
    some = fixes.sort_values("seconds", kind="stable")[:_ALTERNATION_ROWS]
    east, north, seconds = (some[name].to_numpy(float) for name in ("east", "north", "seconds"))
    if len(some) < 8:
        return
    points = (
        (east * np.cos(np.radians(north.mean())) + 1j * north) * 111e3
        if geographic
        else east + 1j * north
    )
    nearest = np.full(len(points), np.inf)
    for lag in range(2, min(_MOST_BETWEEN, len(points))):
        nearest[lag:] = np.minimum(nearest[lag:], np.abs(points[lag:] - points[:-lag]))
    leap, dt = np.abs(np.diff(points)), np.diff(seconds)
    if np.mean((leap > 5 * nearest[1:]) & (leap > _IMPLAUSIBLE_SPEED * np.maximum(dt, 1))) > 0.5:
        raise InputError(
            f"{where}: the fixes alternate between places, as those of several vehicles do. Name "
            "the column that tells them apart with --trajectory, or give --trajectory '' for one."
        )
