"""The public parts that `fit` is made of, used as a researcher would."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import struct
from helpers import mse
from numpy.testing import assert_allclose

import jmf_jax as jmf
from benchmarks.timing import compile_times
from jmf_jax._utils.compiling import compiling_meanwhile, tuned_jit
from jmf_jax.model.geometry import guessed_geometry


@pytest.fixture(scope="module")
def data(linear):
    return jax.device_get(linear.sample(jax.random.key(0), 256))


def loss(filter, batch):
    estimate = jmf.run(filter, batch.observations, batch.x0, inputs=batch.inputs)
    return jnp.mean(jnp.abs(estimate.mean - batch.states))


class Mine(jmf.JMFNet):
    pass


@pytest.mark.slow
@pytest.mark.long
def test_a_subclass_with_an_lstm_and_a_loss_trains_saves_loads_and_exports(
    linear, data, tracks, tmp_path
):
    def create(seed, units=8):
        net = Mine.create(
            linear.model, data, seed, mode_cell=nn.OptimizedLSTMCell(units), gain_cell=nn.GRUCell(8)
        )
        too_wide = jmf.Statistics(1, 100, linear.statistics.transition)
        return net.replace(statistics=too_wide)

    net = create(0)
    assert set(net.params) == {"mode", "gain"}
    trained = jmf.fit_sgd(
        net, data, loss=loss, optimizer=jmf.als(optax.adam(1e-2)), updates=200, validation=tracks
    )
    before, after = (jmf.run(each, tracks.observations, tracks.x0) for each in (net, trained))
    assert type(trained) is Mine and mse(after, tracks.states) < 0.99 * mse(before, tracks.states)

    jmf.save(trained, tmp_path / "net")
    loaded = jmf.load(tmp_path / "net", like=create(1))
    assert_allclose(jmf.run(loaded, tracks.observations, tracks.x0).mean, after.mean, rtol=1e-6)
    with pytest.raises(jmf.InputError, match="like="):
        jmf.load(tmp_path / "net")
    with pytest.raises(jmf.InputError, match="same model, cells and sizes"):
        jmf.load(tmp_path / "net", like=create(0, units=4))

    assert jmf.export(loaded, tmp_path / "c")
    stream = jmf.Stream(loaded, tracks.x0[0])
    assert stream.backend == "c"
    assert_allclose([stream.step(y).mean for y in tracks.observations[0]], after.mean[0], atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fitted-imm", "neural-imm", "jmfnet"])
def test_replaced_statistics_may_be_brief_and_are_checked(name, linear, learned):
    changed = learned(name).replace(statistics=jmf.Statistics(1, 9, linear.statistics.transition))
    assert_allclose(changed.statistics.R, np.broadcast_to(9 * np.eye(2), (2, 2, 2)))
    with pytest.raises(jmf.InputError, match="R has shape"):
        changed.replace(statistics=jmf.Statistics(1, np.eye(3), linear.statistics.transition))


class Smoothing(struct.PyTreeNode):
    model: jmf.Model
    params: jax.Array

    def init(self, x0, P0=None):
        return jnp.asarray(x0)

    def step(self, x, y, u=None):
        x += self.params * (y - x)
        return x, jmf.Estimate(x)


def test_a_filter_of_ones_own_learns_the_kalman_gain():
    rng = np.random.default_rng(0)
    xs = rng.normal(size=(64, 200, 1)).cumsum(1)
    model = jmf.Model([jmf.Mode(lambda x, u: x, lambda x, u: x)], ["level"], ["gauge"])
    data = jmf.Trajectories(xs + rng.normal(size=xs.shape), xs, [0.0])
    trained = jmf.fit_sgd(Smoothing(model, jnp.array(0.3)), data, updates=600)
    assert trained.params == pytest.approx((5**0.5 - 1) / 2, abs=0.02)
    with pytest.raises(jmf.InputError, match="`params`"):
        jmf.fit_sgd(jmf.KalmanFilter(model, jmf.Statistics(1, 1)), data)


@pytest.mark.parametrize("name", ["kalman", "imm", "fitted-imm", "neural-imm"])
def test_predict_and_update_are_step_and_the_likelihood_is_a_density(name, linear, tracks, stored):
    filter = {
        "kalman": lambda: jmf.KalmanFilter(linear.model.modes[0], jmf.Statistics(1, 5)),
        "imm": lambda: jmf.IMM(linear.model, linear.statistics),
    }.get(name, lambda: stored(name))()
    step, state = jax.jit(filter.step), filter.init(linear.x0)
    for y in tracks.observations[0, :5]:
        state = step(state, y)[0]
    prediction, y = jax.jit(filter.predict)(state), tracks.observations[0, 5]
    modes = len(filter.model.modes)
    assert prediction.observation_cov.shape == (modes, 2, 2) and prediction.observation.shape == (
        modes,
        2,
    )
    assert prediction.mode_probs.sum() == pytest.approx(1)

    grid = y + np.stack(np.meshgrid(*[np.arange(-30, 30, 1.0)] * 2), -1).reshape(-1, 2)
    found = jax.jit(jax.vmap(lambda y: filter.update(prediction, y)[1]))(grid)
    assert np.exp(found.log_likelihood).sum() == pytest.approx(1, abs=0.01)
    assert_allclose(found.mean[30 * 60 + 30], step(state, y)[1].mean, rtol=1e-5)


@pytest.mark.long
@pytest.mark.slow
def test_declared_geometry_does_not_depend_on_names(linear, data):
    modes = list(linear.model.modes)
    declared = jmf.Model(modes, list("abcd"), positions=["a", "c"], velocities=["b", "d"])
    named = jmf.Model(modes, ["x", "vx", "y", "vy"])
    first = jmf.NeuralIMM.create(declared, data)
    second = jmf.NeuralIMM.create(named, data, cell=nn.GRUCell(4))
    assert guessed_geometry(declared) is None and "positions=['x', 'y']" in guessed_geometry(named)
    assert first.context.axes.states == second.context.axes.states == ((0, 2), (1, 3))
    assert_allclose(first.statistics.body.Q, second.statistics.body.Q)


@pytest.mark.slow
def test_jmfnet_knows_its_mode_and_its_error(linear, tracks, learned):
    filters = learned("jmfnet"), jmf.IMM(linear.model, linear.statistics)
    own, true = (jmf.score(jmf.run(f, tracks.observations, tracks.x0), tracks) for f in filters)
    assert own["mse"] < 1.05 * true["mse"] and 0.93 < own["coverage"] < 0.97
    assert own["mode_accuracy"] > true["mode_accuracy"] - 0.04


@pytest.mark.slow
def test_a_jmfnet_with_ruined_weights_stays_finite(learned, tracks):
    net = learned("jmfnet")
    ruined = net.replace(params=jax.tree.map(lambda w: 1e4 * w, net.params))
    found = jmf.run(ruined, tracks.observations, tracks.x0)
    assert np.isfinite(found.mean).all() and np.isfinite(found.cov).all()


@pytest.mark.slow
@pytest.mark.long
def test_any_params_of_a_fitted_imm_are_valid_statistics_and_they_train(linear, data, tracks):
    imm, rng = jmf.FittedIMM.create(linear.model, data), np.random.default_rng(0)
    spoiled = imm.replace(params=jax.tree.map(lambda a: rng.normal(size=a.shape), imm.params))
    for cov in (spoiled.statistics.Q, spoiled.statistics.R):
        assert np.linalg.eigvalsh(cov).min() > 0
    assert_allclose(spoiled.statistics.transition.sum(1), 1, atol=1e-5)
    trained = jmf.fit_sgd(spoiled, data, optimizer=optax.adam(5e-2), updates=200, batch_size=16)
    best, before, after = (
        mse(jmf.run(f, tracks.observations, tracks.x0), tracks.states)
        for f in (imm, spoiled, trained)
    )
    assert after < 1.1 * best < before


@pytest.mark.parametrize(
    "optimizer", [optax.lbfgs(), optax.polyak_sgd(0.1), jmf.als(optax.lbfgs())], ids=range(3)
)
def test_optimisers_that_need_the_value_of_the_loss(optimizer):
    class Level(struct.PyTreeNode):
        model: jmf.Model
        params: dict

    def distance(filter, batch):
        return (filter.params["a"] - 3) ** 2 + (filter.params["b"] + 1) ** 2

    start = Level(jmf.Model([jmf.Mode.linear([[1]], [[1]])]), dict.fromkeys("ab", jnp.zeros(())))
    found = jmf.fit_sgd(start, jmf.Trajectories(np.ones((2, 5, 1))), distance, optimizer, 60)
    assert_allclose([found.params["a"], found.params["b"]], [3, -1], atol=1e-2)


def test_like_must_behave_as_the_saved_filter_did(tmp_path):
    class Damped(Smoothing):
        damping: float = struct.field(pytree_node=False, default=1.0)

        def step(self, state, y, u=None):
            return super().step(self.damping * state, y, u)

    model = jmf.Model([jmf.Mode.linear([[1]], [[1]])])
    jmf.save(Damped(model, jnp.array(0.3)), tmp_path)
    assert jmf.load(tmp_path, like=Damped(model, jnp.array(0.9))).params == pytest.approx(0.3)
    with pytest.raises(jmf.InputError, match="other estimates"):
        jmf.load(tmp_path, like=Damped(model, jnp.array(0.3), 0.99))


def test_a_huge_batch_and_a_horizon_too_long_are_refused_at_once(linear, tracks, stored):
    with pytest.raises(jmf.InputError, match="Lower batch_size"):
        jmf.fit_sgd(stored("jmfnet"), tracks, batch_size=3 * 10**7)
    with pytest.raises(jmf.InputError, match="horizon of at most 25"):
        jmf.fit("fitted-imm", linear.model, tracks, horizon=50)


@pytest.mark.parametrize("double", [False, True])
def test_a_program_that_was_compiled_meanwhile_is_not_compiled_again(double):
    program, x = tuned_jit(lambda x: jnp.sin(x) * 3), np.ones(3, float if double else "f4")
    with jax.enable_x64(double):
        with compiling_meanwhile(program, x):
            pass
        with compile_times() as seconds:
            np.testing.assert_allclose(program(x), 3 * np.sin(x), rtol=1e-6)
    assert not seconds
