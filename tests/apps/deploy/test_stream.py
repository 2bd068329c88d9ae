"""A `Stream` against `run` and `forecast`: its precision, its copies and its predictions."""

import copy
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jmf_jax as jmf

MODE = jmf.Mode(lambda x, u: x.at[0].add(x[1]), lambda x, u: x[:1])
FILTER = jmf.KalmanFilter(jmf.Model([MODE], ["x", "v"], ["y"]), jmf.Statistics(0.01, 0.25))
YS = 0.5 * np.arange(40.0)[:, None] + np.random.default_rng(0).normal(0, 0.5, (40, 1))


@pytest.fixture(params=["c", "jax"])
def backend(request, monkeypatch):
    if request.param == "jax":
        monkeypatch.setenv("CC", "no-such-compiler")


def means(stream, ys, u=None):
    return np.array([stream.step(y, u).mean for y in ys])


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_a_copy_is_independent(backend, clone):
    stream = jmf.Stream(FILTER, [0, 0])
    means(stream, YS[:20])
    other = clone(stream)
    first = means(other, YS[20:])
    assert_array_equal(means(stream, YS[20:]), first)
    assert_allclose(first, jmf.run(FILTER, YS, [0, 0]).mean[20:], atol=1e-4)


def test_predict_is_forecast_and_changes_nothing(backend):
    stream = jmf.Stream(FILTER, [0, 0])
    means(stream, YS[:20])
    found, expected = stream.predict(3), jmf.forecast(FILTER, YS[:20], [0, 0], steps=3)
    assert_allclose(found.mean, expected.mean[-1], atol=1e-4)
    assert_allclose(found.cov, expected.cov[-1], atol=1e-4)
    assert_allclose(means(stream, YS[20:]), jmf.run(FILTER, YS, [0, 0]).mean[20:], atol=1e-4)
    with pytest.raises(jmf.InputError, match="steps must be"):
        stream.predict(0)


@pytest.mark.parametrize("P0", [1e14, 1.0])
def test_map_coordinates_after_the_start_keep_their_detail(backend, P0):
    stream, ys = jmf.Stream(FILTER, [0, 0], P0), YS + 5.4e6
    assert_allclose(
        means(stream, ys),
        jmf.run(FILTER, ys, [0, 0], P0).mean,
        rtol=0,
        atol=0.02 if P0 > 1 else 0.5,
    )
    assert stream.step(ys[-1]).mean.dtype == np.float64


def test_the_precision_follows_jax_and_the_argument():
    single = jmf.Stream(FILTER, np.zeros(2, np.float32))
    assert single.step(np.ones(1, np.float32)).mean.dtype == np.float32
    assert single.step([1.0]).mean.dtype == np.float64
    assert jmf.Stream(FILTER, [0, 0]).step([1.0]).mean.dtype == np.float64
    assert jmf.Stream(FILTER, [0, 0], double=False).step([5e6]).mean.dtype == np.float32
    with jax.enable_x64():
        assert jmf.Stream(FILTER, [0, 0]).step([1.0]).mean.dtype == np.float64


def test_the_tracker_finds_a_slow_speed_at_map_coordinates():
    ys = np.array([5e5, 5.4e6]) + np.arange(60.0)[:, None] * [0.3, 0.4]
    found = means(jmf.Stream("tracker"), ys, [np.nan, 1.0])
    assert_allclose(found[-1, 1::2], [0.3, 0.4], atol=0.02)
