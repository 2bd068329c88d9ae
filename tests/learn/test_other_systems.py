"""Systems that are not vehicles: equations as engineers have them, horizons and wrong starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmf_jax as jmf
from jmf_jax.inference.horizon import forecast_scores


def rate(x, u, p):
    return p["pump"] * u - p["leak"]["w"][0] * jnp.sqrt(x)


def tank(pump, leak):
    parameters = {
        "pump": jmf.Parameter(pump, 0.05, bounds=(0, None)),
        "leak": jmf.Parameter({"w": jnp.array([leak])}, 0.05),
    }
    mode = jmf.Mode(jmf.motion.ode(rate, steps=2), lambda x, u: x)
    return jmf.Model(
        [mode], ["level"], ["gauge"], ["volts"], 4.0, parameters, bounds={"level": (0, 10)}
    )


@pytest.fixture(scope="module")
def filling():
    system = jmf.systems.System(tank(0.04, 0.06), jmf.Statistics(1e-4, 1e-2), np.ones(1), 200)
    volts = np.random.default_rng(0).uniform(0, 5, (10, 10, 1)).repeat(20, 1)
    with pytest.raises(jmf.InputError, match="inputs="):
        system.sample(jax.random.key(0), 10)
    return jax.device_get(system.sample(jax.random.key(0), 10, inputs=volts))


@pytest.mark.parametrize("dt", [1.0, 5.0, 2.5])
def test_an_ode_follows_uneven_rows_and_carries_its_noise(dt):
    mode = jmf.Mode(jmf.motion.ode(lambda x, u: jnp.array([x[1], 0])), lambda x, u: x[:1])
    model = jmf.Model([mode], ["p", "q"], ["y"], ["dt"], dt=1.0)
    kalman = jmf.KalmanFilter(model, jmf.Statistics([[1 / 3, 1 / 2], [1 / 2, 1]], 1))
    found = jmf.run(kalman, [[np.nan]], [0, 2], inputs=[[dt]])
    assert_allclose(found.mean[0], [2 * dt, 2], rtol=1e-5)
    assert_allclose(np.diag(found.cov[0]), [dt**3 / 3, dt], rtol=1e-3)


def test_a_q_that_reads_dt_is_not_scaled_again():
    model = jmf.Model([jmf.Mode(lambda x, u: x, lambda x, u: x)], ["p"], ["y"], ["dt"], dt=1.0)
    for Q, variance in ((lambda x, u: u[0] ** 3 / 3, 125 / 3), (lambda x, u: 2.0 + 0 * x[0], 10)):
        found = jmf.run(
            jmf.KalmanFilter(model, jmf.Statistics(Q, 1)), [[np.nan]], [0], inputs=[[5]]
        )
        assert found.cov[0, 0, 0] == pytest.approx(variance, rel=1e-5)


def test_an_estimate_stays_within_its_bounds():
    kalman = jmf.KalmanFilter(tank(0.04, 0.06), jmf.Statistics(1, 0.01))
    found = jmf.run(kalman, [12.0, 12, -3, -3, 1], [9], inputs=np.zeros(5))
    assert_allclose(found.mean[:, 0], [10, 10, 0, 0, 1], atol=0.03)


@pytest.mark.parametrize("name", ["fitted-imm", "jmfnet"])
@pytest.mark.long
@pytest.mark.slow
def test_forecasts_train_a_filter_with_no_truth(name, filling, tmp_path):
    model, data = tank(0.06, 0.04), jmf.Trajectories(filling.observations, inputs=filling.inputs)
    budget = {"epochs": 2, "batches": 60, "batch_size": 16, "hidden_size": 8}
    jmf.save(jmf.fit(name, model, data, horizon=10, **budget), tmp_path)
    fitted = jmf.load(tmp_path, model)
    assert fitted.model.parameters["pump"].value == pytest.approx(0.04, abs=0.004)
    assert fitted.model.parameters["leak"].value["w"][0] == pytest.approx(0.06, abs=0.006)
    scores = forecast_scores(fitted, data, 10)
    assert len(scores["rmse"]) == 10 and max(scores["rmse"]) < 0.15  # The noise is 0.1.
    assert min(scores["coverage"]) > 0.85

    stream, rows = jmf.Stream(fitted), (data.observations[0], data.inputs[0])
    assert stream.backend == "c"
    found = [stream.step(y, u).mean for y, u in zip(*rows)]
    assert_allclose(found, jmf.run(fitted, rows[0], inputs=rows[1]).mean, atol=1e-3)


@pytest.mark.slow
@pytest.mark.long
def test_a_filter_trained_from_exact_starts_recovers_from_a_wrong_one(data_dir):
    from benchmarks import cell

    train, test = (pd.read_csv(data_dir / f"battery/{part}.csv") for part in ("train", "test"))
    with pytest.warns(UserWarning, match="cannot tell the modes"):
        fitted = jmf.fit("fitted-imm", cell.model(data_dir / "battery/ocv.csv"), cell.cycles(train))
    scores = cell.scores(test, fitted)
    assert scores["wrong"] < 2 and scores["wrong coverage"] > 0.88


@pytest.mark.slow
@pytest.mark.long
def test_ems_narrow_noise_is_not_the_start_where_the_ranges_errors_last(data_dir):
    from benchmarks import real

    drives = real.read_drives(data_dir / "uwb/upstream")
    task = real.all_tasks(data_dir, drives)["uwb-ranges/drives2"]
    fitted = jmf.fit("fitted-imm", task.model(), real.recordings(task.table, task.model()))
    assert task.score(fitted)["rmse"]["nlos_A1"] < 0.68  # From EM's start it is 0.78.


@pytest.mark.slow
@pytest.mark.long
def test_a_bias_over_the_map_trains_on_map_coordinates_and_fades_elsewhere():
    states, rng, t = ["x", "vx", "y", "vy"], np.random.default_rng(0), np.arange(200.0)
    mode = jmf.Mode(jmf.motion.constant_velocity(states, 1.0), jmf.sensors.position(states))
    model = jmf.Model([mode], states, ["meas_x", "meas_y"])

    def loops(centre, slope):
        arm = rng.uniform(40, 90, (8, 1)) * np.exp(1j * (0.04 * t + rng.uniform(0, 6, (8, 1))))
        at, v = centre + arm, 0.04j * arm
        xs = np.stack([at.real, v.real, at.imag, v.imag], -1)
        bias = slope * np.stack([arm.real, arm.imag], -1)
        return jmf.Trajectories(xs[..., ::2] + bias + rng.normal(size=bias.shape), xs)

    fitted = jmf.fit(
        "neural-imm", model, loops(7e6j, 0.04), epochs=3, batches=40, batch_size=16, augment="on"
    )
    # The raw fixes have 4.4 and 1. The bias, carried so far, would give 3,000.
    for data, most in ((loops(7e6j, 0.04), 2.6), (loops(7e6j + 2000, 0), 1.5)):
        errors = jmf.run(fitted, data.observations).mean - data.states
        assert np.mean(errors[..., ::2] ** 2) < most
