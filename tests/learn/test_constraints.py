"""Maximum likelihood at any offset and scale, and with parts of the statistics fixed."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jmf_jax as jmf

pytestmark = pytest.mark.slow
WEAR = np.array([[0.97, 0.03, 0], [0, 0.96, 0.04], [0, 0, 1]])


def test_the_maximum_and_its_errors_follow_offset_and_scale():
    import statsmodels.api as sm

    rng = np.random.default_rng(1)
    mode, x = np.cumsum(rng.random(500) < 0.03) % 2, np.cumsum(rng.normal(0, 0.01, 500))
    y = np.where(mode, 0.03 + 1.1 * x, 0.9 * x) + rng.normal(0, np.where(mode, 0.008, 0.004))
    with warnings.catch_warnings(action="ignore"):
        peer = sm.tsa.MarkovRegression(y, 2, exog=x, switching_variance=True).fit(
            [0.97, 0.03, 0, 0.03, 0.9, 1.1, 1.6e-5, 6.4e-5]
        )
    lines = [jmf.Mode(None, lambda s, u, p, j=j: p["a"][j] + p["b"][j] * u) for j in range(2)]
    guesses = {"a": jmf.Parameter([0.0, 0.0], 1.0), "b": jmf.Parameter([0.8, 1.2], 0.5)}
    model = jmf.Model(lines, [], ["y"], ["x"], parameters=guesses)
    for offset, scale in ((0, 1), (50, 1), (0, 1e6), (0, 1e-6)):
        with warnings.catch_warnings(action="error"):
            fitted = jmf.fit(
                "mle", model, jmf.Trajectories(scale * (y + offset), inputs=scale * (x + offset))
            )
        assert fitted.log_likelihood + 500 * np.log(scale) == pytest.approx(peer.llf, abs=0.02)
        assert_allclose(
            np.sort(fitted.model.parameters["b"].spread), np.sort(peer.bse[4:6]), rtol=0.05
        )


@pytest.fixture(scope="module")
def wear():
    rng, modes = np.random.default_rng(0), np.zeros((20, 100), int)
    for t in range(1, 100):
        modes[:, t] = [rng.choice(3, p=WEAR[m]) for m in modes[:, t - 1]]
    levels = [jmf.Mode(None, lambda x, u, p, j=j: p["level"][j] * np.ones(2)) for j in range(3)]
    model = jmf.Model(levels, [], ["a", "b"], parameters={"level": jmf.Parameter([0, 2, 4], 1.0)})
    noise = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], modes.shape)
    return model, jmf.Trajectories(2 * modes[..., None] + noise), modes


@pytest.mark.parametrize("name", ["mle", "fitted-imm"])
@pytest.mark.long
def test_zeros_of_the_chain_and_a_diagonal_are_kept_and_the_start_is_learned(name, wear):
    model, data, modes = wear
    known = jmf.Statistics(transition=np.where(WEAR > 0, np.nan, 0))
    with warnings.catch_warnings(action="ignore"):  # The start is at a bound.
        fitted = jmf.fit(name, model, data, statistics=known, diagonal="R")
    assert (np.asarray(fitted.statistics.transition)[WEAR == 0] == 0).all()
    assert_allclose(fitted.statistics.transition, WEAR, atol=0.03)
    assert not np.asarray(fitted.statistics.R)[:, 0, 1].any() and fitted.statistics.initial[0] > 0.9
    assert (
        np.asarray(jmf.smooth(fitted, data.observations).mode_probs).argmax(-1) == modes
    ).mean() > 0.97
    with pytest.raises(jmf.InputError, match="holds NaN"):
        jmf.IMM(model, jmf.Statistics(R=1, transition=known.transition))


def test_business_days_are_steps_of_a_model_with_no_dt():
    model = jmf.Model([jmf.Mode(None, lambda x, u: np.zeros(1))], [], ["y"])
    table = pd.DataFrame({"date": pd.bdate_range("2020-01-06", periods=10), "y": 1.0})
    assert jmf.read_trajectories(table, model).lengths == [10]
