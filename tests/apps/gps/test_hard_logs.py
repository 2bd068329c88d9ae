"""Ordinary logs on which a tracker can do harm, and what is asked of a cleaned track."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmf_jax as jmf


def log_of(path, noise=0.0, step=1.0):
    """`path` is complex: east + i north."""
    fixes = np.stack([path.real, path.imag], 1) + 1000
    fixes += np.random.default_rng(0).normal(0, noise, fixes.shape)
    return pd.DataFrame({"time": step * np.arange(len(path)), "x": fixes[:, 0], "y": fixes[:, 1]})


def moved(found, log):
    return np.hypot(found["x"] - log["x"], found["y"] - log["y"])


def test_a_circle_with_sparse_fixes_keeps_its_speed():
    log = log_of(200 * np.exp(25j * 7 * np.arange(100) / 200), 2, step=7)
    assert jmf.track(log)["speed"].median() == pytest.approx(25, rel=0.08)


def test_a_ride_with_a_fix_a_minute_is_left_alone():
    turns = np.random.default_rng(1).choice([0, 0, 1.5, -1.5, 0.5], 100)
    log = log_of(np.cumsum(300 * np.exp(1j * turns.cumsum())), 3, step=60)
    found = jmf.track(log)
    assert not found["outlier"].any() and moved(found, log).max() < 15


def test_a_far_first_fix_is_marked():
    log = log_of(1.4 * np.arange(200) + 0j, 1.5)
    log.loc[0, "y"] += 300
    found = jmf.track(log)
    assert np.flatnonzero(found["outlier"]).tolist() == [0] and found["speed"].max() < 3


def test_a_departure_is_kept():
    log = log_of(np.concatenate([np.zeros(50), 250 * np.arange(1, 50)]) + 0j, 2, step=30)
    found = jmf.track(log)
    assert not found["outlier"].any() and moved(found, log).max() < 15


def test_a_repeated_position_is_passed_over():
    log = log_of(200 * np.arange(200) + 0j, 5)
    log.loc[100:110, ["x", "y"]] = log.loc[99, ["x", "y"]].to_numpy()
    assert_allclose(jmf.track(log)["speed"], 200, rtol=0.05)


def test_a_burst_of_twenty_is_marked():
    log = log_of(10 * np.arange(300) + 0j, 2)
    log.loc[150:169, "y"] += 200
    assert np.flatnonzero(jmf.track(log)["outlier"]).tolist() == list(range(150, 170))


def test_stops_and_an_even_clock():
    path = np.cumsum(np.repeat([8.0, 0, 8, 0, 8], [100, 200, 100, 30, 100])) + 0j
    log = log_of(path, 1)
    log.loc[480:, "time"] += 5000
    (stop,) = jmf.stops(jmf.track(log[:480])).itertuples()
    assert stop.duration == pytest.approx(200, abs=12) and stop.x == pytest.approx(1800, abs=1)
    assert len(jmf.stops(jmf.track(log[:480]), at_least=15)) == 2
    even = jmf.track(log, every=10)
    assert (even["time"] % 10 == 0).all() and not even["time"].between(480, 5479).any()
    assert_allclose(even["x"][:48], 1000 + path.real[:480:10], atol=3)


def test_a_frame_keeps_its_index_and_an_empty_one_gives_an_empty_table():
    log = log_of(np.arange(20) + 0j).set_axis(list("abcdefghijklmnopqrst"))
    found = jmf.track(log)
    assert found.index.equals(log.index)
    assert list(jmf.track(log[:0]).columns) == list(found.columns) and jmf.track(log[:0]).empty


def test_an_unknown_accuracy_does_not_enter_the_error_bar():
    log = log_of(5 * np.arange(50) + 0j, 1)
    assert_allclose(
        jmf.track(log.assign(accuracy=-9999))["sd_position"], jmf.track(log)["sd_position"]
    )


def test_no_causal_deviation_looks_ahead():
    log = log_of(5 * np.arange(50) + 0j, 1)
    for rows in (1, 2, 3):
        assert_allclose(
            jmf.track(log[:rows], True)["sd_position"], jmf.track(log, True)["sd_position"][:rows]
        )


@pytest.mark.parametrize("step", [15, 30])
def test_sudden_stops_and_corners_between_sparse_fixes_are_kept(step):
    velocities = np.tile([6, 6, 6, 6, 6, 6, 0, 0, 5j, 5j, 5j, -5j], 8)
    log = log_of(step * velocities.cumsum(), step=step)
    assert not jmf.track(log, True)["outlier"].any()
    smoothed = jmf.track(log)
    assert not smoothed["outlier"].any() and moved(smoothed, log).max() < 5.01


def test_a_fix_that_is_passed_over_is_marked():
    log = log_of(7 * np.arange(300) + 0j, 4)
    log.loc[[60, 140, 230], "y"] += 120
    assert np.flatnonzero(jmf.track(log)["outlier"]).tolist() == [60, 140, 230]
