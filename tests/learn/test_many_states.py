"""Large states: the local gain, the ensemble filter, and the fitted IMM with no gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmf_jax as jmf
from jmf_jax.model.grid import Grid


def scores(filter, data, ys=None):
    return jmf.score(jmf.run(filter, data.observations if ys is None else ys, data.x0), data)


@pytest.mark.parametrize("periodic", [True, False])
def test_a_cells_neighbours_are_those_of_numpys_windows(periodic):
    values = np.arange(1.0, 21).reshape(4, 5)
    padded = np.pad(values, 1, "wrap" if periodic else "constant")
    windows = np.lib.stride_tricks.sliding_window_view(padded, (3, 3)).swapaxes(2, 3)
    found = Grid((4, 5), periodic).around(values.reshape(1, 20, 1), 1)
    np.testing.assert_array_equal(found[0], windows.reshape(20, 9))


def test_a_large_ensemble_is_close_to_the_imm(linear, tracks):
    data, known = tracks[:16], (linear.model, linear.statistics)
    ys = np.where(np.random.default_rng(0).random((16, 50, 2)) < 0.1, np.nan, data.observations)
    own, exact = (
        scores(f, data, ys.astype("f")) for f in (jmf.EnsembleFilter(*known, 200), jmf.IMM(*known))
    )
    assert own["mse"] < 1.08 * exact["mse"] and 0.93 < own["coverage"] < 0.99


def test_a_small_ensemble_needs_its_radius():
    system = jmf.systems.lorenz96()
    data, known = system.sample(jax.random.key(0), 2), (system.model, system.statistics)
    local, everywhere = (scores(jmf.EnsembleFilter(*known, 10, r, 1.02), data) for r in (4.0, None))
    assert local["mse"] < 0.6 < 2 < everywhere["mse"]


@pytest.mark.slow
def test_the_local_gain_learns_and_serves_a_larger_ring(tmp_path):
    small, large = jmf.systems.lorenz96(16), jmf.systems.lorenz96(48)
    net = jmf.fit(
        "jmfnet",
        small.model,
        small.sample(jax.random.key(0), 40),
        epochs=2,
        batches=50,
        batch_size=8,
        hidden_size=12,
    )
    jmf.save(net, tmp_path)
    net, data = jmf.load(tmp_path).replace(model=large.model), large.sample(jax.random.key(1), 2)
    found = jmf.run(net, data.observations)  # With no x0.
    assert found.cov is None and found.var.shape == (2, 200, 48)
    assert np.mean((found.mean - data.states)[:, 100:] ** 2) < 1  # The states' variance is 14.
    ys = np.where(np.random.default_rng(0).random((2, 200, 24)) < 0.1, np.nan, data.observations)
    gappy = scores(net, data, ys.astype("f"))
    assert gappy["mse"] < 1.2 and gappy["coverage"] > 0.9 and gappy["mode_accuracy"] > 0.7


def test_the_local_gain_takes_two_fields_in_two_dimensions_and_refuses_a_sensor_of_many():
    def model(h):
        mode = jmf.Mode(lambda x, u: 0.9 * jnp.roll(x, 1), h)
        return jmf.Model([mode], [f"s{i}" for i in range(24)], positions=[], grid=(3, 4))

    plate = model(lambda x, u: 2 * x[::3])
    data = jmf.systems.System(plate, jmf.Statistics(1, 4), jnp.zeros(24), 30).sample(
        jax.random.key(0), 16
    )
    net = jmf.JMFNet.create(plate, data)
    assert_allclose(net.fields.unit, 1, rtol=0.1)
    assert scores(net, data)["mse"] < 0.7 * data.states.var()
    with pytest.raises(jmf.InputError, match="reads several"):
        jmf.fit("jmfnet", model(lambda x, u: x[::3] + x[1::3]), data)


@pytest.mark.slow
def test_the_fitted_imm_of_a_heat_rod_is_as_good_as_the_true_one():
    n = 70
    F = np.eye(n) + 0.3 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    model = jmf.Model([jmf.Mode.linear(0.98 * F, np.eye(n)[::5])] * 2)
    near = np.exp(-np.abs(np.arange(n)[:, None] - np.arange(n)) / 3)
    true = jmf.Statistics(np.stack([0.1 * near, near]), 0.5, [[0.95, 0.05], [0.1, 0.9]])
    system = jmf.systems.System(model, true, jnp.zeros(n), 50)
    data, test = system.sample(jax.random.key(0), 40), system.sample(jax.random.key(1), 4)
    fitted = jmf.fit("fitted-imm", model, data)
    assert_allclose(fitted.statistics.transition, true.transition, atol=0.04)
    own = scores(fitted, test)
    assert own["mse"] < 1.08 * scores(jmf.IMM(model, true), test)["mse"] and own["coverage"] > 0.93
    assert jmf.score(jmf.smooth(fitted, test.observations, test.x0), test)["mse"] < own["mse"]
