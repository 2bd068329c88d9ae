"""Many targets in clutter: the association, the tracker, the score and the commands."""

import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import ROBOT
from numpy.testing import assert_allclose

import jmf_jax as jmf
from jmf_jax.apps.cli.main import main
from jmf_jax.apps.multitarget.association import associate

STATES = ["x", "vx", "y", "vy"]
SENSORS = {"radar": (0.9, 3, 1.0), "sonar": (0.7, 1, 3.0)}  # Detection, false alarms and noise.


def scene(seed, scans=80):
    """Three targets that stay, a square 1 km wide, and two sensors that scan at uneven times."""
    rng, rows, truth = np.random.default_rng(seed), [], []
    at, v = rng.uniform(-300, 300, (3, 2)), rng.normal(0, 3, (3, 2))
    for time, dt in zip((steps := rng.uniform(0.5, 1.5, scans).round(2)).cumsum().round(2), steps):
        at, v = at + dt * v, v + rng.normal(0, 0.2, v.shape)
        detection, alarms, noise = SENSORS[sensor := rng.choice(list(SENSORS))]
        seen = (at + rng.normal(0, noise, at.shape))[rng.random(3) < detection]
        ys = [*seen, *rng.uniform(-500, 500, (rng.poisson(alarms), 2))] or [[np.nan] * 2]
        rows += [(seed, time, sensor, *y) for y in ys]
        truth += [(seed, time, n, *x) for n, x in enumerate(at)]
    keys = ["trajectory", "time"]
    return pd.DataFrame(rows, columns=[*keys, "sensor", "meas_x", "meas_y"]), pd.DataFrame(
        truth, columns=[*keys, "target", "x", "y"]
    )


@pytest.fixture(scope="module")
def model_file(tmp_path_factory):
    (path := tmp_path_factory.mktemp("model") / "m.toml").write_text(ROBOT)
    return path


@pytest.fixture(scope="module")
def tracker(model_file):
    imm = jmf.IMM(
        jmf.read_model(model_file), jmf.Statistics([0.02, 0.04] * 2, 1, [[0.99, 0.01], [0.1, 0.9]])
    )
    detection, clutter, noise = (
        {name: each[i] * unit for name, each in SENSORS.items()}
        for i, unit in enumerate([1, 1e-6, 1])
    )
    return jmf.JPDA(imm, detection, clutter, 8, noise=noise, reach=4)


def enumerated(missed, assigned, unclaimed):
    marginals = np.zeros((len(missed), 1 + len(unclaimed)))
    for choice in itertools.product(range(-1, len(unclaimed)), repeat=len(missed)):
        if len(taken := [j for j in choice if j >= 0]) == len(set(taken)):
            own = [assigned[i, j] if j >= 0 else missed[i] for i, j in enumerate(choice)]
            marginals[range(len(missed)), np.add(choice, 1)] += np.prod(own) * np.prod(
                np.delete(unclaimed, taken)
            )
    return marginals / marginals[0].sum(), np.log(marginals[0].sum())


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("loops", "tolerance"), [(False, 1e-4), (True, 0.1)])
def test_the_association_is_that_of_exact_enumeration(seed, loops, tolerance):
    rng = np.random.default_rng(seed)
    missed, unclaimed = rng.uniform(0.3, 1, 3), rng.uniform(0.3, 1, 4)
    assigned = (
        rng.uniform(0, 1, (3, 4)) ** 3
        if loops
        else 10 ** rng.uniform(-2, 6, (3, 4)) * (np.eye(3, 4) + np.eye(3, 4, 1)) + 1e-30
    )
    found = jax.jit(associate)(np.log(missed), np.log(assigned), np.log(unclaimed))
    marginals, log_total = enumerated(missed, assigned, unclaimed)
    assert_allclose(np.column_stack(found[:2]), marginals, atol=tolerance)
    assert found.log_total == pytest.approx(log_total, abs=2 * tolerance)


@pytest.mark.parametrize(
    "name", ["imm", pytest.param("neural-imm", marks=[pytest.mark.slow, pytest.mark.long])]
)
def test_one_certain_target_in_no_clutter_is_the_wrapped_filter(name, linear, tracks, stored):
    filter = jmf.IMM(linear.model, linear.statistics) if name == "imm" else stored(name)
    tracker, ys = jmf.JPDA(filter, detection=1, clutter=0, slots=1), tracks.observations[0]
    found = jax.jit(lambda t: jax.lax.scan(t.step, t.init(linear.x0), ys[:, None])[1])(tracker)
    alone = jmf.run(filter, ys, linear.x0)
    for ours, theirs in zip(found[:3], alone):
        assert_allclose(ours[:, 0], theirs, rtol=1e-3, atol=1e-3)
    assert found.confirmed.all() and not np.ptp(found.target)


def test_it_tracks_whatever_the_order_of_rows_and_the_place_on_the_map(tracker, tmp_path):
    table, truth = scene(0)
    found = jmf.targets(tracker, jmf.read_detections(table, tracker.model))
    scores = jmf.gospa(found, truth, 20)
    assert scores["gospa"] < 7 and scores["switches"] == 0 and found["target"].nunique() == 3
    jmf.save(tracker, tmp_path)
    shuffled = jmf.read_detections(table.sample(frac=1, random_state=0), tracker.model)
    pd.testing.assert_frame_equal(jmf.targets(jmf.load(tmp_path), shuffled), found)
    far = jmf.targets(
        tracker, jmf.read_detections(table.assign(meas_y=table["meas_y"] + 6e6), tracker.model)
    )
    assert_allclose(far["y"] - 6e6, found["y"], atol=0.01)


