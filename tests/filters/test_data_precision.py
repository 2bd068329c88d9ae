"""Precision follows the data, and a model keeps its constants whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import struct
from numpy.testing import assert_allclose

import jmf_jax as jmf

MAP = np.array([5e5, 5e6])
STATES = ["x", "vx", "y", "vy"]
ANCHORS = np.array([[0.13, 0.21], [30.37, 0.19], [30.11, 30.23], [0.29, 30.17]])


def ranging(origin):
    h = jmf.sensors.combine(*(jmf.sensors.range(STATES, at=list(a + origin)) for a in ANCHORS))
    mode = jmf.Mode(jmf.motion.constant_velocity(STATES, 0.1), h)
    return jmf.Model([mode], STATES, list("abcd"), dt=0.1)


def drives(count, rows):
    rng = np.random.default_rng(0)
    v = np.cumsum(rng.normal(0, 0.02, (count, rows, 2)), 1)
    p = rng.uniform(10, 20, (count, 1, 2)) + 0.1 * np.cumsum(v, 1)
    ranges = np.linalg.norm(p[:, :, None] - ANCHORS, axis=-1) + rng.normal(
        0, 0.02, (count, rows, 4)
    )
    return ranges, np.stack([p, v], -1).reshape(count, rows, 4)


def on_map(x):
    return x + np.array([MAP[0], 0, MAP[1], 0])


def reckoning():
    states = ["x", "vx"]
    mode = jmf.Mode(jmf.motion.constant_velocity(states, 0.1), jmf.sensors.velocity(states))
    return jmf.KalmanFilter(jmf.Model([mode], states, ["speed"]), jmf.Statistics(1e-4, 0.01))


def test_anchors_in_map_coordinates_give_the_local_estimates(tmp_path):
    (ys,), (xs,) = drives(1, 50)
    local, far = (jmf.KalmanFilter(ranging(o), jmf.Statistics(1e-4, 4e-4)) for o in (0, MAP))
    jax.jit(lambda ys: jmf.run(far, ys, on_map(xs[0])))(ys)  # JAX now holds float32 copies.
    jmf.save(far, tmp_path)
    for each in (far, jmf.load(tmp_path)):
        found = jmf.run(each, ys, on_map(xs[0]), 0.01).mean
        assert_allclose(found, on_map(jmf.run(local, ys, xs[0], 0.01).mean), rtol=0, atol=1e-6)


def test_dead_reckoning_moves_from_a_far_start_by_every_way_in():
    kalman, ones, x0 = reckoning(), np.ones(20), np.array([5e6, 1])
    stream, state = jmf.Stream(kalman, x0), kalman.init(x0)
    for y in ones:
        streamed, (state, stepped) = stream.step([y]), kalman.step(state, [y])
    ends = [
        streamed.mean,
        stepped.mean,
        jmf.run(kalman, ones.astype(np.float32), x0).mean[-1],
        jmf.smooth(kalman, pd.DataFrame({"speed": ones}), list(x0)).mean[-1],
        jmf.forecast(kalman, ones[:10], x0, steps=10).mean[-1],
    ]
    assert_allclose(np.array(ends)[:, 0] - 5e6, 2, atol=1e-6)


def test_float32_arrays_and_a_users_jit_stay_as_they_are():
    kalman, ones = reckoning(), jnp.ones(5)
    found = [
        jmf.run(kalman, ones, [0, 1], np.eye(2)),
        kalman.step(kalman.init(jnp.zeros(2)), ones[:1])[1],
        jax.jit(lambda: jmf.run(kalman, np.ones(5), np.zeros(2)))(),
    ]
    assert all(isinstance(e.mean, jax.Array) and e.mean.dtype == np.float32 for e in found)


def test_a_factor_near_one_is_kept_whole():
    kalman = jmf.KalmanFilter(jmf.Mode.linear([[1 - 1e-8]], [[1]]), jmf.Statistics(0, 1))
    assert_allclose(1 - jmf.run(kalman, np.full(50, np.nan), [1]).mean[-1], 5e-7, rtol=1e-5)


def test_an_epoch_among_the_inputs_is_kept_whole():
    model = jmf.Model([jmf.Mode(lambda x, u: u - 1.7e9, lambda x, u: x)], ["x"], ["y"], ["time"])
    kalman, t = jmf.KalmanFilter(model, jmf.Statistics(0, 1)), np.arange(5.0)
    assert_allclose(jmf.run(kalman, jnp.zeros(5), [0], inputs=1.7e9 + t).mean[:, 0], t)


def test_a_filter_that_spells_out_float32_takes_float64_data():
    @struct.dataclass
    class Sum:
        model: jmf.Model

        def init(self, x0, P0=None):
            return jnp.zeros(1, jnp.float32)

        def step(self, state, y, u=None):
            return state + y, jmf.Estimate(state + y)

    found = jmf.run(Sum(jmf.Model([jmf.Mode.linear(1, 1)])), np.array([5e6, 0.01]), [0])
    assert found.mean[-1, 0] == 5e6 + 0.01


def test_a_seed_gives_the_same_draws_at_either_precision(linear):
    far = jmf.systems.System(linear.model, linear.statistics, on_map(np.asarray(linear.x0)), 20)
    here, there = (each.sample(jax.random.key(0), 2, 20) for each in (linear, far))
    assert_allclose(there.states, on_map(np.asarray(here.states)), rtol=0, atol=1e-3)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("truth", [True, False])
def test_training_is_as_good_in_map_coordinates(truth):
    ys, xs = drives(24, 60)

    def error(origin, states):
        data = jmf.Trajectories(ys[:20], states[:20] if truth else None)
        fitted = jmf.fit("fitted-imm", ranging(origin), data, epochs=1, batches=20)
        return np.sqrt(np.mean((jmf.run(fitted, ys[20:]).mean - states[20:])[:, 10:, ::2] ** 2))

    assert error(MAP, on_map(xs)) < min(1.1 * error(0, xs), 0.02)
