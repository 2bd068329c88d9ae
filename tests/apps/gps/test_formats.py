"""One walk, north at 1.11 m/s, in each format and under the names that people use."""

import gzip
import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from test_logs import WALK, sentence

import jmf_jax as jmf
from jmf_jax.apps.cli.main import main

FIXES = [(f"2024-01-31T10:00:0{t}Z", 50 + 1e-5 * t) for t in range(8)]
TABLE = pd.DataFrame(FIXES, columns=["time", "lat"]).assign(lon=8.0)
TCX_POINT = (
    "<Trackpoint><Time>{}</Time><Position><LatitudeDegrees>{}</LatitudeDegrees>"
    "<LongitudeDegrees>8</LongitudeDegrees></Position></Trackpoint>"
)
POINTS = [
    {
        "type": "Feature",
        "geometry": {"type": "Point", "coordinates": [8, lat]},
        "properties": {"time": t},
    }
    for t, lat in FIXES
]
LINE = {
    "type": "Feature",
    "geometry": {"type": "LineString", "coordinates": [[8, lat] for _, lat in FIXES]},
    "properties": {"coordTimes": [t for t, _ in FIXES]},
}
FILES = {
    "tcx": '<TrainingCenterDatabase xmlns="http://www.garmin.com/xmlschemas/TrainingCenterDatabase/v2">'
    "<Activities><Activity><Lap><Track>"
    + "".join(TCX_POINT.format(*fix) for fix in FIXES)
    + "</Track></Lap></Activity></Activities></TrainingCenterDatabase>",
    "geojson points": json.dumps({"type": "FeatureCollection", "features": POINTS}),
    "geojson line": json.dumps(LINE),
    "gnss logger": "# Fix,Provider,LatitudeDegrees,LongitudeDegrees,AltitudeMeters,SpeedMps,"
    "AccuracyMeters,BearingDegrees,UnixTimeMillis\n"
    + "".join(
        f"Raw,1,2\nFix,GPS,{lat},8,10,1.112,3,0,170669520{t}000\n"
        for t, (_, lat) in enumerate(FIXES)
    ),
    "dotted names": TABLE.set_axis(["tracked_at", "location.lat", "location.lon"], axis=1).to_csv(),
    "fixTime": TABLE.rename(columns={"time": "fixTime"}).to_csv(index=False),
    "GPST": TABLE.rename(columns={"time": "GPST"}).to_csv(index=False),
    "a sentence in a cell": TABLE.assign(raw="$GPRMC,100000,A").to_csv(index=False),
    "shift jis": WALK.replace('"1.0"?', '"1.0" encoding="Shift_JIS"?').replace("=1+1", "散歩"),
}


def assert_is_the_walk(found):
    assert len(found) == 8 and str(found["time"].iloc[-1]).replace("T", " ").startswith(
        "2024-01-31 10:00:07"
    )
    assert_allclose(found["v_north"], 1.112, rtol=0.05)


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("name", FILES)
def test_each_format_is_read(name, packed, tmp_path):
    content, path = FILES[name].encode("shift_jis"), tmp_path / ("log.gz" if packed else "log")
    path.write_bytes(gzip.compress(content) if packed else content)
    assert_is_the_walk(jmf.track(path))


@pytest.mark.parametrize("crs", [4326, 3857])
def test_a_geodataframe_and_geoparquet_in_any_projection(crs, tmp_path):
    import geopandas

    points = geopandas.points_from_xy(TABLE["lon"], TABLE["lat"], crs=4326)
    frame = geopandas.GeoDataFrame(TABLE[["time"]], geometry=points).to_crs(crs)
    frame.to_parquet(tmp_path / "log.parquet")
    assert_is_the_walk(jmf.track(frame))
    assert_is_the_walk(jmf.track(tmp_path / "log.parquet"))


def test_fit_files(data_dir):
    ride = jmf.track(data_dir / "logs/garmin-edge-500-activity.fit")
    assert len(ride) > 10_000 and 4 < ride["speed"].median() < 12
    with pytest.raises(jmf.InputError, match="no positions"):
        jmf.track(data_dir / "logs/sample-activity-indoor-trainer.fit")


def two_walkers(**second):
    long = pd.DataFrame({"time": np.arange(40.0), "lat": 50 + 1e-5 * np.arange(40), "lon": 8.0})
    both = [long.assign(**{k: v[i] for k, v in second.items()}, lon=8.0 + i) for i in range(2)]
    return pd.concat(both).sort_values("time", kind="stable")


@pytest.mark.parametrize("name", ["user_id", "uid", "taxi_id", "flight_id", "vehicle_id"])
def test_every_column_that_identifies_a_track_is_used(name):
    found = jmf.track(two_walkers(**{name: "ab", "trip_id": [1, 1]}))
    assert found["trajectory"].nunique() == 2 and found["speed"].max() < 1.3


def test_fixes_that_alternate_between_places_are_refused():
    with pytest.raises(jmf.InputError, match="--trajectory"):
        jmf.track(two_walkers(who="ab"))


@pytest.mark.filterwarnings("ignore:.*skipped")
def test_gns_zda_and_a_fix_that_is_none(tmp_path):
    text = "".join(
        sentence(f"GNGNS,10000{t},5000.00{t},N,00800.000,E,AA,09,1.6,209.8,47,,")
        + sentence(f"GPZDA,10000{t},31,01,2024,00,00")
        for t in range(4)
    )
    (tmp_path / "log").write_text(
        text + sentence("GPRMC,100004,A,5100.000,N,00800.000,E,0,0,310124,,,N")
    )
    found = jmf.track(tmp_path / "log")
    assert len(found) == 4 and str(found["time"][0]) == "2024-01-31 10:00:00+00:00"
    assert found["elevation"][0] == 209.8 and found["sd_position"][0] > 1.6


def test_gpx_out_has_times_and_one_version(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.assign(time=1706695200 + np.arange(8)).to_csv("unix.csv", index=False)
    Path("new.gpx").write_text(WALK)
    Path("old.gpx").write_text(
        WALK.replace("GPX/1/1", "GPX/1/0").replace('version="1.1"', 'version="1.0"')
    )
    assert main(["track", "unix.csv", "--out", "a.gpx"]) == 0
    assert_is_the_walk(jmf.track("a.gpx"))
    assert main(["track", "new.gpx", "old.gpx", "--out", "b.gpx", "--stops", "stops.csv"]) == 0
    points = [e.tag for e in ElementTree.parse("b.gpx").iter() if e.tag.endswith("trkpt")]
    assert len(points) == 16 and len(set(points)) == 1
    assert "duration" in pd.read_csv("stops.csv")
