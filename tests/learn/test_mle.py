"""`fit("mle", ...)` against statsmodels, on the series of its own tests."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rgnp
from statsmodels.tsa.regime_switching.tests.test_markov_regression import fedfunds

import jmf_jax as jmf

RATE = np.array(fedfunds)
ONE_VARIANCE = jmf.Statistics(R=lambda x, u, p: p["variance"])
VARIANCE = {"variance": jmf.Parameter(1.0, 1.0)}


def regression(names=("low", "high"), means=(0.0, 1.0), **parameters):
    def level(j):
        return lambda x, u, p: p["mean"][j] + p["slope"][j] * u[:1]

    guesses = {"mean": jmf.Parameter(means, 2.0), "slope": jmf.Parameter([0.5, 0.5], 1.0)}
    modes = [jmf.Mode(None, level(j), name=name) for j, name in enumerate(names)]
    return jmf.Model(modes, [], ["rate"], ["last"], parameters=guesses | parameters)


def levels(low, high, inputs=(), **parameters):
    modes = [jmf.Mode(None, lambda x, u, p, j=j: p["mean"][j : j + 1]) for j in range(2)]
    guesses = {"mean": jmf.Parameter([low, high], 3.0), **VARIANCE, **parameters}
    return jmf.Model(modes, [], ["y"], list(inputs), parameters=guesses)


REGRESSION, ON_ITS_LAST = regression(), jmf.Trajectories(RATE[1:], inputs=RATE[:-1])


def flat(fitted, field, names):
    return np.concatenate([np.ravel(getattr(fitted.model.parameters[n], field)) for n in names])


def test_a_switching_mean():
    fitted = jmf.fit("mle", levels(3, 8), jmf.Trajectories(RATE), statistics=ONE_VARIANCE)
    oracle = sm.tsa.MarkovRegression(RATE, 2).fit()
    assert jmf.run(fitted, RATE).log_likelihood.sum() == pytest.approx(-508.636, abs=2e-3)
    assert_allclose([fitted.aic, fitted.bic], [oracle.aic, oracle.bic], atol=0.01)
    assert_allclose(flat(fitted, "value", ["mean", "variance"]), oracle.params[2:], rtol=1e-3)
    assert_allclose(flat(fitted, "spread", ["mean", "variance"]), oracle.bse[2:], rtol=0.01)
    assert_allclose(fitted.standard_errors["transition"][:, 0], oracle.bse[:2], rtol=0.01)
    smoothed = jmf.smooth(fitted, RATE).mode_probs
    assert_allclose(smoothed, oracle.smoothed_marginal_probabilities, atol=1e-3)


def test_a_regression_on_the_last_value():
    model = regression(means=(-0.2, 0.8), **VARIANCE)
    fitted = jmf.fit("mle", model, ON_ITS_LAST, statistics=ONE_VARIANCE)
    oracle = sm.tsa.MarkovRegression(RATE[1:], 2, exog=RATE[:-1]).fit()
    order = [*2 + np.argsort(oracle.params[2:4]), *4 + np.argsort(oracle.params[2:4]), 6]
    assert fitted.log_likelihood == pytest.approx(-264.711, abs=2e-3)
    for field, expected in (("value", oracle.params), ("spread", oracle.bse)):
        assert_allclose(flat(fitted, field, ["mean", "slope", "variance"]), expected[order], 0.01)


@pytest.mark.long
@pytest.mark.slow
def test_a_switching_variance_reaches_the_maximum_from_every_seed():
    for seed in range(10):
        fitted = jmf.fit("mle", REGRESSION, ON_ITS_LAST, seed)
        assert -226.5 < fitted.log_likelihood < -226.3
    classical = jmf.IMM(fitted.model, fitted.statistics)
    found = jmf.run(classical, RATE[1:], inputs=RATE[:-1]).log_likelihood.sum()
    assert found == pytest.approx(fitted.log_likelihood, abs=0.01)


@pytest.mark.long
@pytest.mark.slow
def test_names_follow_the_guesses_in_any_order():
    listed = (("low", "high"), (-0.5, 0.5)), (("high", "low"), (0.5, -0.5))
    one, other = (jmf.fit("mle", regression(*each), ON_ITS_LAST) for each in listed)
    assert_allclose(flat(one, "value", ["mean"]), flat(other, "value", ["mean"])[::-1], atol=1e-3)
    assert_allclose(one.statistics.R, other.statistics.R[::-1], rtol=1e-3)
    with pytest.warns(UserWarning, match="cannot tell the modes 'low' and 'high' apart"):
        jmf.fit("mle", regression(means=(0.0, 0.0)), ON_ITS_LAST)


@pytest.mark.slow
@pytest.mark.long
def test_hamiltons_model_with_its_last_five_regimes_as_the_modes():
    regimes = np.array(list(np.ndindex(*[2] * 5)))  # The newest is first.
    follows = (regimes[:, None, :-1] == regimes[None, :, 1:]).all(-1)

    def transition(x, u, p):
        stay = jax.nn.sigmoid(p["stay"])[regimes[:, 0], None]
        return follows * jnp.where(regimes[:, None, 0] == regimes[None, :, 0], stay, 1 - stay)

    def h(own, x, u, p):
        means = p["mean"][0] + own * (p["mean"][1] - p["mean"][0])
        return means[:1] + jnp.sum(p["ar"] * (u - means[1:]))

    guesses = {"mean": ([-0.5, 1], 0.5), "ar": (np.zeros(4), 0.3), "stay": ([1.0, 2], 1)}
    model = jmf.Model(
        [jmf.Mode(None, jax.tree_util.Partial(h, own * 1.0)) for own in regimes],
        [],
        inputs=list("abcd"),
        parameters={name: jmf.Parameter(*guess) for name, guess in guesses.items()} | VARIANCE,
    )
    lagged = np.lib.stride_tricks.sliding_window_view(np.array(rgnp), 5)[:, ::-1]
    known = jmf.Statistics(R=ONE_VARIANCE.R, transition=transition)
    data = jmf.Trajectories(lagged[:, :1], inputs=lagged[:, 1:])
    fitted = jmf.fit("mle", model, data, statistics=known)
    assert fitted.log_likelihood == pytest.approx(-181.26, abs=0.01)
    assert_allclose(flat(fitted, "value", ["ar"]), [0.013, -0.058, -0.247, -0.213], atol=2e-3)


@pytest.mark.slow
def test_the_nile_as_a_local_level():
    flow = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
    fitted = jmf.fit("mle", jmf.Model([jmf.Mode.linear([[1]], [[1]])]), jmf.Trajectories(flow))
    assert_allclose([fitted.statistics.Q.item(), fitted.statistics.R.item()], [1469, 15099], 0.01)


@pytest.mark.slow
def test_switching_that_depends_on_an_input_from_a_model_file(tmp_path):
    rng, modes = np.random.default_rng(0), [0]
    for z in (zs := rng.normal(size=600)):
        leave = 1 / (1 + np.exp([2 - 1.5 * z, 1.5 + z][modes[-1]]))
        modes.append(modes[-1] ^ (rng.random() < leave))
    ys = 3.0 * np.array(modes[1:]) + rng.normal(size=600)
    (tmp_path / "m.toml").write_text(
        'states = []\nobservations = ["y"]\ninputs = ["z"]\n'
        '[noise]\nR = "shared"\n[switching]\ninputs = ["z"]\n'
        "[[modes]]\noffset = { value = 0.5, spread = 1 }\n"
        "[[modes]]\noffset = { value = 2.0, spread = 1 }\n"
    )
    data = jmf.Trajectories(ys, inputs=zs)
    jmf.save(jmf.fit("mle", jmf.read_model(tmp_path / "m.toml"), data), tmp_path / "fitted")
    fitted = jmf.load(tmp_path / "fitted")
    drivers = sm.add_constant(zs)
    oracle = sm.tsa.MarkovRegression(ys, 2, exog_tvtp=drivers).fit([2, -1.5, -1.5, -1, 0, 3, 1])
    # statsmodels gives the odds of going to the first mode, and we those of leaving.
    ours = flat(fitted, "value", ["switching.intercept", "switching.slope"]) * [-1, 1, -1, 1]
    assert (np.abs(ours - oracle.params[:4]) < 0.1 * oracle.bse[:4]).all()
    assert fitted.statistics.R[0] == fitted.statistics.R[1]


def test_with_every_row_labelled_the_estimates_are_the_counts_and_means():
    labels = np.where(RATE > 7, "mode0", "mode1")  # Against the guesses.
    data = jmf.Trajectories(RATE, modes=labels)
    fitted = jmf.fit("mle", levels(3, 8), data, statistics=ONE_VARIANCE, use_modes=True)
    means = [RATE[RATE > 7].mean(), RATE[RATE <= 7].mean()]
    assert_allclose(flat(fitted, "value", ["mean"]), means, rtol=1e-3)
    stays = (RATE[1:] > 7)[RATE[:-1] > 7].mean()
    assert fitted.statistics.transition[0, 0] == pytest.approx(stays, abs=0.02)


def test_a_parameter_that_is_not_identified_is_named():
    model = levels(3, 8, unused=jmf.Parameter(0.0, 1.0))
    with pytest.warns(UserWarning, match="Not identified.*parameter unused"):
        fitted = jmf.fit("mle", model, jmf.Trajectories(RATE), statistics=ONE_VARIANCE)
    assert fitted.model.parameters["unused"].spread == np.inf
    assert np.isfinite(fitted.model.parameters["mean"].spread).all()


@pytest.mark.filterwarnings("ignore:Not identified")
def test_a_variance_does_not_collapse_onto_repeated_rows():
    ys = np.random.default_rng(0).normal(size=len(RATE)) + 3 * (np.arange(len(RATE)) // 40 % 2)
    ys[50:54] = 1.5
    fitted = jmf.fit("mle", levels(1.5, 2.0), jmf.Trajectories(ys))
    assert fitted.statistics.R.min() > 0.5


@pytest.mark.parametrize("name", ["mle", "fitted-imm"])
def test_a_constant_series_is_refused(name):
    with pytest.raises(jmf.InputError, match="constant"):
        jmf.fit(name, levels(0, 1), jmf.Trajectories(np.ones(200)))


def with_levels(guesses, spread):
    modes = [jmf.Mode(None, lambda x, u, p, j=j: p[f"m{j}"][None]) for j in range(len(guesses))]
    parameters = {f"m{j}": jmf.Parameter(float(g), spread) for j, g in enumerate(guesses)}
    return jmf.Model(modes, [], ["y"], parameters=parameters)


@pytest.mark.long
@pytest.mark.slow
def test_six_levels_far_apart_are_all_found():
    ys = 100.0 * (np.arange(180) % 6) + np.random.default_rng(0).normal(size=180)
    fitted = jmf.fit("mle", with_levels(np.linspace(30, 450, 6), 100), jmf.Trajectories(ys))
    found = [float(each.value) for each in fitted.model.parameters.values()]
    np.testing.assert_allclose(found, ys.reshape(30, 6).mean(0), atol=0.01)


@pytest.mark.long
@pytest.mark.slow
def test_recordings_that_all_begin_in_one_mode_do_not_bias_the_switching():
    rng = np.random.default_rng(0)
    modes = np.cumsum((rng.random((200, 20)) < 0.05) * (np.arange(20) > 0), 1) % 2
    fitted = jmf.fit(
        "mle", with_levels([0, 2], 1), jmf.Trajectories(rng.normal(2.0 * modes)[..., None])
    )
    assert fitted.statistics.transition[1, 0] == pytest.approx(0.05, abs=0.025)
