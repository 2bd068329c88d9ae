"""The mode as the answer: segments, labels, names and the commands."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import TINY, TINY_FLAGS, long
from numpy.testing import assert_allclose
from scipy.stats import norm

import jmf_jax as jmf
from jmf_jax.apps.cli.main import main

PUMP = """\
states = []
observations = ["flow"]

[[modes]]
name = "open"
offset = {{ value = {}, spread = 2.0 }}

[[modes]]
name = "closing"
offset = {{ value = {}, spread = 2.0 }}
"""


def levels(values):
    modes = [
        jmf.Mode(None, lambda x, u, v=v: np.array([v]), name=f"m{i}") for i, v in enumerate(values)
    ]
    return jmf.Model(modes, [], ["y"])


def pump(seed=0):
    rng = np.random.default_rng(seed)
    closing = np.cumsum(rng.random(2400) < 0.03) % 2
    flow = 32 - 2 * closing + rng.normal(0, 0.7, 2400)
    modes = np.array(["open", "closing"])[closing]
    return pd.DataFrame({"trajectory": np.arange(2400) // 400, "flow": flow, "mode": modes})


def pump_model(folder, *guesses):
    (folder / "pump.toml").write_text(PUMP.format(*guesses))
    return jmf.read_model(folder / "pump.toml")


def share_right(filter, table):
    probs = jmf.run(filter, table[["flow"]]).mode_probs
    return np.mean(np.array(filter.model.mode_names)[np.argmax(probs, 1)] == table["mode"])


@pytest.mark.parametrize("states", [[], ["unseen"]])
def test_segments_equal_enumeration(states):
    """A state that no mode observes takes the smoother's path, and leaves the answer exact."""
    means, rng = np.array([0.0, 1, 2]), np.random.default_rng(0)
    f = (lambda x, u: x) if states else None
    model = jmf.Model([jmf.Mode(f, m.h, name=m.name) for m in levels(means).modes], states, ["y"])
    paths = np.array(list(itertools.product(range(3), repeat=7)))
    for trial in range(20):
        transition, initial = rng.dirichlet(np.ones(3), 3), rng.dirichlet(np.ones(3))
        if trial % 2:  # A chain that never goes back.
            transition = np.triu(transition) / np.triu(transition).sum(1, keepdims=True)
        ys = rng.normal(1, 1, 7)
        weights = norm.pdf(ys, means[paths], 0.5**0.5).prod(1) * (initial @ transition)[paths[:, 0]]
        weights *= transition[paths[:, :-1], paths[:, 1:]].prod(1)
        best = paths[weights.argmax()]
        smoothed = weights @ (paths == best) / weights.sum()

        statistics = jmf.Statistics(1 if states else None, 0.5, transition, initial)
        found = jmf.segments(jmf.IMM(model, statistics), ys, np.zeros(len(states)))
        path = np.repeat(found["mode"], found["last"] - found["first"] + 1)
        assert path.tolist() == [f"m{i}" for i in best]
        expected = [smoothed[a : b + 1].mean() for a, b in zip(found["first"], found["last"])]
        assert_allclose(found["probability"], expected, atol=1e-4)


def test_a_forecast_gives_the_mixtures_mean_and_variance():
    transition = np.array([[0.9, 0.1], [0.3, 0.7]])
    filter, ys = (
        jmf.IMM(levels([0.0, 4.0]), jmf.Statistics(R=1.0, transition=transition)),
        [0.1, 3.9],
    )
    share = (np.asarray(jmf.run(filter, ys).mode_probs[-1]) @ transition)[1]
    found = jmf.forecast(filter, ys)
    assert_allclose(found.observations, [[4 * share]], rtol=1e-5)
    assert_allclose(found.observation_cov, [[[1 + 16 * share * (1 - share)]]], rtol=1e-5)


@pytest.mark.parametrize("name", ["mle", *long("auto")])
@pytest.mark.slow
def test_a_few_labels_overrule_guesses_that_cannot_tell_the_modes_apart(name, tmp_path):
    model, table = pump_model(tmp_path, 31, 31), pump()
    table.loc[np.arange(len(table)) % 5 > 0, "mode"] = None
    fitted = jmf.fit(name, model, jmf.read_trajectories(table, model), use_modes=True)
    assert share_right(fitted, pump(1)) > 0.94


