"""Data with no equations."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import jmf_jax as jmf
from jmf_jax.apps.cli.main import main

A = np.array([[[0.9, 0.0], [0.0, 0.9]], [[0.5, -0.7], [0.7, 0.5]]])
NOISE, NAMES = np.array([0.3, 1.0]), ["ax", "ay"]


def signal(seed, count=6):
    rng = np.random.default_rng(seed)
    modes, ys = np.cumsum(rng.random((count, 400)) < 0.02, 1) % 2, np.zeros((count, 401, 2))
    for t, mode in enumerate(modes.T):
        ys[:, t + 1] = np.einsum("bij,bj->bi", A[mode], ys[:, t])
        ys[:, t + 1] += NOISE[mode, None] * rng.normal(size=(count, 2))
    return ys[:, 1:].astype(np.float32), modes


def fitted_to(ys, **shape):
    return jmf.fit("auto", jmf.Model.switching_linear(NAMES, 2, **shape), jmf.Trajectories(ys))


def rows_right(fitted, ys, modes):
    found = jmf.segments(fitted, ys)
    return np.mean(
        np.repeat(found["mode"] == "mode1", found["last"] - found["first"] + 1) == modes.ravel()
    )


@pytest.fixture(scope="module")
def fitted():
    return fitted_to(signal(0)[0], lags=1)


def test_it_finds_each_modes_law_and_the_regimes(fitted):
    for name, true in zip(fitted.model.mode_names, A):
        assert_allclose(fitted.model.parameters[f"{name}.A"].value, true, atol=0.06)
    assert_allclose(np.sqrt(fitted.statistics.Q[:, 0, 0]), NOISE, rtol=0.06)
    assert rows_right(fitted, *signal(1)) > 0.96


def test_its_likelihood_is_that_of_the_autoregressive_hmm(fitted):
    ys, (_, _, Q, _, P) = (
        signal(1)[0][0],
        (0, 0, fitted.statistics.Q, 0, fitted.statistics.transition),
    )
    found, p = (
        jmf.run(fitted, ys),
        {n: np.asarray(v.value) for n, v in fitted.model.parameters.items()},
    )
    densities = [
        multivariate_normal.pdf(ys[1:] - ys[:-1] @ p[f"{n}.A"].T - p[f"{n}.offset"], cov=Q[j])
        for j, n in enumerate(fitted.model.mode_names)
    ]
    belief, expected = np.asarray(found.mode_probs[0], float), []
    for each in np.transpose(densities):
        expected.append((joint := belief @ np.asarray(P) * each).sum())
        belief = joint / joint.sum()
    assert_allclose(found.log_likelihood[1:], np.log(expected), atol=0.02)


def test_any_scale_and_missing_cells_cost_little():
    def spoiled(seed):
        ys, modes = signal(seed)
        ys = ys.astype(float) * [1e-4, 1e3] + [0, 5e8]
        return np.where(np.random.default_rng(seed).random(ys.shape) < 0.1, np.nan, ys), modes

    assert rows_right(fitted_to(spoiled(0)[0], lags=2), *spoiled(1)) > 0.95


def test_forecasts_have_honest_bands_and_samples_look_like_the_data(fitted):
    ys = signal(2, 200)[0]
    ahead = jmf.forecast(fitted, ys[:, :40], steps=10)
    sd = np.sqrt(np.einsum("btii->bti", ahead.observation_cov))
    assert 0.92 < np.mean(np.abs(ahead.observations - ys[:, 40:50]) < 1.96 * sd) < 0.98
    system = jmf.systems.System(fitted.model, fitted.statistics, np.zeros(2, np.float32), 400)
    assert system.sample(jax.random.key(0), 32).observations.std() == pytest.approx(
        ys.std(), rel=0.15
    )


@pytest.mark.slow
@pytest.mark.long
def test_hidden_states_see_through_sensor_noise():
    def noisy(seed):
        ys, modes = signal(seed)
        return ys + np.random.default_rng(seed).normal(0, 0.7, ys.shape).astype(np.float32), modes

    hidden, lagged = (fitted_to(noisy(0)[0], **shape) for shape in ({"states": 2}, {"lags": 1}))
    own, other = (jmf.run(f, noisy(1)[0]).log_likelihood.mean() for f in (hidden, lagged))
    assert own > other + 0.02 and rows_right(hidden, *noisy(1)) > 0.9


@pytest.mark.slow
def test_a_table_alone_trains_with_an_input_is_stored_as_data_and_runs_in_c(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ys, push = signal(0)[0].reshape(-1, 2), np.random.default_rng(1).normal(size=2400)
    table = pd.DataFrame(ys + np.outer(push, [2, 0]), columns=NAMES)
    table.assign(time=range(2400), push=push, note="a").to_csv("watch.csv")
    flags = ["--modes", "2", "--lags", "2", "--inputs", "push"]
    assert main(["train", "--data", "watch.csv", *flags, "--out", "run"]) == 0
    assert (tmp_path / "run/segments.png").exists()
    stream = jmf.Stream(stored := jmf.load("run"))
    assert stream.backend == "c" and stored.model.observations == tuple(NAMES)
    assert stored.model.parameters["mode0.B"].value[0, 0] == pytest.approx(2, abs=0.05)
    rows = table.to_numpy()[:50], push[:50, None]
    found = [stream.step(y, u).mode_probs for y, u in zip(*rows)]
    assert_allclose(found, jmf.run(stored, rows[0], inputs=rows[1]).mode_probs, atol=1e-4)


def test_what_cannot_be_fitted_is_named():
    with pytest.raises(jmf.InputError, match="not both"):
        jmf.Model.switching_linear(NAMES, 2, lags=1, states=2)
    with pytest.raises(jmf.InputError, match="fewer modes, lags or states"):
        fitted_to(signal(0)[0][:1, :30], lags=8)
    with pytest.raises(jmf.InputError, match="auto or fitted-imm"):
        jmf.fit("mle", jmf.Model.switching_linear(NAMES, 2), jmf.Trajectories(signal(0)[0]))


def test_no_mode_is_spent_on_readings_that_the_logger_held():
    rng, active = np.random.default_rng(0), np.arange(2000) // 200 % 2
    ys = rng.normal(size=(2000, 2)) * (1 + 2 * active[:, None])
    held = np.flatnonzero(rng.random(1999) < 0.15) + 1
    ys[held] = ys[held - 1]
    model = jmf.Model.switching_linear(["a", "b"], modes=2)
    fitted = jmf.fit("auto", model, jmf.Trajectories(ys[None]))
    assert np.mean(jmf.smooth(fitted, ys).mode_probs.argmax(1) == active) > 0.9


def test_heavy_tails_are_found_where_the_data_have_them(fitted):
    ys = signal(0)[0]
    ys += 10 * (np.random.default_rng(1).random(ys.shape) < 0.01)
    assert fitted.statistics.tail is None and fitted_to(ys).statistics.tail.dof <= 20
