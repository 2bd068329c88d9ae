"""The paper's architecture, gradients and training schedule."""

import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_fit_for_a_gpu

from jmf_jax.experiments.tasks import sample_sizes
from jmf_jax.methods.registry import method_named
from jmf_jax.methods.session import Session
from jmf_jax.networks.layers import GRU
from jmf_jax.training import als, devices
from jmf_jax.training.loop import TrainingSet
from jmf_jax.training.segments import make_plan
from jmf_jax.training.updates import Schedule, train_updates


def make_trainer(linear, tracks, name="jmfnet", preset="paper"):
    session = Session(linear.model, tracks, tracks, 0, preset, {})
    return session.trainer(name)


@pytest.fixture(scope="module")
def trainer(linear, tracks):
    return make_trainer(linear, tracks)


def update_arguments(trainer, learner, phase):
    template, rng = trainer.untrained.template, np.random.default_rng(0)
    plan = make_plan(template.model, template.start, trainer.validation, trainer.config, 4, rng)
    data, slots = trainer.feed(TrainingSet(trainer.validation), plan, 0)
    schedule = Schedule(
        4, 1.0, 0.1, 0.0, False, np.full(50, phase), np.full(50, 1e-2), np.zeros(50, int)
    )
    placed = devices.place((schedule, learner), trainer.mesh)
    return *trainer.constants, data, *placed, slots, trainer.idle_slots()


def after_phase(trainer, learner, phase):
    return devices.fetch(train_updates(trainer.task, *update_arguments(trainer, learner, phase))[0])


def bits(tree):
    return [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree)]


def test_the_paper_preset_is_table_i(trainer):
    config = dataclasses.asdict(trainer.config)
    table = {"learning_rate": 5e-4, "batch_size": 16, "clip_norm": 2.5, "epochs": 50}
    assert table.items() <= config.items() and config["alternate"] == "epoch"
    assert sample_sizes("paper", 50)[:2] == (40_000, 10_000)
    assert (
        method_named("jmfnet")
        .configure("paper", trainer.untrained.template.model, 2000, 100, {})
        .segment
        == 20
    )
    shapes = jax.tree.map(np.shape, trainer.untrained.params)
    inputs, gain = 2 + 2 + 4 + 2, shapes["gain"]["network"]
    assert gain["embed"]["kernel"] == (inputs, 4 * inputs)
    assert gain["output"]["kernel"] == (6 * inputs, 4 * 2)
    assert shapes["mode"]["embed"]["kernel"] == (2, 64)
    assert shapes["mode"]["gru1"]["hidden"]["kernel"] == (64, 3 * 64)


@pytest.mark.parametrize("preset", ["paper", "quick"])
@pytest.mark.slow
def test_a_phase_leaves_the_other_network_and_its_moments_bit_for_bit(linear, tracks, preset):
    trainer = make_trainer(linear, tracks, preset=preset)
    assert trainer.task.phases == (("mode",), ("gain",))
    warm = after_phase(trainer, after_phase(trainer, trainer.first_progress().state, 0), 1)
    for phase, (active, frozen) in enumerate((("mode", "gain"), ("gain", "mode"))):
        after = after_phase(trainer, warm, phase)
        assert bits(after.params[frozen]) == bits(warm.params[frozen])
        assert bits(after.moments[1 - phase]) == bits(warm.moments[1 - phase])
        assert not set(bits(after.params[active])) & set(bits(warm.params[active]))


def test_gradients_agree_with_the_papers_closed_forms(trainer, linear):
    """Through the output biases, which shift the logits and the entries of every mode's K."""
    params = jax.tree.map(jnp.asarray, trainer.untrained.params)
    params["mode"]["output"]["bias"] = jnp.array([0.3, -0.4])
    x, y = np.array([9.0, 11, 12, 8]), np.array([8.0, 13])

    def loss(params):
        net = trainer.filter(params)
        estimate = net.step(net.init(linear.x0), y)[1]
        return jnp.square(x - estimate.mean).sum()

    grads, net = jax.jit(jax.grad(loss))(params), trainer.filter(params)
    mu = np.exp([0.3, -0.4]) / np.exp([0.3, -0.4]).sum()
    priors = np.array([mode.f.A @ linear.x0 for mode in linear.model.modes])
    innovations = y - priors[:, ::2]
    posteriors = priors + np.einsum("mso,mo->ms", net.gain.steady, innovations)
    error = x - mu @ posteriors

    by_mu = -2 * posteriors @ error
    np.testing.assert_allclose(
        grads["mode"]["output"]["bias"], mu * (by_mu - mu @ by_mu), rtol=2e-3
    )
    by_K = -2 * np.einsum("s,m,mo->mso", error, mu, innovations)
    by_bias = np.einsum("mso,s,mo->so", by_K, net.scales.error, 1 / net.scales.innovation)
    np.testing.assert_allclose(
        grads["gain"]["network"]["output"]["bias"], by_bias.ravel(), rtol=2e-3
    )


def test_the_gru_and_its_derivative_are_flaxs():
    hidden, x = jax.random.normal(jax.random.key(0), (2, 4))
    params = GRU().init(jax.random.key(1), hidden, x)["params"]
    theirs = {
        prefix + gate: {"kernel": kernel}
        | ({"bias": jnp.zeros(4)} if prefix + gate not in ("hr", "hz") else {})
        for prefix, name in (("i", "input"), ("h", "hidden"))
        for gate, kernel in zip("rzn", jnp.split(params[name]["kernel"], 3, axis=1))
    }
    cells = (
        lambda h, x: GRU().apply({"params": params}, h, x),
        lambda h, x: nn.GRUCell(4).apply({"params": theirs}, h, x)[0],
    )
    ours, expected = (
        [cell(hidden, x), *jax.jit(jax.jacrev(cell, (0, 1)))(hidden, x)] for cell in cells
    )
    for a, b in zip(ours, expected):
        np.testing.assert_allclose(a, b, atol=1e-5)


def test_the_clip_norm_is_that_of_the_active_network():
    params = {"mode": jnp.zeros(1), "gain": jnp.zeros(1)}
    transform = als.optimiser(("mode",), 2.5, 0.0)
    grads = {"mode": jnp.array([10.0]), "gain": jnp.array([1e6])}
    _, moments, _ = als.apply_gradient(transform, params, transform.init(params), grads, 0.1)
    _, first_moment, _ = jax.tree.leaves(moments)
    np.testing.assert_allclose(first_moment, [0.1 * 2.5], rtol=1e-5)


def test_a_non_finite_update_changes_nothing():
    params, transform = {"net": jnp.ones(2)}, als.optimiser(("net",), 1.0, 0.1)
    before = params, transform.init(params)
    *after, taken = als.apply_gradient(transform, *before, {"net": jnp.array([1, np.nan])}, 0.1)
    assert not taken and bits(after) == bits(before)


@pytest.mark.parametrize("name", ["jmfnet", "neural-imm", "transformer"])
@pytest.mark.slow
def test_the_training_step_lowers_for_cuda(linear, tracks, name, stored, monkeypatch):
    fitted = {"fitted-imm": [stored("fitted-imm")] * 2}
    monkeypatch.setattr(Session, "train", lambda self, _: self._unfinished.update(fitted))
    trainer = make_trainer(linear, tracks, name)
    arguments = update_arguments(trainer, trainer.first_progress().state, 0)
    assert_fit_for_a_gpu(jax.jit(train_updates, static_argnums=0).trace(trainer.task, *arguments))