def test_a_scan_at_a_time_gives_the_same(tracker):
    table, state, before = scene(0, 20)[0], tracker.init(), None
    for time, rows in table.groupby("time"):
        dt, before = time - (before or time - 1), time
        state, latest = tracker.step(
            state, rows[["meas_x", "meas_y"]], [dt], rows["sensor"].iloc[0]
        )
    found = jmf.targets(tracker, jmf.read_detections(table, tracker.model)).query("time == @time")
    assert_allclose(np.sort(latest.mean[latest.confirmed, 0]), np.sort(found["x"]), atol=1e-2)


@pytest.mark.slow
@pytest.mark.long
def test_ranges_and_bearings_serve_and_the_gradient_is_finite():
    h = jmf.sensors.combine(jmf.sensors.range(STATES, (0, 0)), jmf.sensors.bearing(STATES, (0, 0)))
    model = jmf.Model([jmf.Mode(jmf.motion.constant_velocity(STATES, 1.0), h)], STATES, ["r", "b"])
    rng, path = np.random.default_rng(0), -2000 + 1j * np.linspace(-150, 150, 30)  # It crosses ±π.
    z = np.column_stack([path, rng.uniform(500, 3000, (30, 3)) * np.exp(7j * rng.random((30, 3)))])
    ys = np.stack([np.abs(z), np.angle(z)], -1) + rng.normal(size=(30, 4, 2)) * [2, 1e-3]
    ys[5, 1:] = np.nan

    def cost(clutter):
        tracker = jmf.JPDA(
            jmf.KalmanFilter(model, jmf.Statistics(0.01, [4, 1e-6])), 0.9, clutter, 4
        )
        found = jax.lax.scan(tracker.step, tracker.init(), jnp.asarray(ys))[1]
        return found.log_likelihood.sum(), found

    gradient, found = jax.jit(jax.grad(cost, has_aux=True))(2e-4)
    assert gradient == pytest.approx(87 / 2e-4, rel=0.1)  # Each false alarm adds 1 / clutter.
    assert found.confirmed[-1].sum() == 1
    assert_allclose(found.mean[-1, 0], [-2000, 0, 150, 300 / 29], atol=3)


def test_nothing_is_lost_in_silence(tracker, tmp_path):
    table = scene(0, 20)[0]
    scans = jmf.read_detections(table, tracker.model)
    with pytest.warns(UserWarning, match="more slots"):
        jmf.targets(jmf.JPDA(tracker.filter, 0.8, 2e-6, slots=2, noise=2, reach=4), scans)
    with pytest.warns(UserWarning, match="--filter jpda"):
        jmf.read_trajectories(table, tracker.model)
    with pytest.raises(jmf.InputError, match="Unknown sensor 'lidar'"):
        jmf.targets(tracker, jmf.read_detections(table.assign(sensor="lidar"), tracker.model))
    with pytest.raises(jmf.InputError, match="many targets cannot be exported"):
        jmf.export(tracker, tmp_path)
    with pytest.raises(jmf.InputError, match="detections in a scan is 5,000"):
        jmf.read_detections(
            pd.DataFrame({"time": 0, "meas_x": range(5000), "meas_y": 0}), tracker.model
        )


@pytest.mark.slow
@pytest.mark.long
def test_the_commands_learn_each_sensor(model_file, tmp_path, monkeypatch, optimised):
    monkeypatch.chdir(tmp_path)
    for name, seeds in (("train", (1, 2, 3)), ("test", (0,))):
        for parts, suffix in zip(zip(*map(scene, seeds)), ("", "_truth")):
            pd.concat(parts).to_csv(f"{name}{suffix}.csv", index=False)
    for command in (
        f"train --filter jpda --data train.csv --truth train_truth.csv --out run "
        f"--model {model_file} --epochs 6",
        "estimate run test.csv --out found.csv --plot found.png",
        "evaluate run --data test.csv --truth test_truth.csv --cutoff 20 --out scores.json",
    ):
        assert main(command.split()) == 0
    scores = jmf.gospa(pd.read_csv("found.csv"), pd.read_csv("test_truth.csv"), 20)
    assert scores == pytest.approx(
        json.loads((tmp_path / "scores.json").read_text())["test"]["jpda"], rel=1e-4
    )
    learned = jmf.load("run")
    assert scores["gospa"] < 8 and learned.noise[1].mean() > 1.8 * learned.noise[0].mean()
    assert learned.detection[0] > learned.detection[1] and learned.clutter[0] > learned.clutter[1]


@pytest.mark.parametrize(("extent", "count"), [(0, 2), (20, 1)])
def test_a_second_echo_within_the_extent_is_no_target(tracker, extent, count):
    tracker = jmf.JPDA(tracker.filter, 0.9, 1e-6, 8, reach=4, extent=extent)
    state = tracker.init()
    for t in range(20):
        state, found = tracker.step(state, [[2.0 * t, 0], [2.0 * t, 12]][: 1 + (t > 8)], [1.0])
    assert found.confirmed.sum() == count


def test_a_target_keeps_its_number_while_it_is_unconfirmed(tracker):
    """Its hypotheses split meanwhile. Any of them may win, so all must hold the number."""
    tracker = jmf.JPDA(tracker.filter, 0.9, 1e-2, 8, reach=4)
    state, counts = tracker.init([0.0, 2, 0, 0]), []
    for t in range(1, 20):
        scan = [[2.0 * t, 0]][: not 5 <= t < 9] + [[2.0 * t, 3]] * (t == 8)
        state, found = tracker.step(state, scan, [1.0])
        counts.append(int(found.confirmed.sum()))
        if t == 8:
            assert (found.target == 0).sum() > 1
    assert 0 in counts and found.target[found.confirmed].tolist() == [0]
