"""Vague starts and long gaps in float32, against a Kalman smoother in exact arithmetic."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmf_jax as jmf

F, H = np.array([[1, 1], [0, 1]]), np.array([[1, 0]])
CV = jmf.Mode.linear(F, H)


def oracle(ys, Q, R, P0, number):
    """Filtered and smoothed means and variances."""
    exact = np.vectorize(number, otypes=[object if number is Fraction else number])
    x, P, Q, steps = exact(np.zeros(2)), exact(P0 * np.eye(2)), exact(Q), []
    for y in ys:
        x, P = prior = F @ x, F @ P @ F.T + Q
        if np.isfinite(y):
            K = P[:, 0] / (P[0, 0] + number(R))
            x, P = x + K * (number(y) - x[0]), P - np.outer(K, P[0])
        steps.append(((x, P), prior))
    smoothed = [steps[-1][0]]
    for ((x, P), _), (_, (ahead, S)) in zip(steps[-2::-1], steps[:0:-1]):
        inverse = np.array([[S[1, 1], -S[0, 1]], [-S[1, 0], S[0, 0]]]) / (
            S[0, 0] * S[1, 1] - S[0, 1] ** 2
        )
        G, (later, C) = P @ F.T @ inverse, smoothed[-1]
        smoothed.append((x + G @ (later - ahead), P + G @ (C - S) @ G.T))
    return [
        (np.array([x for x, _ in each], float), np.array([np.diag(P) for _, P in each], float))
        for each in ([step[0] for step in steps], smoothed[::-1])
    ]


def assert_close(estimate, truth, tolerance):
    means, variances = truth
    np.testing.assert_allclose(np.einsum("tii->ti", estimate.cov), variances, rtol=tolerance)
    assert np.max(np.abs(estimate.mean - means) / np.sqrt(variances)) < tolerance


@pytest.mark.parametrize("P0", [1e6, 1e12])
@pytest.mark.parametrize("modes", [1, 2])
def test_a_vague_start_by_every_way_in(P0, modes):
    ys = (np.arange(12) + np.random.default_rng(0).normal(0, 0.1, 12)).astype(np.float32)
    statistics = jmf.Statistics(1e-4, 0.01, np.full((modes, modes), 1 / modes))
    filter = (jmf.KalmanFilter if modes == 1 else jmf.IMM)(jmf.Model([CV] * modes), statistics)
    filtered, smoothed = oracle(ys.tolist(), 1e-4 * np.eye(2), 0.01, P0, Fraction)
    state, step, stepped = filter.init(np.zeros(2), P0), jax.jit(filter.step), []
    for y in ys:
        state, estimate = step(state, y)
        stepped.append(estimate)
    assert_close(jax.tree.map(lambda *rows: np.stack(rows), *stepped), filtered, 1e-3)
    for use, truth in ((jmf.run, filtered), (jmf.smooth, smoothed)):
        found = use(filter, ys, [0, 0], P0)
        assert found.mean.dtype == np.float32
        # Several modes are smoothed with plain covariances, which in float64 reach about 1e10.
        assert_close(found, truth, 0.3 if (use, modes, P0) == (jmf.smooth, 2, 1e12) else 1e-3)
        if modes == 1:
            assert_close(jax.jit(use)(filter, ys, np.zeros(2), P0), truth, 1e-3)


@pytest.mark.parametrize("name", ["fitted-imm", "neural-imm", "jmfnet"])
def test_learned_filters_take_a_vague_start(name, stored, tracks):
    for use in (jmf.run, jax.jit(jmf.run)):
        found = use(stored(name), tracks.observations[:4], np.zeros(4), 1e12)
        assert np.mean((found.mean - tracks.states[:4])[:, 5:] ** 2) < 5
        assert found.cov is None or (np.einsum("btii->bti", found.cov) > 0).all()


@pytest.mark.parametrize("modes", [1, 2])
@pytest.mark.slow
def test_smoothing_over_a_long_gap(modes):
    ys = 0.01 * np.arange(20_000) + np.random.default_rng(0).normal(size=20_000)
    ys[100:19_900], Q = np.nan, 0.1 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
    filter = jmf.IMM(
        jmf.Model([CV] * modes), jmf.Statistics(Q, 1, np.full((modes, modes), 1 / modes))
    )
    truth = oracle(ys, Q, 1, 1, np.longdouble)[1]
    for use in (jmf.smooth, jax.jit(jmf.smooth))[: 3 - modes]:
        assert_close(use(filter, ys.astype(np.float32), np.zeros(2), 1), truth, 1e-2)


def test_a_numpy_table_in_h_serves_both_precisions():
    knots = np.array([0, 1e7])
    values = knots + 4e6 + 0.125
    mode = jmf.Mode(lambda x, u: x, lambda x, u: jnp.interp(x, knots, values))
    filter = jmf.KalmanFilter(jmf.Model([mode], ["s"]), jmf.Statistics(1.0, 1e-4))
    single, double = np.full((5, 1), 4e6 + 8, np.float32), 4e6 + 8 + np.arange(5.0)[:, None] / 100
    for ys, last in ((single, 7.875), (double, 7.915), (single[:4], 7.875)):
        assert jmf.run(filter, ys, [8.0], [[1.0]]).mean[-1, 0] == pytest.approx(last, abs=1e-4)
