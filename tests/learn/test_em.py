"""EM finds the statistics that made the data."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jmf_jax as jmf


def test_it_finds_the_true_statistics_and_the_modes(linear):
    data = linear.sample(jax.random.key(0), 256)
    found, labels = jmf.em(linear.model, data)
    assert_allclose(found.transition, linear.statistics.transition, atol=0.03)
    assert_allclose(found.Q, linear.statistics.Q, atol=0.15)
    assert_allclose(found.R, linear.statistics.R, atol=0.4)
    assert labels.shape == (256, 50, 2) and np.mean(labels.argmax(-1) == data.modes) > 0.9


def test_outliers_are_not_taken_for_a_mode():
    system = jmf.systems.linear(noise="gmm")
    found, _ = jmf.em(system.model, system.sample(jax.random.key(0), 256))
    assert_allclose(found.transition, system.statistics.transition, atol=0.04)
    assert_allclose(found.R[0], found.R[1], atol=0.3)


def test_with_no_state_the_labels_are_those_of_every_path_enumerated():
    model = jmf.Model([jmf.Mode(None, lambda x, u, c=c: np.full(1, c)) for c in (0, 2)], [], ["y"])
    known = jmf.Statistics(R=1, transition=[[0.9, 0.1], [0.3, 0.7]], initial=[0.75, 0.25])
    ys = np.random.default_rng(0).normal(1, 1.5, 8)
    paths = np.array(list(np.ndindex(*[2] * 8)))
    weights = np.array([0.75, 0.25])[paths[:, 0]] * norm.pdf(ys[None], 2 * paths).prod(1)
    weights *= np.asarray(known.transition).reshape(2, 2)[paths[:, :-1], paths[:, 1:]].prod(1)
    _, labels = jmf.em(model, jmf.Trajectories(ys), statistics=known)
    assert_allclose(labels[0, :, 1], weights @ paths / weights.sum(), atol=1e-4)


def test_data_without_states_are_sent_elsewhere(linear, tracks):
    with pytest.raises(jmf.InputError, match="fitted-imm"):
        jmf.em(linear.model, jmf.Trajectories(tracks.observations))


def test_modes_with_like_equations_get_their_own_noise(optimised):
    """Going straight and turning slowly differ so little that the first rows cannot tell them."""
    system = jmf.systems.linear4()
    statistics, _ = jmf.em(system.model, system.sample(jax.random.key(0), 256)[:204])
    np.testing.assert_allclose(statistics.Q[:, 0, 0], [0.5, 2, 0.5, 2], rtol=0.1)
