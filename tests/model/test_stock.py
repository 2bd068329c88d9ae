"""Stock motions and sensors, angles, reported accuracy, initial modes and sigma points."""

import jax.numpy as jnp
import numpy as np
import pytest
from filterpy import kalman
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jmf_jax as jmf
from jmf_jax.inference.scores import score_filter
from jmf_jax.model.equations import move, observe, process_noise

STATES = ["x", "vx", "y", "vy"]


def model_of(text, tmp_path):
    (tmp_path / "m.toml").write_text(text)
    return jmf.read_model(tmp_path / "m.toml")


@pytest.mark.parametrize("rate", [0.0, 1e-3, -0.7])
def test_a_coordinated_turn_solves_its_differential_equation(rate):
    states, x = [*STATES, "w"], np.array([1, 2, 3, -1, rate])
    model = jmf.Model(
        [jmf.Mode(jmf.motion.constant_turn(states, "w", 1.5), jmf.sensors.position(states))], states
    )
    exact = solve_ivp(
        lambda t, s: [s[1], -rate * s[3], s[3], rate * s[1], 0], (0, 1.5), x, rtol=1e-9
    )
    assert_allclose(move(model, jnp.asarray(x)[None], None)[0], exact.y[:, -1], atol=1e-4)


def test_odometry_drives_a_quarter_circle():
    f = jmf.motion.odometry(["x", "y", "heading"], np.pi / 2, yaw_rate=np.pi / 2, dt=1)
    assert_allclose(f(jnp.zeros(3), None), [1, 1, np.pi / 2], atol=1e-6)


@pytest.mark.parametrize("dt", [0.0, 0.3, 1.0, 7.5])
def test_process_noise_is_that_of_a_white_acceleration_at_any_step(dt):
    def white(dt):
        return np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])

    mode = jmf.Mode(jmf.motion.constant_velocity(STATES[:2]), lambda x, u: x[:1])
    model = jmf.Model([mode], STATES[:2], inputs=["dt"], dt=1.0)
    assert_allclose(
        process_noise(
            model, jnp.asarray(white(1))[None], jnp.zeros((1, len(model.states))), jnp.array([dt])
        )[0],
        white(dt),
        rtol=1e-4,
    )


def test_sensors_read_what_geometry_says():
    sensors = jmf.sensors
    h = sensors.combine(
        sensors.position(STATES, lag=0.5, bias=[1, 2]),
        sensors.velocity(STATES, scale=2),
        sensors.speed(STATES),
        sensors.range(STATES, at=["east", "north"]),
        sensors.bearing(STATES, at=[4, 0]),
    )
    model = jmf.Model(
        [jmf.Mode(jmf.motion.stopped(STATES, 1), h)], STATES, inputs=["east", "north"]
    )
    found = observe(model, jnp.array([[4.0, 6, 5, 8]]), jnp.array([1.0, 1]))[0]
    assert_allclose(found, [2, 3, 12, 16, 10, 5, np.pi / 2], rtol=1e-6)
    assert model.modes[0].angles == (6,)


@pytest.mark.parametrize("use", [jmf.run, jmf.smooth])
def test_a_heading_near_pi_stays_near_pi(use):
    modes = [jmf.Mode.linear([[1.0]], [[1.0]])] * 2
    model = jmf.Model(modes, ["heading"], ["compass"], angles=["heading"])
    ys = np.angle(np.exp(1j * (np.pi - 0.02 + np.random.default_rng(0).normal(0, 0.05, 300))))
    imm = jmf.IMM(model, jmf.Statistics([[[1e-5]], [[1e-2]]], 0.05**2, [[0.9, 0.1], [0.1, 0.9]]))
    means = use(imm, ys, [np.pi - 0.02]).mean
    assert (
        np.abs(means).max() <= np.pi
        and np.abs(np.angle(np.exp(1j * (means - np.pi + 0.02)))).max() < 0.15
    )
    assert (
        score_filter(imm, jmf.Trajectories(ys, np.full(300, np.pi - 0.02), [np.pi]))["mse"]
        < 0.05**2
    )


