"""One reader of time for tables, frames, detections and truth, and readings of one instant."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose

import jmf_jax as jmf
from jmf_jax.apps.multitarget.truth import at_scans

STATES, LINE = ["x", "vx"], jmf.Mode.linear([[1, 1], [0, 1]], [[1, 0]])
CRUISE = jmf.Mode(jmf.motion.constant_velocity(STATES), jmf.sensors.position(STATES))
TIMED, FIXED = (
    jmf.Model([CRUISE], STATES, ["z"], ["dt"], 1.0),
    jmf.Model([LINE], STATES, ["z"], dt=1.0),
)
GAPPY = np.r_[0:10, 40:50].astype(float)


def kalman(model):
    return jmf.KalmanFilter(model, jmf.Statistics(0.01, 1))


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"z": GAPPY}, pd.Timestamp("2024-03-25") + pd.to_timedelta(GAPPY, "s")),
        pd.Series(GAPPY, pd.to_timedelta(GAPPY, "s"), name="z"),
        pd.DataFrame({"time_ms": 1000 * GAPPY, "z": GAPPY}),
        pl.DataFrame({"elapsed": GAPPY, "z": GAPPY}),
    ],
)
def test_run_follows_a_frames_time_or_refuses(frame):
    assert_allclose(jmf.run(kalman(TIMED), frame, [-1, 1]).mean[:, 1], 1, atol=1e-9)
    assert_allclose(jmf.forecast(kalman(TIMED), frame, [-1, 1], 3).mean[:, 0], [50, 51, 52])
    with pytest.raises(jmf.InputError, match=r"row 11.*read_trajectories"):
        jmf.run(kalman(FIXED), frame, [-1, 1])


def test_recordings_that_an_index_tells_apart_are_refused():
    frame = pd.DataFrame({"trajectory": list("aabb"), "time": [0, 1, 0, 1], "z": 0.0})
    with pytest.raises(jmf.InputError, match="several trajectories"):
        jmf.run(kalman(TIMED), frame.set_index(["trajectory", "time"]), [0, 0])


@pytest.mark.parametrize("reader", [jmf.read_trajectories, jmf.read_detections])
def test_bare_numbers_are_never_converted_by_a_guess(reader):
    table = pd.DataFrame({"time": [0, 300, 600, 900], "z": 0.0})
    with pytest.raises(jmf.InputError, match="--time-unit"):
        reader(table, TIMED)
    for unit, span in (("s", 900), ("ms", 0.9)):
        assert_allclose(reader(table, TIMED, time_unit=unit).inputs[0, 1:].sum(), span)


@pytest.mark.parametrize("step", [0.8, 0.95, 1.4, 2.5])
def test_fixed_steps_refuse_another_rate_and_take_jitter(step):
    with pytest.raises(jmf.InputError, match="fixed steps"):
        jmf.read_trajectories(pd.DataFrame({"time": step * np.arange(50), "z": 0}), FIXED)
    jitter = np.random.default_rng(0).uniform(-0.2, 0.2, 50)
    assert (
        jmf.read_trajectories(pd.DataFrame({"time": np.arange(50) + jitter, "z": 0}), FIXED).lengths
        == 50
    )


def test_a_stock_motions_own_dt_is_the_models():
    model = jmf.Model(
        [jmf.Mode(jmf.motion.constant_velocity(STATES, 1.0), CRUISE.h)], STATES, ["z"]
    )
    assert jmf.read_trajectories(pd.DataFrame({"time": GAPPY, "z": 0}), model).lengths == 50


@pytest.mark.parametrize(
    ("times", "first"),
    [
        (["2024-01-01T00:00:06Z", "2024-01-01T01:00:07+01:00"], 1_704_067_206),
        ([1_704_067_206_000, 1_704_067_207_000], 1_704_067_206),
        (["06:00:00", "06:00:01"], 21_600),
    ],
)
def test_the_input_time_does_not_depend_on_where_a_file_begins(times, first):
    model = jmf.Model([LINE], STATES, ["z"], ["time"], 1.0)
    data = jmf.read_trajectories(pd.DataFrame({"time": times, "z": 0}), model)
    assert data.inputs.ravel().tolist() == [first, first + 1]


@pytest.mark.parametrize(
    ("scanned", "true"),
    [
        ({"time_ms": [0, 1000, 2000]}, {"time (min)": [0, 2 / 60]}),
        ({"time_ms": [0, 1000, 2000]}, {"time": [0, 2000]}),
        (
            {"time": [f"2024-03-25T10:00:0{t}" for t in range(3)]},
            {"time": [f"25/03/2024 10:00:0{t}" for t in (0, 2)]},
        ),
    ],
)
def test_truth_and_detections_share_one_clock(scanned, true):
    scans = jmf.read_detections(pd.DataFrame(scanned | {"z": 0}), TIMED)
    truth = pd.DataFrame(true | {"target": "a", "x": [0, 4]})
    assert_allclose(at_scans(TIMED, scans, truth)["x"], [0, 2, 4])


@pytest.mark.filterwarnings("ignore:.*detections at each time")
@pytest.mark.parametrize("accuracy", [None, {"a": "sd", "b": "sd"}, {"a": "sd"}])
def test_readings_of_one_instant_are_as_if_taken_in_turn(accuracy):
    rng, H = np.random.default_rng(0), np.array([[1.0, 0], [1, 1]])
    table = pd.DataFrame(rng.normal(size=(12, 2)), columns=["a", "b"]).mask(
        rng.random((12, 2)) < 0.3
    )
    table = table.assign(time=[0, 0, 0, 1, 2, 2, 4, 4, 4, 4, 5, 5], sd=rng.uniform(0.1, 10, 12))
    inputs = ["sd"] if accuracy else []
    model = jmf.Model(
        [jmf.Mode.linear(LINE.f.A, H)], STATES, ["a", "b"], inputs, 1.0, accuracy=accuracy
    )
    data = jmf.read_trajectories(table, model)
    found = jmf.run(kalman(model), data.observations[0], [0, 0], 1.0, data.inputs[0])

    oracle = KalmanFilter(2, 1)
    oracle.F, oracle.Q, oracle.x = LINE.f.A, 0.01 * np.eye(2), np.zeros(2)
    for step in range(6):
        oracle.predict()
        for _, row in table[table["time"] == step].iterrows():
            for name, h in zip("ab", H):
                if np.isfinite(row[name]):
                    oracle.update(
                        row[name], row["sd"] ** 2 if name in (accuracy or ()) else 1, h[None]
                    )
        assert_allclose(found.mean[step], oracle.x, atol=1e-9)
        assert_allclose(found.cov[step], oracle.P, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["neural-imm", "jmfnet", "gru", "mle"])
@pytest.mark.long
def test_readings_of_one_instant_can_be_trained_on(name):
    rng = np.random.default_rng(0)
    x = np.cumsum(np.cumsum(rng.normal(0, 0.1, 600))).repeat(2)
    table = pd.DataFrame({"time": np.arange(1200) // 2, "x": x, "z": x + rng.normal(size=1200)})
    with pytest.warns(UserWarning, match="no column for vx"):
        data = jmf.read_trajectories(table, FIXED)
    fitted = jmf.fit(name, FIXED, data, epochs=1, batches=10)
    error = jmf.run(fitted, data.observations, inputs=data.inputs).mean[0, :, 0] - x[::2]
    assert np.mean(error**2) < 0.6


def test_rows_of_one_instant_with_other_inputs_are_refused():
    table = pd.DataFrame({"time": [0, 0], "z": 1, "anchor": [1, 2]})
    with pytest.raises(jmf.InputError, match=r"'anchor'.*one instant"):
        jmf.read_trajectories(table, jmf.Model([LINE], STATES, ["z"], ["anchor"], 1.0))


def test_angles_of_one_instant_are_averaged_on_the_circle():
    model = jmf.Model([jmf.Mode.linear(1, 1)], ["a"], ["z"], dt=1.0, angles=["a", "z"])
    data = jmf.read_trajectories(
        pd.DataFrame({"time": 0, "z": [3.13, -3.13], "a": [3.1, -3.1]}), model
    )
    assert_allclose(np.cos([data.observations.item(), data.states.item()]), -1, atol=1e-3)


@pytest.mark.parametrize(
    ("unit", "half_turn"), [("deg", 180), ("°", 180), ("mrad", 1000 * np.pi), ("rad", np.pi)]
)
def test_an_angles_unit_is_obeyed(unit, half_turn):
    states = ["x", "y"]
    f = jmf.motion.odometry(states, "wheel", heading="compass", yaw_rate="gyro", dt=1.0)
    inputs = ["wheel", "compass", "gyro", "sd", "heat"]
    model = jmf.Model(
        [jmf.Mode(f, jmf.sensors.bearing(states))], states, ["z"], inputs, 1.0, accuracy={"z": "sd"}
    )
    angular = [f"z ({unit})", f"compass [{unit}]", f"gyro ({unit}/s)", f"sd ({unit})"]
    table = pd.DataFrame(
        {"time": [0], "wheel": 1, "heat (deg)": 20, **dict.fromkeys(angular, half_turn / 2)}
    )
    data, scans = jmf.read_trajectories(table, model), jmf.read_detections(table, model)
    for ys, us in ((data.observations, data.inputs), (scans.detections, scans.inputs)):
        assert_allclose(np.append(ys, us), [np.pi / 2, 1, *[np.pi / 2] * 3, 20])


def test_lengths_that_disagree_go_to_metres():
    table = pd.DataFrame({"time": [0], "z (km)": 2, "x (m)": 2000, "vx (km/h)": 36})
    data = jmf.read_trajectories(table, TIMED)
    assert_allclose(np.append(data.observations, data.states), [2000, 2000, 10])
