"""A sensor's error that lasts, beside an IMM that was given the same error as a state."""

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.signal import lfilter

import jmf_jax as jmf
from jmf_jax._utils.pytree import replace
from jmf_jax.filters.gated_imm import GatedIMM
from jmf_jax.filters.outliers import Gate
from jmf_jax.filters.slow_errors import SlowErrors
from jmf_jax.filters.start import Start

DEVIATION, LASTING = np.array([2.0, 3.0]), np.array(20.0)


@pytest.fixture(scope="module")
def slow(linear):
    start = Start(np.zeros(4), np.full(4, 100.0), np.ones(2), np.eye(4)[::2], 2)
    gate, errors = Gate(*np.array([np.inf, 1, np.inf])), SlowErrors(DEVIATION, LASTING)
    return GatedIMM(linear.model, linear.statistics, start, gate, None, errors)


@pytest.mark.parametrize("verb", [jmf.run, jmf.smooth, jmf.forecast])
def test_it_equals_an_imm_with_the_errors_as_states(verb, slow, linear, tracks):
    kept, given = np.full(2, np.exp(-1 / LASTING)), linear.statistics
    modes = [
        jmf.Mode.linear(block_diag(mode.f.A, np.diag(kept)), np.hstack([mode.h.A, np.eye(2)]))
        for mode in linear.model.modes
    ]
    Q = [block_diag(each, np.diag(DEVIATION**2 * (1 - kept**2))) for each in given.Q]
    oracle = jmf.IMM(jmf.Model(modes), jmf.Statistics(Q, given.R, given.transition))
    ys = tracks.observations[0].copy()
    ys[10:20, 0] = np.nan
    x0, P0 = np.float32([*linear.x0, 0, 0]), np.float32([0, 0, 0, 0, *DEVIATION**2])
    ours, theirs = verb(slow, ys, x0[:4]), verb(oracle, ys, x0, P0=P0)
    np.testing.assert_allclose(ours.mean, theirs.mean[:, :4], atol=2e-2)
    np.testing.assert_allclose(ours.cov, theirs.cov[:, :4, :4], rtol=1e-2, atol=1e-2)
    if verb is jmf.forecast:
        np.testing.assert_allclose(ours.observations, theirs.observations, atol=2e-2)
        np.testing.assert_allclose(ours.observation_cov, theirs.observation_cov, atol=2e-2)


def test_it_is_stored_and_streamed(slow, linear, tracks, tmp_path):
    jmf.save(slow, tmp_path)
    stream, ys = jmf.Stream(jmf.load(tmp_path), linear.x0), tracks.observations[0]
    expected = jmf.run(slow, ys, linear.x0).mean
    np.testing.assert_allclose([stream.step(y).mean for y in ys], expected, atol=1e-2)
    with pytest.raises(jmf.InputError, match="slow errors"):
        jmf.JPDA(slow)


@pytest.mark.slow
def test_error_bars_are_honest_without_truth_whether_or_not_the_error_lasts():
    model = jmf.Model([jmf.Mode.linear(1.0, 1.0, [[1.0]])], ["s"], ["reading"], ["speed"])

    def drives(seed, kept):
        speed, slip, error, white = np.random.default_rng(seed).normal(size=(4, 5, 1500, 1))
        xs = (speed + 0.1 * slip).cumsum(1)
        error = lfilter([3 * np.sqrt(1 - kept**2)], [1, -kept], error, 1)
        data = jmf.Trajectories(xs + error + 0.1 * white, xs, inputs=speed)
        return jax.tree.map(lambda a: a.astype("f4") if a.dtype == float else a, data)

    for kept, most in ((0.97, 2.5), (0.0, 1.3)):
        fitted = jmf.fit("fitted-imm", model, replace(drives(0, kept), states=None))
        test = drives(1, kept)
        found = jmf.score(jmf.run(fitted, test.observations, [0], inputs=test.inputs), test)
        both = jmf.Mode.linear(np.diag([1, kept]), [1.0, 1], [[1.0], [0]])
        told = jmf.KalmanFilter(both, jmf.Statistics([0.01, 9 * (1 - kept**2)], 0.01))
        best = jmf.run(told, test.observations, [0, 0], inputs=test.inputs).mean[..., :1]
        assert found["coverage"] > 0.85
        assert found["mse"] < most * np.mean((best - test.states) ** 2)
