"""Q, R and Π that are functions of the state, the inputs and the parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filterpy import kalman
from helpers import TINY
from numpy.testing import assert_allclose

import jmf_jax as jmf

F, H, X0 = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]]), np.array([20.0, 1])
MODEL = jmf.Model(
    [jmf.Mode.linear(F, H)], inputs=["rough"], parameters={"share": jmf.Parameter(0.05, 0.05)}
)
VARYING = jmf.Statistics(
    Q=lambda x, u: 0.01 * jnp.array([u[0], x[1] ** 2 + 1]),
    R=lambda x, u, p: (p["share"] * x[0]) ** 2,
)
RNG = np.random.default_rng(0)
YS, US = 21 + np.arange(30.0)[:, None] + RNG.normal(size=(30, 1)), RNG.uniform(1, 9, (30, 1))


@pytest.fixture(scope="module")
def oracle():
    x, P, means, covs, Qs = X0, np.eye(2), [], [], []
    for y, u in zip(YS, US):
        Qs.append(0.01 * np.diag([u[0], x[1] ** 2 + 1]))
        x, P = kalman.predict(x, P, F, Qs[-1])
        x, P = kalman.update(x, P, y, (0.05 * x[0]) ** 2, H)
        means.append(x)
        covs.append(P)
    means, covs = np.array(means), np.array(covs)
    return means, kalman.rts_smoother(means, covs, [F] * 30, [*Qs[1:], Qs[0]])[0]


def test_filtering_smoothing_and_c_agree_with_filterpy(oracle):
    filter = jmf.KalmanFilter(MODEL, VARYING)
    assert_allclose(jmf.run(filter, YS, X0, 1.0, US).mean, oracle[0], atol=1e-3)
    assert_allclose(jmf.smooth(filter, YS, X0, 1.0, US).mean, oracle[1], atol=1e-3)
    stream = jmf.Stream(filter, X0, 1.0)
    assert stream.backend == "c"
    assert_allclose([stream.step(y, u).mean for y, u in zip(YS, US)], oracle[0], atol=1e-3)


def test_the_other_filters_take_functions_too(oracle):
    for filter in (jmf.IMM(MODEL, VARYING, True), jmf.ParticleFilter(MODEL, VARYING, 5000)):
        assert_allclose(jmf.run(filter, YS, X0, 1.0, US).mean, oracle[0], atol=0.25)


def test_switching_follows_an_input_in_a_forecast():
    model = jmf.Model([jmf.Mode.linear(F, H)] * 2, inputs=["leave"])
    statistics = jmf.Statistics(1, 1, lambda x, u: jnp.array([[1 - u[0], u[0]], [0, 1]]))
    leave = np.array([0, 0.5, 0.2, 0])
    ahead = jmf.forecast(jmf.IMM(model, statistics), YS[:1], X0, 3, inputs=leave)
    assert_allclose(ahead.mode_probs[:, 0], [0.5, 0.4, 0.4], atol=1e-6)


def test_a_function_is_asked_for_and_checked_on_loading(tmp_path, oracle):
    jmf.save(jmf.KalmanFilter(MODEL, VARYING), tmp_path)
    with pytest.raises(jmf.InputError, match="statistics="):
        jmf.load(tmp_path)
    with pytest.raises(jmf.InputError, match="R gives other values"):
        jmf.load(tmp_path, statistics=jmf.Statistics(VARYING.Q, lambda x, u: 1.0))
    again = jmf.load(tmp_path, statistics=VARYING)
    assert_allclose(jmf.run(again, YS, X0, 1.0, US).mean, oracle[0], atol=1e-3)


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"Q": 1}, "needs the statistics' R"),
        ({"Q": 1, "R": lambda x, u: jnp.ones(3)}, r"R has shape \(3,\)"),
        ({"Q": lambda x, u, p: p["shear"], "R": 1}, "Did you mean 'share'"),
        ({"Q": lambda x, u: float(x[0]), "R": 1}, "function for Q fails"),
        ({"Q": 1, "R": 1, "transition": lambda x, u: jnp.array([[0.5]])}, "sums to 0.5"),
    ],
)
def test_mistakes_are_named(entries, message):
    with pytest.raises(jmf.InputError, match=message):
        jmf.IMM(MODEL, jmf.Statistics(**entries))


def test_fit_keeps_what_is_given_and_refines_a_function():
    system = jmf.systems.System(
        jmf.Model(MODEL.modes), jmf.Statistics(0.01, 0.0), jnp.array(X0), 50
    )
    xs = np.asarray(system.sample(jax.random.key(0), 128).states)
    ys = xs[..., :1] * (1 + 0.1 * np.random.default_rng(1).normal(size=(128, 50, 1)))
    data = jmf.Trajectories(ys, xs, X0, np.ones_like(ys))
    known = jmf.Statistics(Q=0.01, R=VARYING.R)
    fitted = jmf.fit("fitted-imm", MODEL, data, statistics=known, **{**TINY, "batches": 100})
    assert_allclose(fitted.statistics.Q, [0.01 * np.eye(2)])
    assert fitted.model.parameters["share"].value == pytest.approx(0.1, rel=0.1)
