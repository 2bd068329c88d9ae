"""Clocks, stops, ids, units and formats, as devices and people get them wrong."""

import gzip
import json
import struct
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmf_jax as jmf
from jmf_jax.apps.cli.main import main
from jmf_jax.apps.gps.logs.log import Options
from jmf_jax.apps.gps.logs.read import read_log

METRE = 1 / 110_608  # In degrees of latitude, near 10° north.


def gpx(path, seconds, north, extra="", cuts=()):
    times = pd.Timestamp("2024-10-27", tz="UTC") + pd.to_timedelta(seconds, "s")
    points = [
        "</trkseg><trkseg>" * (i in cuts)
        + f'<trkpt lat="{10 + n * METRE:.8f}" lon="20"><time>{t.isoformat()}</time>{extra}</trkpt>'
        for i, (n, t) in enumerate(zip(north, times))
    ]
    head = '<gpx version="1.0" xmlns="http://www.topografix.com/GPX/1/0">'
    path.write_text(f"{head}<trk><trkseg>{''.join(points)}</trkseg></trk></gpx>")
    return path


def fixes(source, **options):
    return read_log(source, Options(**options)).fixes


@pytest.mark.parametrize(
    ("speed", "swell", "period", "noise"), [(33, 1.5, 80, 0.5), (22, 0.7, 40, 1), (12, 1, 70, 0.3)]
)
def test_a_slow_change_of_speed_is_motion(speed, swell, period, noise):
    rng, t = np.random.default_rng(1), np.arange(500.0)
    true = np.exp(2j) * (speed + swell * np.sin(2 * np.pi * t / period)).cumsum()
    fix = true + noise * (rng.normal(size=500) + 1j * rng.normal(size=500))
    found = jmf.track(pd.DataFrame({"time": t, "x": fix.real, "y": fix.imag}))
    assert np.abs(found["x"] + 1j * found["y"] - true).mean() < 0.7 * np.abs(fix - true).mean()


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize(("step", "tick"), [(0.2, 1), (15, 60)])
def test_fixes_that_share_a_stamp_are_spread_over_the_tick(causal, step, tick):
    t = (2 + np.arange(200)) * step
    log = pd.DataFrame({"time": (t + 1e-9) // tick * tick, "x": 10 * t, "y": 0})
    with pytest.warns(UserWarning, match="spread"):
        found = jmf.track(log, causal, coordinates="metres")
    assert_allclose(found["speed"][30:], 10, rtol=0.05)


@pytest.mark.parametrize(("per_second", "unit"), [(1e3, "ms"), (1e6, "us")])
def test_a_count_since_boot_needs_its_unit(per_second, unit):
    t = np.arange(50) / 5
    log = pd.DataFrame({"time": (9 + t) * per_second, "lat": 10 + 8 * t * METRE, "lon": 20})
    with pytest.raises(jmf.InputError, match="--time-unit"):
        jmf.track(log)
    assert_allclose(jmf.track(log, time_unit=unit)["speed"], 8, rtol=0.02)
    with warnings.catch_warnings(action="error"):
        fixes(pd.DataFrame({"time": 9 + 60 * t, "lat": 10 + 480 * t * METRE, "lon": 20}))


@pytest.mark.parametrize("step", [10, 600])
def test_a_clock_that_goes_back_an_hour_is_refused(step, tmp_path):
    t = np.arange(0, 14_400, step)
    with pytest.raises(jmf.InputError, match="goes back"):
        fixes(gpx(tmp_path / "a.gpx", t - 3600 * (t >= 7200), t))


@pytest.mark.parametrize(
    ("step", "pause", "later", "cuts", "logged", "extra"),
    [
        (30, 900, 0, (), True, "<course>0</course><speed>10</speed>"),
        (60, 120, 0, (), True, ""),
        (5, 1800, 0, (60,), False, ""),
        (5, 30_000, 80, (), False, ""),
    ],
)
def test_the_stop_is_listed(step, pause, later, cuts, logged, extra, tmp_path):
    before, parked = step * np.arange(60), np.arange(step, pause, step) if logged else []
    t = np.r_[before, before[-1] + np.array(parked), before[-1] + pause + before]
    north = 10 * np.minimum(t, before[-1]) + np.r_[np.zeros(len(t) - 60), later + 10 * before]
    stops = jmf.stops(jmf.track(gpx(tmp_path / "a.gpx", t, north, extra, cuts)))
    assert stops["duration"].tolist() == pytest.approx([pause], abs=2 * step)


def test_nmea_takes_the_precise_sentence_and_no_dead_reckoning(tmp_path):
    lines = [
        "$GPRMC,120000,A,1000.12,N,02000.12,E,1,0,010124,,",
        "$GPGGA,120000,1000.123456,N,02000.123456,E,1,8,1,5,M,,M,,",
        *(f"$GPGGA,12000{q},1000.2,N,02000.2,E,{q},0,1,5,M,,M,," for q in (6, 7, 8)),
        "$GPRMC,120009,A,1000.3,N,02000.3,E,1,0,010124,,",
    ]
    (path := tmp_path / "a.nmea").write_text("\n".join(lines))
    assert_allclose(fixes(path)["north"], [10 + 0.123456 / 60, 10 + 0.3 / 60], rtol=1e-12)
    assert fixes(path, step=2)["seconds"].tolist() == [0, 8]


def test_void_rows_keep_their_place_on_an_even_clock(tmp_path):
    (path := tmp_path / "a.csv").write_text("lat,lon\n10,20\n0,0\n,\n10.1,20\n")
    assert fixes(path, step=5)["seconds"].tolist() == [0, 15]


@pytest.mark.parametrize(
    "ids", [("1.1", "1.10"), ("9300000000000000001", "9300000000000000002"), ("a", "b")]
)
def test_ids_are_trimmed_text(ids, tmp_path):
    rows = [f"{name}{' ' * t},{t},10,20" for name in ids for t in range(2)]
    (path := tmp_path / "a.csv").write_text("\n".join(["vehicle_id,time,lat,lon", *rows]))
    for source in (path, pd.read_csv(path, dtype={"vehicle_id": str})):
        assert fixes(source)["trajectory"].tolist() == list(np.repeat(ids, 2))


@pytest.mark.parametrize(
    ("text", "east", "accuracy"),
    [
        ("time,x (km),y (km),accuracy [ft]\n", 1000, 3.048),
        ("time,lon (rad),lat (rad),accuracy\n", 180 / np.pi, 10),
        ("time,lon,lat,accuracy\n----,---,---,---\n", 1, 10),
        ("time,lon,lat,accuracy\n-,-,-,-\n", 1, 10),
        ("time,lon,lat,accuracy\nUTC,degrees_east,degrees_north,cm\n===,===,===,===\n", 1, 0.1),
        ("time|lon|lat|accuracy\n----+---+---+----\n", 1, 10),
    ],
)
def test_stated_units_are_converted(text, east, accuracy, tmp_path):
    rows = "0,1,1,10\n1,1,1.0001,10\n"
    (path := tmp_path / "a.csv").write_text(
        text + (rows.replace(",", "|") if "|" in text else rows)
    )
    assert_allclose(fixes(path)[["east", "accuracy"]], [[east, accuracy]] * 2)


def test_speeds_in_km_an_hour_are_left_out(tmp_path):
    t = np.arange(100)
    with pytest.warns(UserWarning, match="3.6 times"):
        found = jmf.track(gpx(tmp_path / "a.gpx", t, 10 * t, "<speed>36</speed>"))
    assert_allclose(found["speed"], 10, rtol=0.03)


def fit_file(stamps):
    """Records with a heart rate, a speed of 5 m/s, and a developer's field named speed."""
    from fitdecode.utils import compute_crc

    def define(local, number, fields, developer=b""):
        head = struct.pack(
            "<BBBHB", 0x40 | local | 0x20 * bool(developer), 0, 0, number, len(fields)
        )
        return head + b"".join(map(bytes, fields)) + developer

    body = define(0, 207, [(3, 1, 2)]) + b"\0\0"
    body += define(1, 206, [(0, 1, 2), (1, 1, 2), (2, 1, 2), (3, 6, 7)]) + b"\1\0\0\2speed\0"
    body += define(
        2, 20, [(253, 4, 134), (0, 4, 133), (1, 4, 133), (73, 4, 134), (3, 1, 2)], b"\1\0\1\0"
    )
    for n, stamp in enumerate(stamps):
        body += struct.pack("<BIiiIBB", 2, stamp, 10**8 + 540 * n, 10**8, 5000, 140, 18)
    whole = struct.pack("<BBHI4s", 12, 32, 2100, len(body), b".FIT") + body
    return whole + struct.pack("<H", compute_crc(whole))


def test_fit_with_a_clock_since_power_on_a_developers_speed_and_padding(tmp_path):
    (path := tmp_path / "a.fit").write_bytes(fit_file([50, 51, 53]) + bytes(100))
    assert fixes(path)[["seconds", "speed"]].values.tolist() == [[50, 5], [51, 5], [53, 5]]


@pytest.mark.parametrize("every", ["", "--every 2"])
def test_gpx_keeps_elevation_and_heart_rate(every, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.fit").write_bytes(fit_file(10**9 + np.arange(9)))
    gpx(tmp_path / "b.gpx", np.arange(9), np.arange(9), "<ele>0.00004</ele>")
    for name, column, value in (("a.fit", "heart_rate", 140), ("b.gpx", "elevation", 4e-5)):
        assert main(f"track {name} --out out.gpx {every}".split()) == 0
        assert_allclose(fixes("out.gpx")[column], value)
        assert "e-0" not in (tmp_path / "out.gpx").read_text()


def test_geojson_as_rfc_7946_has_it(tmp_path):
    def read(*features):
        (path := tmp_path / "a.json").write_text(
            json.dumps({"type": "FeatureCollection", "features": features})
        )
        return read_log(path, Options())

    lines = [[[179.999, 0.1, 7], [180, 0.1, 8]], [[-180, 0.1, 8], [-179.999, 0.1, 9]]]
    geometry = {"type": "MultiLineString", "coordinates": lines}
    log = read({"geometry": geometry, "properties": {"times": [[0, 5], [5, 10]]}})
    assert log.fixes["trajectory"].nunique() == 1 and log.others["elevation"].tolist() == [
        7,
        8,
        8,
        9,
    ]
    out = tmp_path / "out.geojson"
    assert main(["track", str(tmp_path / "a.json"), "--out", str(out)]) == 0
    assert_allclose(
        json.loads(out.read_text())["features"][-1]["geometry"]["coordinates"],
        lines[1][1],
        atol=1e-4,
    )
    points = [
        {"geometry": {"type": "Point", "coordinates": c}, "properties": {"time": t}}
        for t, c in enumerate([[1, 1], [], [1, 1.001]])
    ]
    assert read(*points).skipped == {"void": 1}


@pytest.mark.parametrize(
    "content", [b"time,lat,lon\n" + b"\n" * 2**25, b"<gpx>" + b"<a/>" * 2**23], ids=["csv", "gpx"]
)
def test_a_small_gzip_that_expands_hugely_is_refused(content, tmp_path):
    (path := tmp_path / "a.gz").write_bytes(gzip.compress(content))
    with pytest.raises(jmf.InputError, match="unpacks to over the limit"):
        fixes(path)
