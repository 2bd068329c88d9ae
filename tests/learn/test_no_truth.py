"""With no true states, a sensor that smooths its output must not be taken for an exact one."""

import numpy as np
import pytest
from scipy.ndimage import convolve1d

import jmf_jax as jmf
from jmf_jax.learn.training import Training

MODEL = jmf.Model([jmf.Mode.linear([[1, 1], [0, 1]], [[1, 0]])], ["x", "v"], ["y"])
NOISE = 3.0


def fitted_to(accelerations, errors):
    """The filter, its readings and the true velocities."""
    velocities = np.cumsum(accelerations, 1)
    ys = (np.cumsum(velocities, 1) - velocities + errors)[..., None].astype("f4")
    fitted = jmf.fit("fitted-imm", MODEL, jmf.Trajectories(ys))
    return fitted, ys, velocities


def velocity_mse(filter, ys, velocities):
    found = jmf.run(filter, ys, np.zeros(2, "f4")).mean[..., 1]
    return np.mean((found - velocities) ** 2)


@pytest.mark.slow
def test_the_noise_of_a_sensor_that_smooths_is_found():
    rng, taps = np.random.default_rng(0), np.array([1, 3, 4, 3, 1]) / 6
    errors = NOISE * convolve1d(rng.normal(size=(20, 300)), taps, axis=1, mode="wrap")
    fitted, *data = fitted_to(rng.normal(0, 0.1, errors.shape), errors)
    told = jmf.KalmanFilter(MODEL, jmf.Statistics([1e-6, 0.01], NOISE**2))
    assert np.sqrt(fitted.statistics.R.item()) == pytest.approx(NOISE, rel=0.25)
    assert velocity_mse(fitted, *data) < 1.25 * velocity_mse(told, *data)


@pytest.mark.slow
def test_motion_that_is_smoother_than_the_model_does_not_hide_white_noise():
    rng = np.random.default_rng(0)
    accelerations = 3 * np.cos(0.3 * np.arange(300) + rng.uniform(0, 7, (20, 1)))
    fitted = fitted_to(accelerations, rng.normal(0, NOISE, accelerations.shape))[0]
    assert np.sqrt(fitted.statistics.R.item()) == pytest.approx(NOISE, rel=0.35)


@pytest.mark.parametrize(
    ("given", "correction"),
    [({}, "off"), ({"correction": "learned"}, "learned"), ({"horizon": 5}, "learned")],
)
def test_a_network_corrects_the_model_only_if_asked_to(given, correction):
    data = jmf.Trajectories(np.random.default_rng(0).normal(size=(5, 20, 1)).astype("f4"))
    training = Training(MODEL, data, None, 0, "quick", given)
    assert training.config("neural-imm").correction == correction
