"""The first guesses of the noise and of the start."""

import jax
import numpy as np
from numpy.testing import assert_allclose

import jmf_jax as jmf
from jmf_jax.filters.features import Scales
from jmf_jax.learn.calibration.calibration import sample_of
from jmf_jax.learn.calibration.guesses import first_guess
from jmf_jax.learn.calibration.regression import regression
from jmf_jax.learn.training import Training

STATES = ["x", "vx", "y", "vy"]


def guessed(lag):
    mode = jmf.Mode(
        jmf.motion.constant_velocity(STATES, 1.0), jmf.sensors.position(STATES, lag=lag)
    )
    rng = np.random.default_rng(0)
    ys = 500 + rng.normal(size=(4, 100, 2)).cumsum(1).cumsum(1) + rng.normal(size=(4, 100, 2))
    data = jmf.Trajectories(ys, np.full((4, 100, 4), np.nan))
    return first_guess(jmf.Model([mode], STATES, ["meas_x", "meas_y"]), data)[:2]


def test_a_lag_does_not_make_a_velocity_look_measured():
    (late, start), (punctual, _) = guessed(0.3), guessed(0.0)
    assert start.depends_on.tolist() == [[1, 0, 0, 0], [0, 0, 1, 0]]
    assert_allclose(late.q, punctual.q, rtol=1e-5)


def test_the_linear_guess_is_unbiased_with_scales_from_other_rows():
    xs = np.random.default_rng(0).normal(50, 10, (4, 100, 1))
    data, one = jmf.Trajectories(xs, xs), np.ones(1)
    model = jmf.Model([jmf.Mode(lambda x, u: x, lambda x, u: x)], ["level"], ["gauge"])
    guess, scales = regression(model, data, data, Scales(one, one, one, 40 * one, 10 * one, one))
    standard = (xs - scales.observation_mean) / scales.observation_spread
    assert_allclose(standard @ guess.from_y.T + guess.mean, xs, atol=0.1)


def test_the_model_free_scales_span_long_recordings():
    ramp = np.tile(np.arange(3000.0)[:, None], (200, 1, 1))
    data, one = jmf.Trajectories(ramp, ramp), np.ones(1)
    model = jmf.Model([jmf.Mode(lambda x, u: x, lambda x, u: x)], ["level"], ["gauge"])
    _, scales = regression(model, data, data, Scales(*[one] * 6))
    assert_allclose(scales.observation_mean, ramp.mean(), rtol=0.01)
    assert_allclose(scales.observation_spread, ramp.std(), rtol=0.01)


def test_the_sample_comes_from_all_over_a_long_recording():
    rows = np.arange(100_000.0)[:, None]
    model = jmf.Model([jmf.Mode(lambda x, u: x, lambda x, u: x)], ["level"], ["gauge"])
    sample = sample_of(model, jmf.Trajectories(rows), 2**14)
    assert np.histogram(sample.observations, 3, (0, 1e5))[0].min() > 2000


def test_held_out_recordings_do_not_reach_the_calibration(linear, tracks):
    ys = np.array(tracks.observations)
    ys[::-5] *= 100  # Every fifth from the last is held out.
    usual, spoiled = (
        Training(
            linear.model, jmf.Trajectories(each, tracks.states), None, 0, "quick", {}
        ).setup.calibration
        for each in (tracks.observations, ys)
    )
    jax.tree.map(np.testing.assert_array_equal, usual.scales, spoiled.scales)
