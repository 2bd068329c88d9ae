"""Logs as devices write them, and what `jmf track` writes."""

import functools
import json
import operator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmf_jax as jmf
from jmf_jax.apps.cli.main import main

GPX = """<?xml version="1.0"?>
<gpx xmlns="http://www.topografix.com/GPX/1/1" xmlns:h="urn:heart" version="1.1">
<wpt lat="1" lon="2"/><trk><name>=1+1 &lt;/script&gt;</name><trkseg>{}</trkseg></trk></gpx>"""
POINT = """<trkpt lat="{}" lon="8"><ele>12.5</ele><time>2024-01-31T10:00:0{}Z</time>
<extensions><h:rate>99</h:rate></extensions></trkpt>"""
WALK = GPX.format("".join(POINT.format(50 + 1e-5 * t, t) for t in range(8)))
# Each gives a header and a row, for the time t and the latitude. All go north at 1.11 m/s.
TABLES = {
    "MMSI,BaseDateTime,LAT,LON,SOG": "7,{iso},{lat},8,1\n9,{iso},91,181,0",
    "# Timestamp,MMSI,Latitude,Longitude": "31/01/2024 10:00:0{t},7,{lat},8",
    "time,icao24,lat,lon,velocity": "170000000{t},00e123,{lat},8,1",
    "Timestamp,UTC,Callsign,Position": '170000000{t},2023-11-14T22:13:2{t}Z,AB1,"{lat},8"',
    "timestamp,location-long,location-lat,individual-local-identifier": "{iso}.000,8,{lat},a",
    "time,lat,lon,accuracy": "{iso}Z,0,0,\n{iso}Z,{lat},8,4",
    '"Time (s)","Latitude (°)","Longitude (°)","Accuracy (m)"': "{t}E0,{lat},8,3\n{t}.5,NaN,NaN,",
    "X;Y;trajectory_id;t": "8;{lat};1;2024-01-31 10:00:0{t}+01",
}


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\n"


@pytest.mark.filterwarnings("ignore:.*skipped")
@pytest.mark.parametrize("header", TABLES, ids=lambda header: header[:12])
def test_columns_are_found_by_their_usual_names(header, tmp_path):
    rows = [
        TABLES[header].format(t=t, iso=f"2024-01-31T10:00:0{t}", lat=f"{50 + 1e-5 * t:.5f}")
        for t in range(8)
    ]
    (tmp_path / "log.csv").write_text("\n".join([header, *rows]), "utf-8")
    if in_doubt := header.startswith("X;Y"):
        with pytest.raises(jmf.InputError, match="--coordinates"):
            jmf.track(tmp_path / "log.csv")
    found = jmf.track(tmp_path / "log.csv", coordinates="degrees" if in_doubt else None)
    assert len(found) == 8 and found["trajectory"].nunique() == 1
    assert_allclose(found["v_north"], 1.112, rtol=0.01)
    assert "icao24" not in found or found["icao24"][0] == "00e123"


def test_nmea_skips_and_counts_what_is_bad(tmp_path):
    text = ""
    for i, clock in enumerate(["235958", "235959", "000000", "000001"]):
        text += sentence(f"GPGGA,{clock},5000.00{i},N,00800.000,W,1,05,1.6,209.8,M,,M,,")
        text += sentence(
            f"GNRMC,{clock},A,5000.00{i},N,00800.000,W,0,0,{'310124' if i < 2 else '010224'},,"
        )
    text += (
        sentence("GPRMC,000002,V,,,,,,,010224,,")
        + text[:70].replace("5000", "5100")
        + "\n$GPGGA,000004,50"
    )
    (tmp_path / "log").write_text(text)
    with pytest.warns(UserWarning, match="1 void, 3 bad or cut-off"):
        found = jmf.track(tmp_path / "log")
    assert str(found["time"].iloc[-1]) == "2024-02-01 00:00:01+00:00" and len(found) == 4
    assert_allclose(found[["lon", "speed"]], [[-8, 1.854]] * 4, rtol=0.01)


def test_every_output_keeps_what_the_log_came_with_and_names_stay_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("walk.gpx").write_text(WALK)
    for out, plot in (
        ("o.gpx", "m.png"),
        ("o.csv", "m.html"),
        ("o.geojson", "m.html"),
        ("o.parquet", "m.html"),
    ):
        assert main(["track", "walk.gpx", "--out", out, "--plot", plot]) == 0
    root = ElementTree.parse("o.gpx").getroot()
    assert [e.text for e in root.iter("{urn:heart}rate")] == ["99"] * 8 and root.find(
        "{*}wpt"
    ) is not None
    assert pd.read_csv("o.csv")["trajectory"][0] == "'=1+1 </script>"
    assert pd.read_parquet("o.parquet")["elevation"][0] == 12.5
    assert json.loads(Path("o.geojson").read_text())["features"][0]["geometry"][
        "coordinates"
    ] == pytest.approx([8, 50, 12.5])
    assert (
        Path("m.html").read_text().count("</script>") == 2
        and "http" not in Path("m.html").read_text()
    )
    assert main(["track", "o.csv", "walk.gpx", "--out", "both.gpx"]) == 0
    assert len(jmf.track("both.gpx")) == 16
    assert (
        main(["track", "walk.gpx", "--out", "walk.gpx"]) == 1
        and Path("walk.gpx").read_text() == WALK
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("lat,lon\n1,2\n", "no usable times.*--step"),
        ("time,lat,lon\n1,0,0\n", "holds no fixes"),
        ("time,lat,lon\n1,139,35\n", "line 2.*swapped"),
        ("time,lat,lon\n1,5e6,5e5\n", "out of range.*--x"),
        ("Dear reader,\nhello, there\n", "no GPX or NMEA log"),
        ("<kml/>", "GPX or TCX"),
        (WALK[:-30], "not valid XML"),
        ('<!DOCTYPE gpx [<!ENTITY a "b">]><gpx>&a;</gpx>', "entities"),
        ("\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0", "not a text|no GPX|not valid"),
    ],
    ids=range(9),
)
def test_a_bad_log_gets_its_cause_and_its_fix(content, message, tmp_path):
    (tmp_path / "log").write_bytes(content.encode("latin-1"))
    with pytest.raises(jmf.InputError, match=message):
        jmf.track(tmp_path / "log")


@pytest.mark.filterwarnings("ignore:.*skipped")
def test_public_logs(data_dir):
    counts = {
        "around-visnjan-with-car.gpx": 104, "cerknicko-jezero.gpx": 296, "amod-nmea": 4,
        "track-with-empty-segment.gpx": 9, "kalman_dt_zero_in.gpx": 5, "nmea": 154,
        "nmea_utf16_dos": 154, "backfilldate2.nmea": 240, "addmultipledaysfwd.nmea": 28,
    }  # fmt: skip
    assert {name: len(jmf.track(data_dir / "logs" / name)) for name in counts} == counts
    for name in ("cerknicko-without-times.gpx", "route.gpx", "Mojstrovka.gpx"):
        with pytest.raises(jmf.InputError, match="--step"):
            jmf.track(data_dir / "logs" / name)
        assert np.isfinite(jmf.track(data_dir / "logs" / name, step=5)["speed"]).all()
