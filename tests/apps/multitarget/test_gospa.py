"""The score of many targets, and the truth's clock and names."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jmf_jax as jmf

TIMES = np.arange(101) / 10
TRUTH = pd.concat(pd.DataFrame({"time": TIMES, "target": n, "x": TIMES + 100 * n}) for n in (0, 1))
LINE = jmf.Model([jmf.Mode.linear([[1]], [[1]])], ["x"], ["z"], dt=1.0)


def every(step, table=TRUTH):
    return table[table.index % step == 0]


@pytest.mark.parametrize("seed", range(3))
def test_gospa_is_stone_soups(seed):
    from stonesoup.metricgenerator.ospametric import GOSPAMetric
    from stonesoup.types.state import State

    rng, now = np.random.default_rng(seed), datetime.datetime(2020, 1, 1)
    points = [rng.uniform(0, 10, (count, 2)) for count in (4 + seed, 5)]
    frames = (
        pd.DataFrame(p, columns=["x", "y"]).assign(time=0, target=range(len(p))) for p in points
    )
    states = ([State(x, now) for x in p] for p in points)
    theirs, ours = (
        GOSPAMetric(c=3, p=2).compute_gospa_metric(*states)[0].value,
        jmf.gospa(*frames, 3),
    )
    assert ours["gospa"] == pytest.approx(theirs["distance"])
    for part in ("localisation", "missed", "false"):
        assert ours[part] ** 2 == pytest.approx(theirs[part])


def test_a_switch_is_a_new_partner_and_not_a_close_pass():
    truth = pd.DataFrame(
        {"time": np.repeat(range(5), 2), "target": [0, 1] * 5, "x": [0, 9, 4, 5, 0, 9, 0, 9, 0, 9]}
    )
    found = truth.assign(target=list("ababababba"), x=[0, 9, 5, 4, 0, 9, 0, 9, 0, 9])
    assert jmf.gospa(found, truth, 3)["switches"] == 2


@pytest.mark.parametrize(
    ("found", "truth"),
    [
        (every(10), TRUTH),
        (TRUTH, every(10)),
        (TRUTH.astype({"time": "float32"}), TRUTH),
        (TRUTH, TRUTH.assign(time=1000 * TRUTH["time"]).rename(columns={"time": "time_ms"})),
        (TRUTH.assign(trajectory="Run 1"), TRUTH.assign(trajectory="run_1")),
        (TRUTH.assign(trajectory=1), TRUTH.assign(trajectory=1.0)),
        (pd.concat([TRUTH.assign(x=TRUTH["x"] + 1), TRUTH]), TRUTH),
    ],
)
def test_exact_estimates_score_zero(found, truth):
    assert jmf.gospa(found, truth, 5)["gospa"] == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("truth", [TRUTH, every(10), every(50)])
def test_silence_is_missed_at_the_rate_of_the_scans(truth):
    found = every(10).query("1 <= time <= 4 or time == 8")
    scans = jmf.read_detections(pd.DataFrame({"time": range(11), "z": 0}), LINE)
    for given in (None, scans):
        assert jmf.gospa(found, truth, 5, scans=given)["missed"] ** 2 == pytest.approx(25 * 6 / 11)


def test_false_estimates_at_new_times_raise_the_score():
    ghosts = pd.DataFrame({"time": 10.1 + TIMES, "target": 9, "x": 1e4})
    scores = jmf.gospa(pd.concat([TRUTH.query("target == 0"), ghosts]), TRUTH, 10)
    assert (scores["missed"] ** 2, scores["false"] ** 2) == pytest.approx((50, 50))


def test_a_target_that_leaves_and_returns_is_not_missed_meanwhile():
    truth = TRUTH.query("target == 0 or not 3 < time < 6")
    assert jmf.gospa(truth, truth, 5)["gospa"] == 0


def test_angles_are_interpolated_and_compared_on_the_circle():
    truth = pd.DataFrame({"time": [0, 2], "target": 0, "heading": [3.1, -3.1]})
    found = pd.DataFrame(
        {"time": [0, 1, 2], "target": 0, "heading": [3.1, -np.pi, 2 * np.pi - 3.1]}
    )
    assert jmf.gospa(found, truth, 5, angles=["heading"])["gospa"] < 1e-9


def test_times_of_day_agree_across_midnight():
    clock = pd.Timestamp("2024-03-12 23:59:55") + pd.to_timedelta(every(10)["time"], "s")
    truth = every(10).assign(time=clock.dt.strftime("%H:%M:%S"))
    scores = jmf.gospa(truth[truth.index >= 60], truth, 5)
    assert scores["false"] == 0 and scores["missed"] ** 2 == pytest.approx(25 * 6 / 11)


@pytest.mark.parametrize(
    ("found", "truth", "cause"),
    [
        (TRUTH, TRUTH.assign(target=""), "no `target`"),
        (TRUTH, TRUTH.assign(target=0), "two places"),
        (TRUTH.assign(target=0), TRUTH, "two places"),
        (TRUTH.assign(trajectory="north"), TRUTH.assign(trajectory="nort"), "'nort'"),
        (TRUTH.assign(time=TRUTH["time"] + 50), TRUTH, "share no"),
    ],
)
def test_tables_that_would_be_misread_are_refused(found, truth, cause):
    with pytest.raises(jmf.InputError, match=cause):
        jmf.gospa(found, truth, 5)
