"""`jmf.track`: its accuracy, its invariances and its geodesy."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pyproj import Geod

import jmf_jax as jmf
from gps_training.train import CONFIG, train_network

GEOD = Geod(ellps="WGS84")


def drive(count=600, noise=3.0, seed=0):
    """Straights and bends at 10 m/s, and the truth."""
    heading = np.cumsum(0.08 * (np.arange(count) // 30 % 3 == 1) * np.sin(np.arange(count) / 70))
    path = np.cumsum(10 * np.stack([np.sin(heading), np.cos(heading)], 1), 0) + 1000
    fixes = path + np.random.default_rng(seed).normal(0, noise, path.shape)
    return pd.DataFrame({"time": np.arange(count) * 1.0, "x": fixes[:, 0], "y": fixes[:, 1]}), path


def error(table, path):
    return np.linalg.norm(table[["x", "y"]].to_numpy() - path, axis=1).mean()


def test_noise_is_removed_and_exact_fixes_are_left_alone():
    log, path = drive()
    assert error(jmf.track(log), path) < 0.55 * error(log, path)
    assert error(jmf.track(log, causal=True), path) < 0.85 * error(log, path)
    assert jmf.track(log)["speed"].mean() == pytest.approx(10, rel=0.02)
    for causal in (False, True):
        assert error(jmf.track(drive(noise=0)[0], causal), path) < 0.02 * 10


def test_a_receiver_at_rest_is_stopped():
    fixes = np.random.default_rng(0).normal(1000, 3, (600, 2))
    found = jmf.track(pd.DataFrame(fixes, columns=["x", "y"]), step=1)
    raw, clean = (
        np.linalg.norm(np.diff(p, axis=0), axis=1).sum() for p in (fixes, found[["x", "y"]])
    )
    assert clean < 0.1 * raw and found["p_stopped"].mean() > 0.7


def test_outliers_are_marked_and_do_no_harm():
    (log, path), rows = drive(), [50, 140, 300, 301, 302, 303, 304, 500]
    thrown = log.copy()
    thrown.loc[rows, "x"] += 150
    thrown.loc[500, "y"] += 5e6
    found = jmf.track(thrown)
    assert np.flatnonzero(found["outlier"]).tolist() == rows
    assert error(found, path) < 1.15 * error(jmf.track(log), path)


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_a_lasting_jump_is_followed(noise):
    log, path = drive(noise=noise)
    log.loc[300:, "x"] += 40
    path[300:, 0] += 40
    assert error(jmf.track(log, causal=True)[315:330], path[315:330]) < 3


@pytest.mark.parametrize("causal", [False, True])
def test_heading_and_place_change_nothing(causal):
    log = drive(200)[0].assign(accuracy=np.linspace(2, 4, 200))
    turn, other = np.array([[0.6, 0.8], [-0.8, 0.6]]), log.copy()
    other[["x", "y"]] = log[["x", "y"]] @ turn + 5e6
    found, expected = jmf.track(other, causal), jmf.track(log, causal)
    assert_allclose(found[["x", "y"]] - 5e6, expected[["x", "y"]] @ turn, rtol=0, atol=0.02)
    assert_allclose(found["speed"], expected["speed"], atol=0.01)
    assert_allclose(found["sd_position"], expected["sd_position"], rtol=0.01)


def test_a_causal_track_ignores_later_fixes_and_tracks_ignore_each_other():
    log = drive()[0]
    pd.testing.assert_frame_equal(jmf.track(log, True)[:99], jmf.track(log[:99], True))
    lengths = [1, 2, 3, *np.random.default_rng(0).integers(300, 600, 60)]
    fleet = pd.concat(log[:n].assign(MMSI=i) for i, n in enumerate(lengths)).sort_values(
        "time", kind="stable"
    )
    found = jmf.track(fleet)
    assert found["trajectory"].tolist() == fleet["MMSI"].tolist()
    for i in (1, 7):
        alone = jmf.track(log[: lengths[i]]) if i > 1 else log[:2]
        assert_allclose(found[found["trajectory"] == i][["x", "y"]], alone[["x", "y"]], atol=0.01)


@pytest.mark.parametrize("causal", [False, True])
def test_fixes_with_no_time_between_them_have_no_speed(causal):
    log = drive()[0]
    for fixes in (log[:1], log[:2].assign(time=0.0)):
        assert (jmf.track(fixes, causal)["speed"] == 0).all()


@pytest.mark.parametrize(
    ("lon", "lat", "course", "dt"), [(179.9, -17, 90, 1), (10, 89.9, 0.5, 1), (0.5, 51, 30, 100)]
)
def test_speeds_are_true_over_the_antimeridian_the_pole_and_10000_km(lon, lat, course, dt):
    times = dt * np.arange(400.0)
    lons, lats, back = GEOD.fwd(*np.tile([[lon], [lat], [course]], 400), 250 * times)
    found = jmf.track(pd.DataFrame({"time": times, "lat": lats, "lon": lons}))
    assert_allclose(found["speed"], 250, rtol=2e-3)
    assert np.abs((found["course"] - back) % 360 - 180).max() < 0.5
    assert (
        GEOD.inv(lons, lats, found["lon"].to_numpy(), found["lat"].to_numpy())[2].max()
        < 0.02 * 250 * dt
    )


@pytest.mark.slow
@pytest.mark.long
def test_the_dask_recipe_of_the_manual():
    distributed = pytest.importorskip("dask.distributed")
    import dask.dataframe

    fleet = pd.concat((drive(50, seed=i)[0].assign(mmsi=i) for i in range(6)), ignore_index=True)
    with distributed.Client(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ):
        fixes = dask.dataframe.from_pandas(fleet, npartitions=8).shuffle("mmsi")
        cleaned = fixes.map_partitions(jmf.track, meta=jmf.track(fleet[:0])).compute()
    expected = jmf.track(fleet)
    assert_allclose(cleaned.sort_values(["trajectory", "time"])["x"], expected["x"], atol=1e-3)


@pytest.mark.parametrize("name", ["smoother", "causal"])
@pytest.mark.slow
@pytest.mark.long
def test_the_training_script_learns(name):
    config = dataclasses.replace(CONFIG, epochs=1, batches=60, batch_size=4, segment=64)
    # Both runs see the same logs, and the second all but stands still.
    losses = [
        train_network(name, dataclasses.replace(config, learning_rate=rate))[1]
        for rate in (3e-3, 1e-12)
    ]
    assert losses[0] < losses[1]