@pytest.mark.parametrize("name", ["mle", "fitted-imm"])
@pytest.mark.slow
def test_with_no_labels_the_nearest_guess_names_a_mode(name, tmp_path):
    model = pump_model(tmp_path, 31.2, 30.8)
    assert share_right(jmf.fit(name, model, jmf.read_trajectories(pump(), model)), pump(1)) > 0.94


def test_a_variance_that_collapses_onto_a_repeated_value_is_never_returned(tmp_path):
    model, table = pump_model(tmp_path, 32, 30), pump()
    table.loc[table["mode"] == "open", "flow"] = 32.0
    with pytest.raises(jmf.DivergenceError, match=r"collapsed.*Share R"):
        jmf.fit("mle", model, jmf.read_trajectories(table, model))


def test_guesses_that_cannot_tell_the_modes_apart_get_a_warning(tmp_path):
    model = pump_model(tmp_path, 31, 31)
    with pytest.warns(UserWarning, match="apart"):
        jmf.fit("mle", model, jmf.read_trajectories(pump(), model))


@pytest.mark.slow
@pytest.mark.long
def test_labels_teach_jmfnet_the_modes(linear, tracks):
    data, budget = (
        linear.sample(jax.random.key(0), 256),
        {**TINY, "batches": 100},
    )
    right = [
        np.mean(jmf.run(net, tracks.observations, tracks.x0).mode_probs.argmax(-1) == tracks.modes)
        for net in (
            jmf.fit("jmfnet", linear.model, data, use_modes=u, **budget) for u in (True, False)
        )
    ]
    assert right[0] > max(right[1], 0.7)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"mode": "shut"}, "shut"), ({"mode": "open"}, "closing"), ({"flow": 1.0}, "constant")],
)
def test_bad_labels_and_a_constant_series_are_named(change, message, tmp_path):
    model = pump_model(tmp_path, 32, 30)
    with pytest.raises(jmf.InputError, match=message):
        jmf.fit("mle", model, jmf.read_trajectories(pump().assign(**change), model), use_modes=True)


def test_the_commands_from_a_table_to_segments(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pump_model(tmp_path, 32, 30)
    pump().to_csv("pump.csv", index=False)
    command = ["train", "--data", "pump.csv", "--model", "pump.toml", "--filter", "mle"]
    assert main([*command, "--out", "run", *TINY_FLAGS]) == 0
    assert "--use-modes" in "".join(capsys.readouterr())
    flags = ["--out", "out.csv", "--segments", "segments.csv"]
    assert main(["estimate", "run", "pump.csv", *flags]) == 0
    found = pd.read_csv("segments.csv")
    assert {"trajectory", "mode", "first", "last", "probability", "start", "end"} == set(found)
    assert (found["last"] - found["first"] + 1).sum() == 2400
    fitted, ys = jmf.load("run"), pump()["flow"][:50].to_numpy()
    assert jmf.plot(jmf.segments(fitted, ys), ys[:, None], model=fitted.model).axes
    stream = jmf.Stream(fitted)
    assert_allclose(
        [stream.step(y).mode_probs for y in ys], jmf.run(fitted, ys).mode_probs, atol=1e-4
    )


@pytest.mark.slow
def test_a_coarse_sensor_does_not_collapse_the_fitted_noise():
    rng = np.random.default_rng(0)
    low = np.cumsum(rng.random((8, 300)) < 0.02, 1) % 2
    ys = np.round(rng.normal(32 - 3 * low, 0.45))[..., None]
    modes = [jmf.Mode(None, lambda x, u, level=level: np.array([level])) for level in (32.0, 29.0)]
    fitted = jmf.fit("fitted-imm", jmf.Model(modes, [], ["flow"]), jmf.Trajectories(ys))
    assert fitted.statistics.R.min() > 0.01
    assert np.mean(jmf.run(fitted, ys).mode_probs.argmax(-1) == low) > 0.99
