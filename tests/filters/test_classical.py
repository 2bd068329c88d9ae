"""The Kalman filter, the IMM and the particle filter against independent oracles."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filterpy import kalman
from helpers import mse

import jmf_jax as jmf
from jmf_jax._utils.linalg import solve
from jmf_jax.filters.rao_blackwellised import RaoBlackwellisedFilter
from jmf_jax.inference.scores import score_filter


def random_system(seed, modes, states, observations):
    rng = np.random.default_rng(seed)

    def covariances(n):
        factors = rng.normal(size=(modes, n, n))
        return factors @ factors.swapaxes(1, 2) / n + 0.2 * np.eye(n)

    F = 0.95 * np.linalg.qr(rng.normal(size=(modes, states, states)))[0]
    H, B = rng.normal(size=(modes, observations, states)), rng.normal(size=(modes, states, 1))
    transition = rng.dirichlet(np.ones(modes), modes)
    model = jmf.Model([jmf.Mode.linear(*matrices) for matrices in zip(F, H, B)])
    Q, R = covariances(states), covariances(observations)
    bank = [kalman.KalmanFilter(states, observations) for _ in range(modes)]
    x0, P0 = rng.normal(size=states), covariances(states)[0]
    for i, kf in enumerate(bank):
        kf.F, kf.H, kf.B, kf.Q, kf.R, kf.x, kf.P = (
            F[i],
            H[i],
            B[i],
            Q[i],
            R[i],
            x0.copy(),
            P0.copy(),
        )
    ys, us = 2 * rng.normal(size=(30, observations)), rng.normal(size=(30, 1))
    return model, jmf.Statistics(Q, R, transition), bank, transition, (ys, x0, P0, us)


@pytest.mark.parametrize(("states", "observations"), [(1, 1), (4, 2), (12, 8)])
def test_kalman_filter_agrees_with_filterpy_on_partly_missing_rows(states, observations):
    model, statistics, (kf,), _, (ys, *rest) = random_system(0, 1, states, observations)
    ys[np.random.default_rng(1).random(ys.shape) < 0.2] = np.nan
    ours = jmf.run(jmf.KalmanFilter(model, statistics), ys, *rest)
    for t, (y, u) in enumerate(zip(ys, rest[-1])):
        kf.predict(u)
        if (seen := np.isfinite(y)).any():
            H, R = kf.H[seen], kf.R[np.ix_(seen, seen)]
            expected = kalman.logpdf(y[seen], H @ kf.x, H @ kf.P @ H.T + R)
            np.testing.assert_allclose(ours.log_likelihood[t], expected, rtol=1e-3)
            kf.x, kf.P = kalman.update(kf.x, kf.P, y[seen], R, H)
        np.testing.assert_allclose(ours.mean[t], kf.x, atol=5e-4)
        np.testing.assert_allclose(ours.cov[t], kf.P, atol=5e-4)


@pytest.mark.parametrize("seed", range(4))
def test_imm_agrees_with_filterpy(seed):
    model, statistics, bank, transition, arguments = random_system(seed, 3, 4, 2)
    ours = jmf.run(jmf.IMM(model, statistics), *arguments)
    oracle = kalman.IMMEstimator(bank, [1, 0, 0], transition)
    for t, (y, u) in enumerate(zip(arguments[0], arguments[-1])):
        oracle.predict(u)
        oracle.update(y)
        np.testing.assert_allclose(ours.mean[t], oracle.x, atol=2e-4)
        np.testing.assert_allclose(ours.cov[t], oracle.P, atol=5e-4)
        np.testing.assert_allclose(ours.mode_probs[t], oracle.mu, atol=1e-4)


def test_a_batch_without_gaps_gives_what_its_trajectories_give(linear, tracks):
    kf = jmf.KalmanFilter(linear.model.modes[0], jmf.Statistics(np.eye(4), 5 * np.eye(2)))
    batch, single = (
        jmf.run(kf, ys, linear.x0) for ys in (tracks.observations, tracks.observations[3])
    )
    np.testing.assert_allclose(batch.mean[3], single.mean, atol=1e-3)
    np.testing.assert_allclose(batch.cov[3], single.cov, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "options", "count", "imm", "known_mode", "tolerance"),
    [
        ("linear", {}, 4096, 3.016, 2.692, 0.01),
        ("linear", {"noise": "gmm"}, 4096, 3.07, 2.697, 0.02),
        pytest.param("linear4", {}, 512, 97.5, 63.9, 0.06, marks=pytest.mark.long),
        ("quadratic", {}, 4096, 3.528, 2.691, 0.01),
        pytest.param("pendulum", {"sigma": 0.01}, 1024, 0.626, 0.585, 0.05, marks=pytest.mark.long),
        ("pendulum", {}, 1024, 3.87, 3.76, 0.05),
        ("lorenz", {"noise_db": -30}, 2048, 0.0226, 0.0225, 0.03),
        ("lorenz", {}, 2048, 0.0432, 0.0431, 0.03),
        ("lorenz", {"noise_db": 0}, 2048, 0.3067, 0.3059, 0.03),
    ],
)
@pytest.mark.slow
def test_reference_values_of_a_separate_implementation(
    name, options, count, imm, known_mode, tolerance
):
    system = getattr(jmf.systems, name)(**options)
    data = system.sample(jax.random.key(0), count)
    for kind, expected in ((jmf.IMM, imm), (jmf.KnownMode, known_mode)):
        found = score_filter(kind(system.model, system.statistics), data)["mse"]
        assert found == pytest.approx(expected, rel=tolerance)


def test_extended_kalman_filter_meets_table_viii_of_the_kalmannet_paper():
    def f(x, u):
        A = 0.02 * jnp.array([[-10, 10, 0], [28 - x[2], -1, 0], [x[1], 0, -8 / 3]])
        return sum(jnp.linalg.matrix_power(A, k) / math.factorial(k) for k in range(6)) @ x

    model = jmf.Model([jmf.Mode(f, lambda x, u: x)], states=["a", "b", "c"])
    for decibels, published in ((0, -10.40), (10, -20.41), (20, -30.50), (30, -40.45)):
        R = 10 ** (-decibels / 10) * np.eye(3)
        system = jmf.systems.System(model, jmf.Statistics(R / 100, R), jnp.ones(3), 1000)
        data = system.sample(jax.random.key(0), 100)
        estimate = jmf.run(jmf.KalmanFilter(model, system.statistics), data.observations, data.x0)
        assert 10 * np.log10(mse(estimate, data.states)) == pytest.approx(published, abs=0.2)


def test_particle_filter_approaches_the_kalman_filter():
    model, statistics, _, _, (ys, *rest) = random_system(2, 1, 2, 1)
    exact = jmf.run(jmf.KalmanFilter(model, statistics), ys / 2, *rest)
    found = [jmf.run(jmf.ParticleFilter(model, statistics, n), ys / 2, *rest) for n in (50, 20_000)]
    few, many = (mse(estimate, exact.mean) for estimate in found)
    assert many < few / 30
    np.testing.assert_allclose(found[1].cov, exact.cov, atol=0.35)


def test_a_zero_in_the_transition_matrix_forbids_that_switch(linear, tracks):
    def estimate(R):
        statistics = jmf.Statistics(linear.statistics.Q, R, np.eye(2))
        return jmf.run(jmf.IMM(linear.model, statistics), 100 * tracks.observations[0], linear.x0)

    assert (estimate(np.eye(2)).mode_probs[:, 1] == 0).all()
    assert np.isfinite(jax.grad(lambda R: estimate(R).mean.sum())(jnp.eye(2))).all()


def test_missing_rows_move_the_modes_by_the_chain_alone(linear):
    estimate = jmf.run(jmf.IMM(linear.model, linear.statistics), np.full((5, 2), np.nan), linear.x0)
    expected = np.linalg.matrix_power(linear.statistics.transition, 5)[0]
    np.testing.assert_allclose(estimate.mode_probs[-1], expected, atol=1e-6)


def test_angles_wrap():
    mode = jmf.Mode.linear([[1.0]], [[1.0]], angles=(0,))
    kf = jmf.KalmanFilter(mode, jmf.Statistics([[1.0]], [[1.0]]))
    np.testing.assert_allclose(jmf.run(kf, [[-3.1]], [3.1]).mean, [[np.pi]], atol=1e-5)


@pytest.mark.parametrize("size", [3, 8])
def test_solve_and_its_derivative_agree_with_lapack(size):
    rng = np.random.default_rng(size)
    factor, b = rng.normal(size=(size, 2 * size)), jnp.asarray(rng.normal(size=(size, 2)))

    def total(results):
        return sum(jnp.sin(part).sum() for part in results)

    def lapack(s):
        return jnp.linalg.solve(s, b), jnp.linalg.inv(s), jnp.linalg.slogdet(s)[1]

    ours = jax.jit(jax.value_and_grad(lambda f: total(solve(f @ f.T, b))))(factor)
    theirs = jax.jit(jax.value_and_grad(lambda f: total(lapack(f @ f.T))))(factor)
    for a, b in zip(ours, theirs):
        np.testing.assert_allclose(a, b, atol=1e-4)


@pytest.mark.slow
def test_the_rao_blackwellised_filter_agrees_with_enumeration():
    model, statistics, bank, transition, (ys, x0, P0, us) = random_system(1, 2, 2, 1)
    weights, means, steps = [], [], 6
    for modes in itertools.product(range(2), repeat=steps):
        x, P, weight = x0, P0, np.prod(transition[(0, *modes[:-1]), modes])
        for kf, y, u in zip((bank[mode] for mode in modes), ys, us):
            x, P = kalman.predict(x, P, kf.F, kf.Q, u, kf.B)
            weight *= np.exp(kalman.logpdf(y, kf.H @ x, kf.H @ P @ kf.H.T + kf.R))
            x, P = kalman.update(x, P, y, kf.R, kf.H)
        weights.append(weight)
        means.append(x)
    found = jmf.run(RaoBlackwellisedFilter(model, statistics, 5000), ys[:steps], x0, P0, us[:steps])
    np.testing.assert_allclose(found.mean[-1], np.average(means, 0, weights), atol=5e-3)
    np.testing.assert_allclose(found.log_likelihood.sum(), np.log(sum(weights)), atol=5e-3)
    np.testing.assert_allclose(found.mode_probs[-1, 0], sum(weights[::2]) / sum(weights), atol=5e-3)


def test_a_users_scan_from_an_exact_start_compiles_to_no_branch(linear, tracks):
    """On a GPU a branch makes every row wait for the host."""

    def own_scan(imm, ys):
        return jax.lax.scan(imm.step, imm.init(linear.x0), ys)[1].mean

    imm, ys = jmf.IMM(linear.model, linear.statistics), tracks.observations[0]
    assert " conditional(" not in jax.jit(own_scan).lower(imm, ys).compile().as_text()
