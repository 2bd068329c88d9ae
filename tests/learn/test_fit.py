"""What `fit` learns, and from what."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROBOT, TINY, long, mse

import jmf_jax as jmf
from jmf_jax.inference.scores import score_filter
from jmf_jax.learn.recipe import train as train_filter
from jmf_jax.learn.recipe import trainer_of
from jmf_jax.learn.segments import Segments, TrainingSet
from jmf_jax.learn.splits import for_validation, hold_out
from jmf_jax.learn.training import Training

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def data(linear):
    return jax.device_get(linear.sample(jax.random.key(0), 256))


@pytest.fixture(scope="module")
def net(linear, data):
    return jmf.fit("jmfnet", linear.model, data, **TINY)


@pytest.fixture(scope="module")
def imm_mse(linear, tracks):
    return score_filter(jmf.IMM(linear.model, linear.statistics), tracks)["mse"]


def same_weights(a, b):
    return all(map(np.array_equal, jax.tree.leaves(a), jax.tree.leaves(b)))


def test_jmfnet_learns_to_beat_the_imm_under_mixture_noise(linear):
    system = jmf.systems.linear(noise="gmm")
    train, test = (system.sample(jax.random.key(k), n) for k, n in ((0, 256), (1, 64)))
    net = jmf.fit("jmfnet", system.model, train, **{**TINY, "epochs": 2, "batches": 100})
    assert (
        score_filter(net, test)["mse"]
        < 0.88 * score_filter(jmf.IMM(system.model, system.statistics), test)["mse"]
    )


def test_fitted_statistics_are_the_true_ones_and_the_error_bars_honest(
    linear, data, tracks, imm_mse, learned
):
    found, true = jmf.fit("fitted-imm", linear.model, data).statistics, linear.statistics
    assert isinstance(found, jmf.Statistics)
    np.testing.assert_allclose(found.transition, true.transition, atol=0.07)
    np.testing.assert_allclose(np.einsum("mii->m", found.Q), [2, 8], rtol=0.4)
    np.testing.assert_allclose(np.einsum("mii->m", found.R), [10, 10], rtol=0.35)
    scores = score_filter(learned("neural-imm"), tracks)
    assert 0.93 < scores["coverage"] < 0.97 and 0.85 < scores["nees"] < 1.15
    assert scores["mse"] < 1.05 * imm_mse  # After 20 updates.


@pytest.mark.parametrize("name", ["gru", *long("lstm", "transformer")])
def test_the_model_free_networks_learn(name, linear, data, tracks, imm_mse):
    """Untrained they are a regression on the latest observation, with five times the error."""
    budget = {"epochs": 3, "batches": 150, "hidden_size": 16, "head_size": 16, "context": 8}
    assert score_filter(jmf.fit(name, linear.model, data, **budget), tracks)["mse"] < 1.5 * imm_mse


def test_learns_from_observations_alone(linear, data, tracks, imm_mse):
    unlabelled = jmf.Trajectories(data.observations, x0=data.x0)
    training = Training(linear.model, unlabelled, None, 0, "quick", {**TINY, "batches": 100})
    for name in ("fitted-imm", "neural-imm"):
        assert score_filter(train_filter(name, training).filter, tracks)["mse"] < 1.1 * imm_mse
    assert not train_filter("neural-imm", training).filter.sees_current
    with pytest.raises(jmf.InputError, match=r"jmfnet needs true states.*fitted-imm"):
        train_filter("jmfnet", training)


@pytest.mark.long
def test_the_seed_decides_the_result(linear, data, net):
    assert same_weights(net, jmf.fit("jmfnet", linear.model, data, **TINY))
    assert not same_weights(net, jmf.fit("jmfnet", linear.model, data, seed=1, **TINY))


def test_true_modes_are_never_used(linear, data, net):
    blind = jmf.Trajectories(data.observations, data.states, data.x0)
    assert same_weights(net, jmf.fit("jmfnet", linear.model, blind, **TINY))


@pytest.mark.parametrize(("scale", "northing"), [(1e3, 0), (1e-3, 0), (1e-2, 5.4e6)])
@pytest.mark.long
def test_units_and_map_coordinates_cost_no_accuracy(linear, data, tracks, net, scale, northing):
    def moved(part):
        shift = np.array([0, 0, northing, 0])
        ys, xs, x0 = (
            scale * np.asarray(a, float) for a in (part.observations, part.states, part.x0)
        )
        return jmf.Trajectories(ys + shift[::2], xs + shift, x0 + shift)

    other, test = jmf.fit("jmfnet", linear.model, moved(data), **TINY), moved(tracks)
    found = mse(jmf.run(other, test.observations, test.x0), test.states) / scale**2
    assert found == pytest.approx(score_filter(net, tracks)["mse"], rel=0.02)


@pytest.mark.long
def test_ragged_gappy_data_with_mixed_motions(data, tracks, imm_mse, tmp_path):
    (tmp_path / "m.toml").write_text(ROBOT + '[[modes]]\nmotion = "constant-acceleration"\n')
    model, rng = jmf.read_model(tmp_path / "m.toml"), np.random.default_rng(0)
    ys = np.where(rng.random(data.observations.shape) < 0.1, np.nan, data.observations)
    ys[0, 3] = 1e9
    xs = np.pad(data.states, [(0, 0), (0, 0), (0, 2)], constant_values=np.nan)
    xs[:, ::3] = np.nan
    ragged = jmf.Trajectories(ys, xs, lengths=rng.integers(20, 51, len(ys)))
    fitted = jmf.fit("fitted-imm", model, ragged, **{**TINY, "batches": 100})
    means = jmf.run(fitted, tracks.observations).mean
    assert np.mean((means[:, 5:, :4] - tracks.states[:, 5:]) ** 2) < 1.2 * imm_mse


@pytest.mark.parametrize(("stall", "rounds"), [(0.99, 1), (1e-9, 2)])
def test_validation_asks_for_another_round_while_it_improves(linear, data, stall, rounds):
    training = Training(linear.model, data, None, 0, "quick", {**TINY, "rounds": 2, "stall": stall})
    assert len(train_filter("gru", training).history) == 1 + 2 * rounds


@pytest.mark.long
def test_fit_is_quiet_and_says_when_a_hyperparameter_is_of_no_use(linear, data, capsys):
    jmf.fit("auto", linear.model, data, **TINY)
    assert capsys.readouterr() == ("", "")
    with pytest.raises(jmf.InputError, match="Unknown hyperparameter"):
        jmf.fit("jmfnet", linear.model, data, folds=2)
    with pytest.warns(UserWarning, match="mle takes no epochs"), pytest.raises(jmf.InputError):
        jmf.fit("mle", linear.model, None, epochs=2)


def test_divergence_is_an_error(linear, data):
    with pytest.raises(jmf.DivergenceError, match="Lower the learning rate"):
        jmf.fit("jmfnet", linear.model, data, **TINY, learning_rate=1e4)


@pytest.mark.long
def test_an_easy_first_batch_is_not_taken_for_divergence(linear, data):
    trainer = trainer_of("jmfnet", Training(linear.model, data, None, 0, "quick", TINY))
    history = [{"validation": 1, "train": 0.01}, {"validation": 2, "train": 0.1}]
    trainer._check_outcome(history, TrainingSet(data), False)
    history[1]["train"] = 100
    with pytest.raises(jmf.DivergenceError):
        trainer._check_outcome(history, TrainingSet(data), False)


@pytest.mark.long
def test_non_finite_updates_are_skipped_and_counted(data):
    def f(x, u):  # Where the input is 1 the value is fine, but its derivative is not.
        return x + 0 * jnp.sqrt(1 - u[0] + 0 * x[0])

    model = jmf.Model([jmf.Mode(f, lambda x, u: x)], ["a", "b"], inputs=["trap"])
    traps = np.zeros((64, 50, 1))
    traps[:2, 10] = 1
    trapped = jmf.Trajectories(data.observations[:64], data.states[:64, :, ::2], inputs=traps)
    result = train_filter("kalmannet", Training(model, trapped, None, 0, "quick", TINY))
    assert 0 < sum(entry["skipped"] for entry in result.history[1:]) < 10
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result.filter.params))


@pytest.mark.parametrize("seed", range(3))
def test_a_pass_shows_every_row_and_in_order(linear, net, seed):
    rng = np.random.default_rng(seed)
    lengths, numbers = rng.integers(1, 40, 11), np.arange(11 * 40.0).reshape(11, 40, 1)
    data = jmf.Trajectories(
        numbers.repeat(2, 2), numbers.repeat(4, 2), np.zeros(4), lengths=lengths
    )
    config = Training(linear.model, data, data, 0, "paper", {"segment": 7, "batch_size": 3}).config(
        "jmfnet"
    )
    segments = Segments(linear.model, net.start, TrainingSet(data), config)
    slots = segments.epoch(rng, segments.updates_in_a_pass)(0, segments.updates_in_a_pass)
    shown = slots.observations[..., 0]
    expected = data.observations[..., 0]
    assert set(shown[np.isfinite(shown)]) == set(expected[np.isfinite(expected)])
    carried = ~slots.restart[1:] & (slots.lengths[1:] > 0)
    np.testing.assert_array_equal(shown[1:, :, 0][carried], shown[:-1, :, -1][carried] + 1)


@pytest.mark.parametrize("lengths", [[3000], [900, 2000, 400], [50] * 30])
def test_held_out_rows_are_apart_from_the_training_rows(lengths):
    rows = np.split(np.arange(float(sum(lengths)))[:, None], np.cumsum(lengths)[:-1])
    data = jmf.Trajectories(rows)
    split = for_validation(data)
    for kept, held in (hold_out(data, 0.2), (split.data[split.trains_on], split.validation)):
        kept, held = (part.observations[np.isfinite(part.observations)] for part in (kept, held))
        np.testing.assert_array_equal(
            np.sort(np.concatenate([kept, held])), np.arange(sum(lengths))
        )
        assert 0.1 < len(held) / sum(lengths) < 0.3
