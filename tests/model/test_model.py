"""Models, stock motions, the samplers, and the errors for bad arguments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jmf_jax as jmf
from jmf_jax import motion

EYE = np.eye(2)
MODE = jmf.Mode.linear(EYE, EYE)
MODEL = jmf.Model([MODE])
KF = jmf.KalmanFilter(MODEL, jmf.Statistics(EYE, EYE))
DATA = jmf.Trajectories(np.ones((3, 5, 2)), np.ones((3, 5, 2)))


def same(x, u):
    return x


BAD = {
    "square": lambda: jmf.Mode.linear(np.ones((2, 3)), EYE),
    "H must have shape": lambda: jmf.Mode.linear(EYE, np.ones((1, 3))),
    "NaN": lambda: jmf.Mode.linear(np.nan * EYE, EYE),
    "Mode.linear": lambda: jmf.Mode(EYE, EYE),
    "has 3 states.*same dimensions": lambda: jmf.Model(
        [MODE, jmf.Mode.linear(np.eye(3), np.eye(3))]
    ),
    "gives 1 values": lambda: jmf.Model([MODE, jmf.Mode(same, lambda x, u: x[:1])]),
    "gives shape": lambda: jmf.Model([MODE, jmf.Mode(lambda x, u: x[:1], same)]),
    "Name the states": lambda: jmf.Model([jmf.Mode(same, same)]),
    "name any inputs": lambda: jmf.Model([jmf.Mode(lambda x, u: x + u[0], same)], ["a"]),
    "observation indices": lambda: jmf.Model([jmf.Mode.linear(EYE, EYE, angles=[2])]),
    "used twice": lambda: jmf.Model([MODE], ["a", "a"]),
    "a dt, or end": lambda: jmf.Model(
        [jmf.Mode(motion.constant_velocity(["x", "vx"]), same)], ["x", "vx"], inputs=["push"]
    ),
    "limit is 256": lambda: jmf.Model([MODE] * 257),
    "Row 0 of transition sums to 1.1": lambda: jmf.Statistics(EYE, EYE, [[0.9, 0.2], [0.1, 0.8]]),
    "positive semi-definite": lambda: jmf.Statistics([[1, 2], [2, 1]], EYE),
    "R has shape": lambda: jmf.IMM(MODEL, jmf.Statistics(EYE, np.eye(3))),
    "Use IMM": lambda: jmf.KalmanFilter(jmf.Model([MODE, MODE]), KF.statistics),
    "ys must have shape": lambda: jmf.run(KF, np.ones((5, 3)), np.ones(2)),
    "x0 must have shape": lambda: jmf.run(KF, np.ones((4, 5, 2)), np.ones((3, 2))),
    "x0 holds NaN": lambda: jmf.run(KF, np.ones((5, 2)), [np.nan, 0]),
    "needs x0": lambda: jmf.run(KF, np.ones((5, 2))),
    "one observation": lambda: KF.step(KF.init(np.ones(2)), np.ones((5, 2))),
    "does not match": lambda: jmf.Trajectories(np.ones((3, 5, 2)), np.ones((3, 4, 2))),
    "lengths must": lambda: jmf.Trajectories(np.ones((2, 5, 2)), lengths=[5, 6]),
    "Did you mean 'jmfnet'": lambda: jmf.fit("jmfnett", MODEL, DATA),
    "Did you mean 'epochs'": lambda: jmf.fit("jmfnet", MODEL, DATA, epoch=1),
    "batch_size must": lambda: jmf.fit("jmfnet", MODEL, DATA, batch_size=0),
    "observations have 3": lambda: jmf.fit("jmfnet", MODEL, jmf.Trajectories(np.ones((3, 5, 3)))),
    "Unknown noise": lambda: jmf.systems.linear(noise="pink"),
    "Sample fewer": lambda: jmf.systems.linear4().sample(jax.random.key(0), 10**7),
    "two axes": lambda: motion.constant_turn(["x", "vx"], 1.0),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_arguments_get_a_clear_error(message):
    with pytest.raises(jmf.InputError, match=message):
        BAD[message]()


def test_an_estimate_that_is_not_finite_is_not_silent():
    model = jmf.Model([jmf.Mode(lambda x, u: jnp.log(x), same)], ["a", "b"])
    with pytest.warns(RuntimeWarning, match="not finite from row 0"):
        jmf.run(jmf.KalmanFilter(model, KF.statistics), np.ones((3, 2)), [-1.0, 1.0])


def test_padding_is_ignored():
    data = jmf.Trajectories(
        [np.ones((2, 1)), np.ones((3, 1))], inputs=[[[1.0], [2.0]], np.ones((3, 1))]
    )
    assert data.lengths.tolist() == [2, 3] and len(data[0]) == 1
    np.testing.assert_array_equal(data.observations[0, :, 0], [1, 1, np.nan])
    np.testing.assert_array_equal(data.inputs[0, :, 0], [1, 2, 2])


@pytest.mark.parametrize("dt", [0.01, 0.7, 3.0])
def test_motions_solve_their_differential_equations(dt):
    states = ["x", "y", "z", "vx", "vy", "vz", "ax", "ay", "az"]
    turning = np.zeros((6, 6))
    turning[:3, 3:], turning[3, 4], turning[4, 3] = np.eye(3), -0.4, 0.4
    u = jnp.array([dt])
    turn = np.asarray(motion.constant_turn(states, 0.4).matrix(u))
    np.testing.assert_allclose(turn[:6, :6], expm(turning * dt), atol=1e-6)
    np.testing.assert_allclose(turn[6:], (turning @ turn[:6])[3:], atol=1e-6)
    accelerating = motion.constant_acceleration(states).matrix(u)
    np.testing.assert_allclose(accelerating, expm(np.eye(9, k=3) * dt), atol=1e-6)
    straight = motion.constant_velocity(["x", "vx", "bias"], dt).matrix(None)
    np.testing.assert_allclose(straight, [[1, dt, 0], [0, 1, 0], [0, 0, 1]])


@pytest.mark.parametrize(("noise", "kurtosis"), [("gaussian", 3), ("laplace", 6), ("gmm", 20.28)])
def test_noises_have_one_variance_and_their_own_tails(noise, kurtosis):
    data = jax.jit(lambda key: jmf.systems.linear(noise).sample(key, 4000))(jax.random.key(0))
    errors = np.asarray(data.observations - data.states[..., ::2])
    assert errors.var() == pytest.approx(5, rel=0.03)
    assert np.mean(errors**4) / errors.var() ** 2 == pytest.approx(kurtosis, rel=0.07)


def test_patrol_keeps_its_schedule():
    for modes in np.asarray(jmf.systems.patrol().sample(jax.random.key(0), 20).modes):
        legs = np.split(modes, np.flatnonzero(np.diff(modes)) + 1)[:-1]
        assert [leg[0] for leg in legs[:6]] == [0, 1, 0, 2, 0, 1]
        assert all(abs(len(leg) - (10 if leg[0] else 15)) <= 1 for leg in legs)


def test_mismatch_is_in_the_model_and_not_in_the_data():
    true, biased = jmf.systems.quadratic(), jmf.systems.quadratic(mismatch=0.5)
    np.testing.assert_array_equal(*(s.sample(jax.random.key(0), 2).states for s in (true, biased)))
    np.testing.assert_allclose(biased.model.modes[0].f(true.x0, None), [11.25, 12, 11.25, 12])
