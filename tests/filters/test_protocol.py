"""What holds for every filter."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import struct
from helpers import FITTED, assert_fit_for_a_gpu, python

import jmf_jax as jmf
from benchmarks.timing import compile_times
from jmf_jax.filters.capabilities import Smoothable, has_capability

pytestmark = pytest.mark.slow
ONE_OF_EACH_CLASS = pytest.mark.parametrize(
    "filter",
    ["kalman", "imm", "particle", "jmfnet", "jmfnet/direct", "neural-imm", "lstm", "transformer"],
    indirect=True,
)


@pytest.fixture(scope="module", params=["kalman", "imm", "particle", *FITTED])
def filter(request, linear, learned):
    if request.param == "kalman":
        return jmf.KalmanFilter(linear.model.modes[0], jmf.Statistics(np.eye(4), 5 * np.eye(2)))
    if request.param == "particle":  # With few particles, rounding does not decide who survives.
        return jmf.ParticleFilter(linear.model, linear.statistics, particles=8)
    return (
        jmf.IMM(linear.model, linear.statistics)
        if request.param == "imm"
        else learned(request.param)
    )


@pytest.fixture
def ys(tracks):
    ys = tracks.observations[0].copy()
    ys[0, 0] = ys[5] = ys[9, 1] = np.nan
    ys[12, 0] = np.inf
    return ys


def test_no_estimate_depends_on_a_later_observation(filter, ys, linear):
    for x0 in [linear.x0, None] if hasattr(filter, "start") else [linear.x0]:
        before = jmf.run(filter, ys, x0)
        for row in (1, 20):
            after = jmf.run(filter, ys + 3 * (np.arange(50) >= row)[:, None].astype("f"), x0)
            np.testing.assert_array_equal(after.mean[:row], before.mean[:row])
            assert not np.array_equal(after.mean[row:], before.mean[row:])


def test_stepping_equals_run(filter, ys, linear):
    whole, state, step = (
        jmf.run(filter, ys, linear.x0),
        filter.init(linear.x0),
        jax.jit(filter.step),
    )
    for t, y in enumerate(ys):
        state, estimate = step(state, y)
        for one, many in zip(jax.tree.leaves(estimate), jax.tree.leaves(whole), strict=True):
            np.testing.assert_allclose(one, many[t], atol=2e-3, rtol=1e-4)


@ONE_OF_EACH_CLASS
def test_works_inside_jit_vmap_scan_and_grad_without_retracing(filter, ys, linear):
    chex.clear_trace_counter()

    @jax.jit
    @jax.value_and_grad
    @chex.assert_max_traces(n=1)
    def loss(arguments):
        filter, batch = arguments

        def track(ys):
            return jax.lax.scan(filter.step, filter.init(linear.x0), ys)[1].mean

        return jnp.square(jax.vmap(track)(batch)).mean()

    batch = jnp.stack([ys, ys])
    value, (by_filter, by_ys) = loss((filter, batch))
    assert value == pytest.approx(np.square(jmf.run(filter, ys, linear.x0).mean).mean(), rel=1e-2)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(by_filter))
    assert any(leaf.any() for leaf in jax.tree.leaves(by_filter))
    assert np.isfinite(by_ys).all() and (by_ys[~np.isfinite(batch)] == 0).all()
    loss((jax.tree.map(lambda leaf: leaf * 1.001, filter), batch + 1))


def test_smoothing_ends_where_filtering_does_or_is_refused(filter, ys, linear):
    if not has_capability(filter, Smoothable):
        with pytest.raises(jmf.InputError, match="cannot smooth"):
            jmf.smooth(filter, ys, linear.x0)
        return
    smoothed = jmf.smooth(filter, ys, linear.x0)
    filtered = jmf.run(filter.smoother(), ys, linear.x0)
    np.testing.assert_allclose(smoothed.mean[-1], filtered.mean[-1], atol=2e-3)
    assert np.trace(smoothed.cov[5]) < 0.7 * np.trace(filtered.cov[5])


def test_a_track_can_be_reset_to_any_start(filter, linear):
    starts = [filter.init(linear.x0, P0) for P0 in (None, 1.0, 1e12)]
    starts.append(jax.jit(filter.init)(linear.x0, 1.0))
    starts.append(jax.jit(filter.step)(starts[0], np.zeros(2))[0])
    for start in starts[1:]:
        jax.eval_shape(lambda a, b: jax.lax.cond(True, lambda: a, lambda: b), starts[0], start)


def test_saves_and_loads(filter, ys, linear, tmp_path):
    jmf.save(filter, tmp_path / "filter")
    again = jmf.load(tmp_path / "filter")
    np.testing.assert_array_equal(
        jmf.run(again, ys, linear.x0).mean, jmf.run(filter, ys, linear.x0).mean
    )


def test_lowers_for_cuda_at_full_precision(filter, tracks, linear):
    x0 = None if hasattr(filter, "start") else linear.x0
    assert_fit_for_a_gpu(jax.jit(jmf.run).trace(filter, tracks.observations, x0))


def test_users_own_products_are_at_full_precision():
    mode = jmf.Mode(lambda x, u: jnp.ones((2, 2)) @ x, lambda x, u: jnp.eye(2) @ jnp.sin(x))
    kf = jmf.KalmanFilter(jmf.Model([mode], ["a", "b"]), jmf.Statistics(np.eye(2), np.eye(2)))
    traced = jax.jit(jmf.run).trace(kf, np.zeros((3, 2)), np.zeros(2))
    assert "dot_general" in str(traced.jaxpr)
    assert_fit_for_a_gpu(traced)


@ONE_OF_EACH_CLASS
def test_float64_works_throughout(filter, ys, linear):
    single = jmf.run(filter, ys, linear.x0)
    with jax.enable_x64(True):
        double = jmf.run(filter, ys.astype(float), linear.x0)
    assert {leaf.dtype for leaf in jax.tree.leaves(double)} == {np.dtype(float)}
    if not isinstance(filter, jmf.ParticleFilter):  # Its random draws differ.
        np.testing.assert_allclose(double.mean, single.mean, atol=5e-3)


def test_many_lengths_share_a_compiled_program(linear):
    imm = jmf.IMM(linear.model, linear.statistics)
    ys = np.asarray(linear.sample(jax.random.key(0), 1, 200).observations[0])
    whole = np.asarray(jmf.run(imm, ys, linear.x0).mean)
    with compile_times() as compilations:
        for length in range(101, 200, 7):
            np.testing.assert_array_equal(jmf.run(imm, ys[:length], linear.x0).mean, whole[:length])
    assert not compilations


def test_program_does_not_grow_with_length(stored):
    def size(length):
        return len(
            jax.jit(jmf.run).lower(stored("jmfnet"), np.zeros((length, 2))).as_text().splitlines()
        )

    assert size(100_000) <= 1.01 * size(100)


def test_importing_changes_no_setting_and_loads_no_heavy_module():
    program = (
        "import sys, jax; before = dict(jax.config.values); import jmf_jax\n"
        "print([k for k, v in before.items() if jax.config.values[k] != v],"
        " [m for m in ('matplotlib', 'orbax.checkpoint') if m in sys.modules])\n"
        "jax.config.update('jax_num_cpu_devices', 2)"  # Fails if the import started a backend.
    )
    assert python("-c", program).strip() == "[] []"


def test_a_field_of_a_users_filter_is_not_taken_for_a_capability(linear, ys):
    class Still(struct.PyTreeNode):
        model: jmf.Model
        start: jax.Array
        sweep: jax.Array

        def init(self, x0, P0=None):
            return x0 + self.start

        def step(self, x, y, u=None):
            return x, jmf.Estimate(x)

    still = Still(linear.model, jnp.ones(4), jnp.ones(1))
    np.testing.assert_array_equal(jmf.run(still, ys, np.zeros(4)).mean, np.ones((50, 4)))
    with pytest.raises(jmf.InputError, match="needs x0"):
        jmf.run(still, ys)


def test_the_transformer_attends_in_blocks_as_it_does_row_by_row(learned, linear):
    net, ys = learned("transformer"), linear.sample(jax.random.key(1), 1, 130).observations
    stepped = jax.lax.scan(net.step, net.init(linear.x0), ys[0])[1].mean
    np.testing.assert_allclose(jmf.run(net, ys, linear.x0).mean[0], stepped, atol=1e-2)