def test_reported_accuracy_is_the_noise():
    mode = jmf.Mode(lambda x, u: x, lambda x, u: x)
    model = jmf.Model([mode], ["x"], ["y"], ["sd"], accuracy={"y": "sd"})
    filter, ys, sds = (
        jmf.KalmanFilter(model, jmf.Statistics(0, 1)),
        np.array([1, 5, 2.0]),
        np.array([1, 10, 0.5]),
    )
    assert jmf.run(filter, ys, [0], 1e8, sds).mean[-1, 0] == pytest.approx(
        np.average(ys, weights=sds**-2), 1e-4
    )
    with pytest.raises(jmf.InputError, match="'sd' is negative"):
        jmf.run(filter, ys, [0], 1, -sds)


def test_a_bank_that_never_switches_finds_its_mode():
    model = jmf.Model([jmf.Mode.linear([[a]], [[1.0]]) for a in (1.0, -1.0)])
    bank = jmf.IMM(model, jmf.Statistics(0.01, 0.01, np.eye(2), initial=[0.5, 0.5]))
    assert jmf.run(bank, [-1, 1, -1], [1]).mode_probs[-1, 1] > 0.999


def test_the_unscented_filter_agrees_with_filterpy():
    def f(x, u):
        return jnp.array([x[0] + 0.1 * x[1], x[1] - 0.9 * jnp.sin(x[0])])

    def h(x, u):
        return jnp.array([jnp.sin(x[0]), x[1] ** 2])

    points = kalman.MerweScaledSigmaPoints(
        2, 1, 2, 0, np.vectorize(lambda P: np.linalg.cholesky(P).T, signature="(n,n)->(n,n)")
    )
    oracle = kalman.UnscentedKalmanFilter(
        2, 2, 1, lambda x: np.array(h(x, 0)), lambda x, dt: np.array(f(x, 0)), points
    )
    oracle.x, oracle.P, oracle.Q, oracle.R = (
        np.array([0.5, 1]),
        0.2 * np.eye(2),
        0.05 * np.eye(2),
        0.3 * np.eye(2),
    )
    ys = np.random.default_rng(0).normal(0.5, 0.3, (15, 2))
    ours = jmf.KalmanFilter(
        jmf.Model([jmf.Mode(f, h)], ["a", "b"]), jmf.Statistics(0.05, 0.3), unscented=True
    )
    found = jmf.run(ours, ys, oracle.x, oracle.P)
    for y, mean, cov in zip(ys, found.mean, found.cov):
        oracle.predict()
        oracle.sigmas_f = points.sigma_points(oracle.x, oracle.P)  # Ours are drawn afresh.
        oracle.update(y)
        assert_allclose(mean, oracle.x, atol=1e-3)
        assert_allclose(cov, oracle.P, atol=1e-3)


FILE = 'states = ["x", "vx"]\ndt = 1\n{}\n[observations]\nm = "x"\n[[modes]]\nmotion = "stopped"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('angles = ["yaw"]', "angles 'yaw'"),
        ('[accuracy]\nm = "sd"', "accuracy 'sd'"),
        ('[accuracy]\nn = "dt"', "accuracy 'n'"),
        ("[parameters]\nk = { value = 1, spread = 0 }", "k: A parameter's spread must be positive"),
        ('[[sensors]]\nkind = "speed"\ncolumns = ["s"]\nbias = "b"', "parameter 'b'"),
        ("inputs = " + "[" * 5000 + "]" * 5000, "nests its brackets"),
    ],
    ids=lambda value: value[:20],
)
def test_a_wrong_name_or_spread_is_named(text, message, tmp_path):
    with pytest.raises(jmf.InputError, match=message):
        model_of(FILE.format(text), tmp_path)


def test_a_drift_that_is_far_quicker_than_a_sensors_lag_stays_finite():
    states = ["x", "vx", "bias"]
    motion = jmf.motion.drifting(jmf.motion.constant_velocity(states, 1.0), states, {"bias": 1e-3})
    h = jmf.sensors.position(states, lag=0.5, motion=motion)
    kalman = jmf.KalmanFilter(jmf.Model([jmf.Mode(motion, h)], states, ["y"]), jmf.Statistics(1, 1))
    assert np.isfinite(jmf.run(kalman, np.ones(3, np.float32), [0, 1, 1]).cov).all()
