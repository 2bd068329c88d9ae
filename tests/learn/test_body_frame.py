"""Noise that follows the body, whichever way the map's axes point."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import jmf_jax as jmf
from jmf_jax.learn.recipe import train
from jmf_jax.learn.training import Training

pytestmark = pytest.mark.slow

STATES = ["x", "vx", "y", "vy", "z", "vz"]
BUDGET = {"epochs": 3, "batches": 40, "batch_size": 16, "hidden_size": 8}


def flights(seed):
    """Time stamps that jitter put most of the error along the track."""
    rng = np.random.default_rng(seed)
    heading = rng.uniform(0, 7, (10, 1)) + rng.normal(0, 0.02, (10, 200)).cumsum(1)
    climb = rng.normal(0, 0.1, heading.shape).cumsum(1)
    velocity = np.stack([50 * np.cos(heading), 50 * np.sin(heading), climb], -1)
    position = velocity.cumsum(1) - velocity / 2
    ys = position + velocity * rng.normal(0, 0.3, (10, 200, 1)) + rng.normal(0, 1, position.shape)
    return jmf.Trajectories(ys, np.stack([position, velocity], -1).reshape(10, 200, 6))


def tracking_mse(filter, data):
    """From the true start. With no x0 the first rows have no velocity, and outweigh the rest."""
    found = jmf.run(filter, data.observations[:, 1:], data.states[:, 0])
    return np.mean((found.mean - data.states[:, 1:]) ** 2)


@pytest.fixture(scope="module")
def model():
    mode = jmf.Mode(jmf.motion.constant_velocity(STATES, 1.0), jmf.sensors.position(STATES))
    return jmf.Model([mode], STATES, ["meas_x", "meas_y", "meas_z"])


@pytest.fixture(scope="module")
def training(model):
    return Training(model, flights(0), None, 0, "quick", BUDGET)


@pytest.mark.long
def test_it_beats_noise_that_is_fixed_to_the_map(model, training):
    on_the_map = jmf.fit("fitted-imm", model, flights(0), features="relative", **BUDGET)
    ours, theirs = (
        tracking_mse(f, flights(1)) for f in (train("fitted-imm", training).filter, on_the_map)
    )
    assert ours < 0.6 * theirs


@pytest.mark.parametrize("name", ["fitted-imm", "neural-imm"])
@pytest.mark.long
def test_turning_and_moving_the_map_changes_nothing(training, name):
    filter, data = train(name, training).filter, flights(1)
    turn, shift = Rotation.from_euler("z", 1).as_matrix(), np.array([3e3, -2e3, 0])
    states = data.states @ np.kron(turn, np.eye(2)) + np.kron(shift, [1, 0])
    other = jmf.Trajectories(data.observations @ turn + shift, states)
    assert_allclose(tracking_mse(filter, other), tracking_mse(filter, data), rtol=0.03)


@pytest.mark.long
def test_a_body_at_rest_or_climbing_straight_up_has_finite_estimates(training):
    ys = np.zeros((2, 100, 3))
    ys[1, :, 2] = 5 * np.arange(100)
    found = jmf.run(train("neural-imm", training).filter, ys, np.zeros(6))
    assert np.isfinite(found.cov).all() and np.abs(found.mean[:, -1, ::2] - ys[:, -1]).max() < 15


@pytest.mark.long
def test_few_recordings_are_augmented(training):
    assert len(train("neural-imm", training).choices["augmented"]) == 2


@pytest.mark.long
def test_a_sensor_that_is_turned_on_the_map_is_corrected(model):
    def turned(data):
        ys = data.states[..., ::2] + np.random.default_rng(0).normal(size=(10, 200, 3))
        return jmf.Trajectories(ys @ Rotation.from_euler("z", 3e-4).as_matrix(), data.states)

    filter = jmf.fit("fitted-imm", model, turned(flights(0)), **BUDGET)
    test = turned(flights(1))
    errors = jmf.run(filter, test.observations).mean - test.states
    raw = test.observations - test.states[..., ::2]
    assert (
        np.abs(errors[:, -50:, :4:2].mean(1)).mean() < np.abs(raw[:, -50:, :2].mean(1)).mean() / 2
    )


def test_ranges_alone_get_no_bias_over_the_map():
    states, data = STATES[:4], flights(0)
    anchors = np.array([[0, 2e4], [2e4, 0], [-2e4, -2e4]])
    ranges = np.linalg.norm(data.states[:, :, None, :4:2] - anchors, axis=-1)
    ys = 1.0001 * ranges + np.random.default_rng(0).normal(size=ranges.shape)
    h = jmf.sensors.combine(*(jmf.sensors.range(states, at) for at in anchors))
    model = jmf.Model([jmf.Mode(jmf.motion.constant_velocity(states, 1.0), h)], states, list("abc"))
    filter = jmf.NeuralIMM.create(model, jmf.Trajectories(ys, data.states[..., :4]))
    assert filter.statistics.bias is None
