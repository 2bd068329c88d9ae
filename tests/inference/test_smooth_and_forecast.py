import itertools

import jax
import numpy as np
import pytest
from filterpy import kalman
from helpers import mse

import jmf_jax as jmf


def exact_smoother(system, ys):
    """Every sequence of modes, each smoothed by filterpy and weighed by its likelihood."""
    Q, R, transition = (np.asarray(a, float) for a in jax.tree.leaves(system.statistics))
    F, H = np.array([m.f.A for m in system.model.modes], float), np.eye(4)[::2]
    sequences = np.array(list(itertools.product(range(2), repeat=len(ys))))
    weights, smoothed = [], []
    for modes in sequences:
        x, P, rows = np.asarray(system.x0, float), np.zeros((4, 4)), []
        log_weight = np.log(transition[[0, *modes[:-1]], modes]).sum()
        for y, mode in zip(ys, modes):
            x, P = kalman.predict(x, P, F[mode], Q[mode])
            log_weight += kalman.logpdf(y, H @ x, H @ P @ H.T + R[mode])
            rows.append(kalman.update(x, P, y, R[mode], H))
            x, P = rows[-1]
        means, covs = map(np.array, zip(*rows))
        smoothed.append(kalman.KalmanFilter(4, 2).rts_smoother(means, covs, F[modes], Q[modes])[0])
        weights.append(np.exp(log_weight))
    weights = np.array(weights) / sum(weights)
    return np.tensordot(weights, smoothed, 1), weights @ sequences


def test_one_mode_is_the_rts_smoother(linear, tracks):
    kf = jmf.KalmanFilter(linear.model.modes[1], jmf.Statistics(2 * np.eye(4), 5 * np.eye(2)))
    ys = tracks.observations[0].copy()
    ys[10:15] = np.nan
    oracle = kalman.KalmanFilter(4, 2)
    oracle.F, oracle.H = np.asarray(kf.model.modes[0].f.A, float), np.eye(4)[::2]
    oracle.x, oracle.Q, oracle.R = np.asarray(linear.x0, float), 2 * np.eye(4), 5 * np.eye(2)
    filtered = oracle.batch_filter([y if np.isfinite(y).all() else None for y in ys])[:2]
    means, covs, _, _ = oracle.rts_smoother(*filtered)
    ours = jmf.smooth(kf, ys, linear.x0, np.eye(4))
    np.testing.assert_allclose(ours.mean, means, atol=2e-3)
    np.testing.assert_allclose(ours.cov, covs, atol=2e-3)


def test_close_to_exact_enumeration(linear, tracks):
    imm, ys = jmf.IMM(linear.model, linear.statistics), tracks.observations[:4, :7]
    means, turning = map(np.array, zip(*(exact_smoother(linear, y) for y in ys)))
    smoothed, filtered = jmf.smooth(imm, ys, linear.x0), jmf.run(imm, ys, linear.x0)
    assert mse(smoothed, means) < 0.01 * mse(filtered, means)
    assert np.abs(smoothed.mode_probs[..., 1] - turning).mean() < 0.02


@pytest.mark.parametrize("name", ["imm", "fitted-imm", "neural-imm"])
def test_smoothing_beats_filtering(name, linear, tracks, stored):
    filter = jmf.IMM(linear.model, linear.statistics) if name == "imm" else stored(name)
    x0 = linear.x0 if name == "imm" else None
    smoothed, filtered = (use(filter, tracks.observations, x0) for use in (jmf.smooth, jmf.run))
    assert mse(smoothed, tracks.states) < 0.5 * mse(filtered, tracks.states)
    right = [(e.mode_probs.argmax(-1) == tracks.modes).mean() for e in (smoothed, filtered)]
    assert right[0] > right[1]


def test_rows_after_the_last_observation_cannot_spoil_the_rest():
    growing = jmf.KalmanFilter(jmf.Mode.linear([[20.0]], [[1.0]]), jmf.Statistics([[1.0]], [[1.0]]))
    assert np.isfinite(jmf.smooth(growing, np.ones((3, 1)), [0.0]).mean).all()  # Padded to 50.


def test_forecast_is_the_model_run_forward(linear, tracks):
    kf = jmf.KalmanFilter(linear.model.modes[1], jmf.Statistics(np.eye(4), np.eye(2)))
    last = jmf.run(kf, tracks.observations[0], linear.x0)
    ahead = jmf.forecast(kf, tracks.observations[0], linear.x0, steps=3)
    x, P = np.asarray(last.mean[-1]), np.asarray(last.cov[-1])
    assert ahead.mean.shape == (3, 4)
    for k in range(3):
        x, P = kalman.predict(x, P, np.asarray(kf.model.modes[0].f.A), np.eye(4))
        np.testing.assert_allclose(ahead.mean[k], x, atol=1e-3)
        np.testing.assert_allclose(ahead.cov[k], P, atol=1e-3)


@pytest.mark.parametrize("name", ["jmfnet", "kalmannet", "fitted-imm", "neural-imm"])
def test_learned_forecasts_beat_standing_still(name, tracks, stored):
    ahead = jmf.forecast(stored(name), tracks.observations[:, :45], tracks.x0, steps=5)
    standing = np.mean((tracks.states[:, 44:45] - tracks.states[:, 45:]) ** 2)
    assert mse(ahead, tracks.states[:, 45:]) < 0.2 * standing


def test_a_filter_that_cannot_says_which_can(tracks, stored):
    with pytest.raises(jmf.InputError, match=r"cannot smooth.*neural-imm"):
        jmf.smooth(stored("jmfnet"), tracks.observations)
    with pytest.raises(jmf.InputError, match=r"cannot forecast.*jmfnet"):
        jmf.forecast(stored("gru"), tracks.observations, steps=2)
