"""Ordinary scenes that are hard to track: formations, pauses, turning radars and range rates."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmf_jax as jmf

STATES = ["x", "vx", "y", "vy"]
CRUISE = jmf.Mode(jmf.motion.constant_velocity(STATES), jmf.sensors.position(STATES))
MODEL = jmf.Model([CRUISE], STATES, ["zx", "zy"], ["dt"], 1.0)
KALMAN = jmf.KalmanFilter(MODEL, jmf.Statistics(0.01, 1))


def detections(time, x, y, seed=0):
    time, x, y = (a.ravel() for a in np.broadcast_arrays(time, x, y))
    noise = np.random.default_rng(seed).normal(size=(2, len(time)))
    return pd.DataFrame({"time": time, "zx": x + noise[0], "zy": y + noise[1]})


def tracked(table, tracker):
    return jmf.targets(tracker, jmf.read_detections(table, tracker.model))


@pytest.mark.parametrize("apart", [0.5, 1, 2])
@pytest.mark.parametrize(
    ("count", "settings"), [(2, (0.9, 1e-4)), (8, (0.99, 1e-4)), (8, (0.9, 0))]
)
def test_targets_that_travel_together_are_each_confirmed(count, settings, apart):
    time = np.arange(100.0)[:, None]
    found = tracked(
        detections(time, 3 * time, apart * np.arange(count)), jmf.JPDA(KALMAN, *settings)
    )
    assert (found["time"] >= 20).sum() / 80 == pytest.approx(count, abs=0.2)


def test_a_formation_that_breaks_up_keeps_all_its_targets():
    time = np.arange(100.0)[:, None]
    y = np.arange(-3.5, 4) * (1 + np.maximum(time - 40, 0) / 10)
    found = tracked(detections(time, 3 * time, y), jmf.JPDA(KALMAN, 0.99, 1e-4))
    assert_allclose(np.sort(found.query("time == 99")["y"]), y[-1], atol=2)


@pytest.mark.parametrize("pause", [1, 300, 3600])
def test_a_pause_confirms_no_clutter(pause):
    time = np.r_[0:20, 19 + pause + np.arange(10)][:, None]
    x, y = np.random.default_rng(pause).uniform(0, 1000, (2, 30, 8))
    assert tracked(detections(time, x, y), jmf.JPDA(KALMAN, 0.9, 1e-5)).empty


@pytest.mark.slow
def test_the_slots_grow_with_the_scene():
    time, n = np.arange(6.0)[:, None], np.arange(64)
    found = tracked(
        detections(time, 200 * (n % 8) + time, 200 * (n // 8)), jmf.JPDA(KALMAN, 0.95, 1e-6)
    )
    assert (found["time"] == 5).sum() == 64


def sweeps(period, alarms, seed=0):
    """Five targets at 10 m/s round a radar, and false alarms, each stamped as the beam passes."""
    rng = np.random.default_rng(seed)
    start, time = 3000 * np.exp(1.2j * np.arange(5)), period * np.arange(30.0)[:, None]
    false = rng.uniform(500, 4000, (30, alarms)) * np.exp(2j * np.pi * rng.random((30, alarms)))
    phase = np.angle(np.hstack([start + 10 * time, false])) / (2 * np.pi) % 1
    time = time + period * phase
    z = np.hstack([start + 10 * time[:, :5], false])
    return detections(time, z.real, z.imag, seed), start


@pytest.mark.parametrize("alarms", [0, 20])
@pytest.mark.parametrize("period", [0.6, 1, 2.5, 8])
def test_a_turning_radars_returns_are_read_as_sweeps(period, alarms):
    scans = jmf.read_detections(sweeps(period, alarms)[0], MODEL)
    assert 29 <= scans.lengths[0] <= 32 and np.nanmax(scans.ages) < 1.05 * period


@pytest.mark.parametrize("speed", [0, 3])
@pytest.mark.parametrize(("gap", "count"), [(0.1, 1), (0.3, 1), (1, 1), (0.2, 4), (3, 4)])
def test_whole_scans_at_any_rate_stay_apart(gap, count, speed):
    time = gap * np.arange(60.0)[:, None]
    scans = jmf.read_detections(detections(time, speed * time, 50 * np.arange(count)), MODEL)
    assert scans.lengths[0] == 60 and scans.ages is None


def test_a_turning_radars_targets_are_where_they_are_at_the_scans_time():
    table, start = sweeps(1, 2)
    found = tracked(table, jmf.JPDA(KALMAN, 0.9, 5e-8)).query("time == time.max()")
    true = np.sort_complex(start + 10 * found["time"].iloc[0])
    assert_allclose(np.sort_complex(found["x"] + 1j * found["y"]), true, atol=2.5)
    assert jmf.read_detections(table, MODEL, sweep=0).lengths[0] == len(table)


def test_a_sensors_name_is_matched_whatever_its_case():
    table = detections([0, 0, 1, 1], 0, 0).assign(sensor=["radar", "Radar ", "RADAR", "sonar"])
    assert jmf.read_detections(table, MODEL).sensors == ("radar", "sonar")
    assert jmf.JPDA(KALMAN, {"sonar": 0.5, "Radar": 0.9}).sensor_index("radar") == 1


@pytest.mark.slow
def test_a_range_rate_gives_a_new_target_no_wild_velocity():
    def h(x, u):
        r = jnp.hypot(x[0], x[2])
        return jnp.array([r, jnp.arctan2(x[2], x[0]), (x[0] * x[1] + x[2] * x[3]) / r])

    mode = jmf.Mode(jmf.motion.constant_velocity(STATES, 1.0), h, angles=(1,))
    model = jmf.Model([mode], STATES, ["r", "b", "rate"], dt=1.0)
    tracker = jmf.JPDA(jmf.KalmanFilter(model, jmf.Statistics(0.5, [100, 9e-6, 1])), slots=2)
    found = tracker.step(tracker.init(), [[5000, np.arctan2(4, -3), 50]])[1]
    position, velocity = np.asarray(found.mean[0]).reshape(2, 2).T
    assert_allclose([*position, velocity @ position / 5000], [-3000, 4000, 50], rtol=0.01)
    assert np.hypot(*velocity) < 60
