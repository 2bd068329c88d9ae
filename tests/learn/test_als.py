"""The paper's architecture, gradients and training schedule."""

import dataclasses

import flax.linen as nn
import flax.struct
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_fit_for_a_gpu, long

import jmf_jax as jmf
from jmf_jax._utils.pytree import replace
from jmf_jax.apps.cli.tasks import sample_sizes
from jmf_jax.filters.networks.layers import GRU
from jmf_jax.learn.methods import preset_config
from jmf_jax.learn.optimisers import LongTurns
from jmf_jax.learn.recipe import trainer_of
from jmf_jax.learn.segments import TrainingSet
from jmf_jax.learn.training import Training
from jmf_jax.learn.updates import guarded


def make_trainer(linear, tracks, name="jmfnet", preset="paper"):
    training = Training(linear.model, tracks, tracks, 0, preset, {})
    return trainer_of(name, training)


@pytest.fixture(scope="module")
def trainer(linear, tracks):
    return make_trainer(linear, tracks)


def bits(tree):
    return [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree)]


def test_the_paper_preset_is_table_i(trainer):
    config = dataclasses.asdict(trainer.config)
    table = {"learning_rate": 5e-4, "batch_size": 16, "clip_norm": 2.5, "epochs": 50}
    assert table.items() <= config.items() and config["alternate"] == "epoch"
    assert [name for name, _ in trainer.turns(1)] == ["mode", "gain"]
    assert sample_sizes("paper", 50)[:2] == (40_000, 10_000)
    assert preset_config("jmfnet", "paper", trainer.filter.model, 2000, {}).segment == 20
    shapes = jax.tree.map(np.shape, trainer.filter.params)
    inputs, gain = 2 + 2 + 4 + 2, shapes["gain"]["network"]
    assert gain["embed"]["kernel"] == (inputs, 4 * inputs)
    assert gain["output"]["kernel"] == (6 * inputs, 4 * 2)
    assert shapes["mode"]["embed"]["kernel"] == (2, 64)
    assert shapes["mode"]["gru1"]["hidden"]["kernel"] == (64, 3 * 64)


@pytest.mark.parametrize("every", [1, 3])
def test_als_is_each_groups_own_optimiser_in_turn(every):
    adam = optax.chain(
        optax.clip_by_global_norm(2.5), optax.adamw(optax.linear_schedule(0.1, 0, 9))
    )
    params = {"mode": jnp.ones(2), "gain": jnp.ones(3)}
    expected, alone = dict(params), {name: adam.init(part) for name, part in params.items()}
    als, rng = jmf.als(adam, every), np.random.default_rng(0)
    state, update = als.init(params), jax.jit(als.update)
    for step in range(4 * every):
        grads = {"mode": jnp.array(rng.normal(size=2)), "gain": jnp.array(1e3 * rng.normal(size=3))}
        active, frozen = ("gain", "mode")[:: -1 if step // every % 2 else 1]
        changes, after = update(grads, state, params)
        assert not changes[frozen].any()
        moments = [each.inner_states[frozen].inner_state.inner_state for each in (state, after)]
        assert bits(moments[0]) == bits(moments[1])
        params, state = optax.apply_updates(params, changes), after
        change, alone[active] = adam.update(grads[active], alone[active], expected[active])
        expected[active] += change
        np.testing.assert_allclose(params[active], expected[active], rtol=1e-5)


@flax.struct.dataclass
class Weights:
    model: jmf.Model
    params: dict


@pytest.mark.parametrize(
    "optimizer",
    [optax.MultiSteps(optax.polyak_sgd(), 2), optax.noisy_sgd(0.1, key=0)],
    ids=["an object that needs the loss", "a random key in the state"],
)
def test_fit_sgd_ends_where_a_plain_optax_loop_does(linear, tracks, optimizer):
    params = {"a": jnp.ones(())}
    first, state = Weights(linear.model, params), optimizer.init(params)
    trained = jmf.fit_sgd(first, tracks, lambda net, _: net.params["a"] ** 2, optimizer, 6)
    for _ in range(6):
        changes, state = optimizer.update(
            {"a": 2 * params["a"]}, state, params, value=params["a"] ** 2
        )
        params = optax.apply_updates(params, changes)
    np.testing.assert_allclose(trained.params["a"], params["a"], rtol=1e-5)


def test_fit_sgd_gives_a_users_own_optimiser_no_extra_arguments(linear, tracks):
    class Own(optax.GradientTransformation):
        pass

    halving = Own(lambda _: (), lambda grads, state, params: ({"a": -grads["a"] / 4}, state))
    first = Weights(linear.model, {"a": jnp.ones(())})
    trained = jmf.fit_sgd(first, tracks, lambda net, _: net.params["a"] ** 2, halving, 3)
    assert trained.params["a"] == 1 / 8


def test_the_moving_groups_gradient_alone_gives_the_same_weights(linear, tracks):
    def loss(net, batch):
        return jnp.square(net.params["a"] * net.params["b"] - batch.observations.mean())

    every, first = {"b": 2, "a": 3}, Weights(linear.model, {"a": jnp.ones(()), "b": jnp.ones(())})
    init, update = jmf.als(optax.adam(0.1), every)
    both, alone = (
        jmf.fit_sgd(first, tracks, loss, optax.GradientTransformation(init, each), 12).params
        for each in (update, LongTurns(update, tuple(every.items())))
    )
    assert alone["a"] != 1 != alone["b"]
    np.testing.assert_allclose(jax.tree.leaves(alone), jax.tree.leaves(both), rtol=1e-6)


def test_gradients_agree_with_the_papers_closed_forms(trainer, linear):
    """Through the output biases, which shift the logits and the entries of every mode's K."""
    params = jax.tree.map(jnp.asarray, trainer.filter.params)
    params["mode"]["output"]["bias"] = jnp.array([0.3, -0.4])
    x, y = np.array([9.0, 11, 12, 8]), np.array([8.0, 13])

    def loss(params):
        net = trainer.filter.replace(params=params)
        estimate = net.step(net.init(linear.x0), y)[1]
        return jnp.square(x - estimate.mean).sum()

    grads, net = jax.jit(jax.grad(loss))(params), trainer.filter.replace(params=params)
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


def test_a_non_finite_update_changes_nothing():
    params, adam = {"net": jnp.ones(2)}, guarded(optax.adam(0.1))
    changes, after = adam.update({"net": jnp.array([1, np.nan])}, before := adam.init(params))
    assert not changes["net"].any() and bits(after.inner_state) == bits(before.inner_state)


@pytest.mark.parametrize("name", ["jmfnet", *long("neural-imm", "transformer")])
@pytest.mark.slow
def test_the_gradient_lowers_for_cuda(linear, tracks, name, learned):
    net = learned(name)
    trainer = make_trainer(linear, tracks)._replace(filter=net)
    given = trainer.arguments(TrainingSet(replace(tracks, modes=None)), 1)
    batch = jax.tree.map(lambda a: a[0], given["data"].epoch(np.random.default_rng(0), 1)(0, 1))
    batch = replace(batch, carried=given["data"].idle(net))
    gradient = jax.grad(lambda params, batch: given["loss"](net.replace(params=params), batch)[0])
    assert_fit_for_a_gpu(jax.jit(gradient).trace(net.params, batch))
