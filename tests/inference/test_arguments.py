"""Arrays as users have them."""

import chex
import numpy as np
import pandas as pd
import polars
import pytest
from helpers import python
from numpy.testing import assert_allclose

import jmf_jax as jmf
from jmf_jax.model.trajectories import checked_data

KF = jmf.KalmanFilter(jmf.Mode.linear([[1, 1], [0, 1]], [[1, 0]]), jmf.Statistics([0.1, 0.2], 2))


def test_short_forms_mean_the_full_ones():
    full = jmf.KalmanFilter(KF.model, jmf.Statistics(np.diag([0.1, 0.2]), [[2.0]]))
    expected = jmf.run(full, [[1.0], [2], [4]], [0, 1], 3 * np.eye(2))
    for P0 in (3, [3, 3]):
        chex.assert_trees_all_equal(jmf.run(KF, [1, 2, 4], [[0], [1]], P0), expected)


def test_masked_is_missing():
    masked, gappy = np.ma.array([[1], [1000], [3]], mask=[[0], [1], [0]]), [[1], [np.nan], [3]]
    for use in (jmf.run, jmf.smooth, jmf.forecast):
        assert_allclose(use(KF, masked, [0, 1]).mean, use(KF, gappy, [0, 1]).mean)
    assert_allclose(jmf.Trajectories([masked]).observations, [gappy])
    assert_allclose(KF.step(KF.init([0, 1]), masked[1])[1].mean, [1, 1])
    with pytest.raises(jmf.InputError, match="x0 holds NaN"):
        jmf.run(KF, gappy, np.ma.array([0, 1], mask=[0, 1]))


@pytest.mark.parametrize("library", [pd, polars])
def test_a_frame_is_matched_by_name(library):
    model = jmf.Model([jmf.Mode.linear(np.eye(2), np.eye(2))], observations=["a", "b"])
    filter = jmf.KalmanFilter(model, jmf.Statistics(1, 1e-6))
    frame = library.DataFrame({"b": [5.0, 6], "a": [1.0, 2]})
    assert_allclose(jmf.run(filter, frame, [0, 0]).mean, [[1, 5], [2, 6]], rtol=1e-4)
    assert_allclose(checked_data(model, jmf.Trajectories(frame)).observations, [[[1, 5], [2, 6]]])
    assert_allclose(
        filter.step(filter.init([0, 0]), pd.Series({"b": 5, "a": 1}))[1].mean, [1, 5], rtol=1e-4
    )
    with pytest.raises(jmf.InputError, match="no column 'a'"):
        jmf.run(filter, library.DataFrame({"b": [5.0], "c": [1.0]}), [0, 0])


def test_arrays_on_an_explicit_mesh():
    program = """
import jax, numpy as np, jmf_jax as jmf
system = jmf.systems.linear()
imm, ys = jmf.IMM(system.model, system.statistics), system.sample(jax.random.key(0), 4).observations
mesh = jax.make_mesh((2,), ("batch",))
sharded = jax.device_put(ys, jax.NamedSharding(mesh, jax.P("batch")))
expected = jmf.run(imm, ys, system.x0).mean
for use in (jmf.run, jax.jit(jmf.run)):
    found = use(imm, sharded, system.x0).mean
    np.testing.assert_allclose(found, expected, atol=1e-3)
    assert len(found.devices()) == 2
with jax.set_mesh(mesh):
    np.testing.assert_allclose(jmf.run(imm, sharded, system.x0).mean, expected, atol=1e-3)
"""
    python("-c", program, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")


@pytest.mark.parametrize("call", [jmf.run, jmf.smooth, jmf.segments, jmf.forecast])
@pytest.mark.parametrize(
    "columns",
    [
        {"time": [0, 1, 30, 31]},
        {"time": [0, 5, 10, 15]},
        {"Timestamp": pd.to_datetime([0, 1, 2, 1], unit="s")},
        {"trajectory": list("aabb")},
    ],
)
def test_a_frame_whose_rows_are_not_steps_is_refused(call, columns):
    model = jmf.Model([jmf.Mode(lambda x, u: x, lambda x, u: x)], ["a"], ["z"], dt=1.0)
    with pytest.raises(jmf.InputError, match="read_trajectories"):
        call(
            jmf.KalmanFilter(model, jmf.Statistics(1, 1)), pd.DataFrame({"z": 1.0, **columns}), [0]
        )
