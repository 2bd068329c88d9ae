"""Trained filters on recordings unlike any that they were trained on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TINY

import jmf_jax as jmf
from jmf_jax.filters.gated_imm import GatedIMM
from jmf_jax.filters.outliers import Gate
from jmf_jax.filters.start import Start
from jmf_jax.inference.scores import score_filter
from jmf_jax.model.statistics import sized

MODEL_BASED = ["jmfnet", "kalmannet", "fitted-imm", "neural-imm"]
FAULTS = {
    "late start": (np.s_[:, :40], np.nan),
    "one sensor starts late": (np.s_[:, :40, 1], np.nan),
    "outage": (np.s_[:, 20:220], np.nan),
    "inf": (np.s_[:, 100], np.inf),
    "outlier": (np.s_[:, 100, 0], 1e6),
    "huge outlier": (np.s_[:, 100], 1e30),
    "outlier in the first row": (np.s_[:, 0], 1e7),
    "burst": (np.s_[:, 100:110], -1e5),
}


@pytest.fixture(scope="module")
def long(linear):
    return jax.device_get(linear.sample(jax.random.key(3), 16, 400))


def late_error(filter, ys, states):
    means = np.asarray(jmf.run(filter, ys).mean)
    assert np.isfinite(means).all()
    return np.mean((means - states)[:, 300:] ** 2)


@pytest.mark.parametrize("name", MODEL_BASED)
def test_recovers_from_faults(name, stored, long):
    filter, ratios = stored(name), {}
    clean = late_error(filter, long.observations, long.states)
    for fault, (where, value) in FAULTS.items():
        ys = long.observations.copy()
        ys[where] = value
        ratios[fault] = late_error(filter, ys, long.states) / clean
    for size in (10, 30, 100, 200, 400, 1000):
        for rows in (1, 10):
            ys = long.observations.copy()
            ys[:, 100 : 100 + rows] += size
            ratios[size, rows] = late_error(filter, ys, long.states) / clean
    assert not {fault: ratio for fault, ratio in ratios.items() if ratio > 1.1}


@pytest.mark.parametrize("name", MODEL_BASED)
def test_one_gross_outlier_does_not_move_the_estimate(name, stored, long):
    spoiled, dropped = long.observations.copy(), long.observations.copy()
    spoiled[:, 100], dropped[:, 100] = 1e6, np.nan
    np.testing.assert_array_equal(*(jmf.run(stored(name), ys).mean for ys in (spoiled, dropped)))


def test_the_plain_imm_stays_finite_after_any_outlier(linear, long):
    for value in (1e6, 1e12, 1e30, np.inf):
        ys = long.observations.copy()
        ys[:, 20] = value
        means = jmf.run(jmf.IMM(linear.model, linear.statistics), ys, long.x0).mean
        assert np.mean((means - long.states)[:, 300:] ** 2) < 5


@pytest.mark.parametrize("name", ["jmfnet", "fitted-imm", "neural-imm"])
@pytest.mark.slow
def test_keeps_track_for_100_times_the_training_length(name, stored, linear):
    data = linear.sample(jax.random.key(4), 4, 5000)
    means = jmf.run(stored(name), data.observations).mean
    assert np.mean((means - data.states)[:, -1000:, ::2] ** 2) < 1.5 * 5  # R is 5.


@pytest.mark.parametrize("name", MODEL_BASED)
def test_one_row_far_from_the_training_data(name, stored):
    estimate = jmf.run(stored(name), np.array([[500_000.25, 5_400_000.25]]))
    np.testing.assert_allclose(estimate.mean[0, ::2], [500_000.25, 5_400_000.25], atol=3, rtol=0)


@pytest.mark.slow
@pytest.mark.long
def test_two_sensors_at_different_rates_and_a_nonlinear_start():
    anchors = jnp.array([[0.0, 0], [30, 0], [0, 30]])

    def h(x, u):
        return jnp.append(jnp.linalg.norm(anchors - x[None], axis=1), x[0])

    model = jmf.Model([jmf.Mode(lambda x, u: x, h)], ["x", "y"])
    statistics = jmf.Statistics(0.5 * np.eye(2), np.diag([1, 1, 1, 0.01]))
    data = jmf.systems.System(model, statistics, jnp.array([10.0, 12]), 50).sample(
        jax.random.key(0), 64
    )
    ys = np.array(data.observations)
    ys[:, np.arange(50) % 5 != 4, 3] = np.nan
    fitted = jmf.fit("fitted-imm", model, jmf.Trajectories(ys, data.states), **TINY)
    errors = np.asarray(jmf.run(fitted, ys).mean - data.states)[..., 0] ** 2
    assert errors[:, 4::5].mean() < 0.03 < errors[:, 3::5].mean() < 0.6
    elsewhere = jnp.array([-20.0, 45])
    np.testing.assert_allclose(
        jmf.run(fitted, h(elsewhere, None).at[3].set(np.nan)[None]).mean[0], elsewhere, atol=0.1
    )


def gated(model, statistics, spread, sigmas):
    _, states, observations = model.shape
    start = Start(
        jnp.zeros(states), spread, jnp.ones(observations), jnp.ones((observations, states)), 3
    )
    return GatedIMM(
        model, sized(model, statistics), start, Gate(*jnp.array([sigmas, 10.0, sigmas]))
    )


def test_a_filter_lost_under_a_nonlinear_h_does_not_run_away():
    # Anchors close together, and a lag through which the ranges depend on the velocity too.
    anchors, names = jnp.array([[2.5, 0], [-2.5, 0], [0, 1], [0, -1]]), ["x", "vx", "y", "vy"]

    def h(x, u):
        return jnp.linalg.norm(anchors - (x[::2] - 0.2 * x[1::2])[None], axis=1)

    model = jmf.Model([jmf.Mode(jmf.motion.constant_velocity(names, 0.1), h)], names)
    statistics = jmf.Statistics(np.diag([1e-4, 1e-3, 1e-4, 1e-3]), 0.01 * np.eye(4))
    system = jmf.systems.System(model, statistics, jnp.array([15.0, 0, 10, 0]), 300)
    data = system.sample(jax.random.key(0), 64)
    wrong = np.random.default_rng(0).normal(size=(64, 4)) * [[20, 2, 20, 2]]
    filter = gated(model, statistics, jnp.array([15.0, 2, 15, 2]), 5)
    errors = np.abs(jmf.run(filter, data.observations, wrong).mean - data.states)[:, -50:]
    assert errors.max() < 5


def test_a_dropped_outlier_is_charged_once_however_many_rows_are_missing_after_it(stored, long):
    ys = long.observations[0, :100].copy()
    ys[59], ys[60:] = 1e6, np.nan
    found = np.asarray(jmf.run(stored("fitted-imm"), ys).log_likelihood)
    assert found[59] == pytest.approx(-100, abs=1e-3)
    np.testing.assert_allclose(found[60:], 0, atol=1e-5)
    short, padded = (
        score_filter(stored("fitted-imm"), jmf.Trajectories(ys[None, :rows], lengths=[60]))
        for rows in (60, 100)
    )
    assert padded["observation_nll"] == pytest.approx(short["observation_nll"], rel=1e-5)


def test_a_wild_second_row_is_dropped_though_the_speed_is_not_yet_known():
    model = jmf.Model([jmf.Mode.linear([[1, 1], [0, 1]], [[1, 0]])])
    start = Start(np.zeros(2), np.array([1e4, 100]), np.ones(1), np.array([[1.0, 0]]), 1)
    gate = Gate(*np.array([20.0, 3, 100]), usual=np.array([2.0]))
    filter = GatedIMM(model, sized(model, jmf.Statistics(0.1, 1)), start, gate)
    ys = 250 * np.arange(8, dtype=np.float32)  # Faster than was usual in training.
    wild, missing = (np.where(np.arange(8) == 1, value, ys) for value in (1200, np.nan))
    np.testing.assert_allclose(jmf.run(filter, wild).mean, jmf.run(filter, missing).mean)
    np.testing.assert_allclose(jmf.run(filter, ys).mean[1], 250, rtol=1e-3)
