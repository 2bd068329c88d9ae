"""The integrator, the chain over any time, sigma points on the circle, and the forecast's bands."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, fractional_matrix_power

import jmf_jax as jmf
from jmf_jax._utils.pytree import replace
from jmf_jax.model.switching import chain_power

LINEAR_RATES = {
    "cooling over a long row": ([[-0.5, 0], [0, -0.01]], 30.0),
    "a stiff pair": ([[-1000, 1], [0, -1]], 1.0),
    "ten swings of a spring": ([[0, 1], [-4 * np.pi**2, 0]], 10.1),
    "states of unlike units": ([[0, 1e3], [-1e-3, 0]], 2.0),
}


def coasting(A):
    f = jmf.motion.ode(lambda x, u, p: p["A"] @ x)
    matrix = {"A": jmf.Parameter(A, 1.0)}
    model = jmf.Model([jmf.Mode(f, first)], ["a", "b"], ["z"], ["dt"], 1.0, matrix)
    return jmf.KalmanFilter(model, jmf.Statistics(0, 1))


def first(x, u):
    return x[:1]


@pytest.fixture(scope="module")
def with_rate():
    kalman = coasting(np.zeros((2, 2)))  # One model, so that all rates share a program.

    def changed(A):
        given = {"A": replace(kalman.model.parameters["A"], value=jnp.asarray(A, float))}
        return replace(kalman, model=replace(kalman.model, parameters=given))

    return changed


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("x0", [[1, 0.5], [0, 0]], ids=["moving", "at rest"])
@pytest.mark.parametrize("case", LINEAR_RATES)
def test_an_ode_and_its_jacobian_match_the_exponential(with_rate, case, x0, dtype):
    A, dt = LINEAR_RATES[case]
    F = expm(np.array(A) * dt)
    found = jmf.run(with_rate(A), np.full(1, np.nan, dtype), x0, 1.0, [dt])
    assert_allclose(found.mean[0], F @ x0, rtol=5e-3, atol=1e-3)
    assert_allclose(found.cov[0], F @ F.T, rtol=0.05, atol=0.02 * np.abs(F @ F.T).max())


def test_an_ode_that_is_too_stiff_says_so(with_rate):
    with pytest.warns(RuntimeWarning, match="steps"):
        jmf.run(with_rate([[-1e6, 0], [0, 0]]), np.full(1, np.nan), [1, 0], 1.0, [1.0])


@pytest.mark.slow
def test_the_error_is_controlled_under_grad_and_in_c():
    f = jmf.motion.ode(lambda x, u, p: (20 - x) / p["tau"])
    moved = jax.vmap(
        jax.grad(lambda tau: replace(f, dt=5.0)(jnp.array([80.0]), None, {"tau": tau})[0])
    )
    taus = np.array([100, 1, 0.01])
    found = taus * jax.jit(moved)(taus)
    assert_allclose(found[:2], 300 * np.exp(-5 / taus[:2]) / taus[:2], rtol=5e-3)
    assert abs(found[2]) < 0.01 * 60  # It has long settled, after a fall of 60.

    A, dt = LINEAR_RATES["ten swings of a spring"]
    stream = jmf.Stream(coasting(A), [1, 0])
    assert stream.backend == "c"
    assert_allclose(stream.step([np.nan], [dt]).mean, expm(np.array(A) * dt)[:, 0], rtol=5e-3)


def test_time_advances_within_a_row():
    f, t = jmf.motion.ode(lambda x, u: jnp.cos(u)), np.arange(1.0, 9)
    model = jmf.Model([jmf.Mode(f, first)], ["level"], ["z"], ["time"], 1.0)
    found = jmf.run(jmf.KalmanFilter(model, jmf.Statistics(0, 1)), np.nan * t, [0], inputs=t)
    assert_allclose(found.mean[:, 0], np.sin(t), atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_chain_over_any_time(seed):
    rates = np.random.default_rng(seed).uniform(0, 0.2, (3, 3))
    transition = expm(rates - np.diag(rates.sum(1)))
    steps = np.array([0, 0.01, 0.5, 1, 1.4, 2, 7.3, 1000, 1e9])
    found = jax.jit(jax.vmap(chain_power, (None, 0)))(transition, steps)
    expected = [fractional_matrix_power(transition, min(n, 1000)).real for n in steps]
    assert_allclose(found, expected, atol=2e-4)


def test_a_chain_with_no_root_stays_a_chain():
    found = jax.vmap(chain_power, (None, 0))(
        jnp.eye(3)[np.array([1, 2, 0])], jnp.arange(0, 4, 0.25)
    )
    assert (found >= 0).all() and np.allclose(found.sum(2), 1) and np.allclose(found[12], np.eye(3))


@pytest.mark.parametrize("form", ["matrix", "function", "function of dt"])
def test_switching_follows_the_time_that_passed(form):
    def chain(dt):
        stay = (1 + 0.9**dt) / 2
        return jnp.array([[stay, 1 - stay], [1 - stay, stay]])

    given = {
        "matrix": chain(1),
        "function": lambda x, u: chain(1),
        "function of dt": lambda x, u: chain(u[0]),
    }
    model = jmf.Model([jmf.Mode.linear(1, 1)] * 2, inputs=["dt"], dt=1.0)
    imm, dts = jmf.IMM(model, jmf.Statistics(1, 1, given[form])), np.array([0.1, 0, 1, 10, 0.4])
    found = jmf.run(imm, np.nan * dts, [0], inputs=dts).mode_probs[:, 1]
    assert_allclose(found, (1 - 0.9 ** np.cumsum(dts)) / 2, atol=1e-5)


def test_sigma_points_keep_their_offsets_on_the_circle():
    def turning(x, u):
        return jnp.array([x[0] + x[1], x[1]])

    model = jmf.Model(
        [jmf.Mode(turning, first)], ["yaw", "rate"], ["compass"], angles=["yaw", "compass"]
    )
    compass = np.array([np.nan, np.nan, 1.0, 1.2], np.float32)
    plain, unscented = (
        jmf.run(jmf.KalmanFilter(model, jmf.Statistics(0.02, 0.01), each), compass, [0, 0], [9, 6])
        for each in (False, True)
    )
    assert_allclose(unscented.mean, plain.mean, atol=1e-3)
    assert_allclose(unscented.cov, plain.cov, rtol=1e-2, atol=1e-3)


def test_a_forecasts_two_bands_share_one_covariance(stored, tracks):
    fitted = replace(stored("fitted-imm"), log_inflation=jnp.full(4, 1.0))
    ahead = jmf.forecast(fitted, tracks.observations[0], tracks.x0[0], steps=20)
    noise = np.einsum("tm,mij->tij", ahead.mode_probs, fitted.statistics.R)
    assert_allclose(ahead.observation_cov, ahead.cov[:, ::2, ::2] + noise, rtol=1e-3, atol=1e-2)


def test_switching_that_depends_on_the_state_can_be_sampled():
    def thermostat(x, u):
        on, off = (x[0] < 3) * 1.0, (x[0] > 6) * 1.0
        return jnp.array([[1 - on, on], [off, 1 - off]])

    modes = [jmf.Mode(lambda x, u, heat=heat: 0.9 * x + heat, first) for heat in (0.0, 1.0)]
    statistics = jmf.Statistics(1e-4, lambda x, u: 0.1 * x[0], thermostat)
    system = jmf.systems.System(
        jmf.Model(modes, ["warmth"], ["z"]), statistics, jnp.array([5.0]), 99
    )
    data = jax.device_get(system.sample(jax.random.key(0), 4))
    before, after = data.states[:, :-1, 0], data.modes[:, 1:]
    assert (before < 3).any() and (before > 6).any()
    assert after[before < 3].all() and not after[before > 6].any()
