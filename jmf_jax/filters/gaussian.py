"""The maths of the Kalman update and of the IMM, apart from any filter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmf_jax.core.arrays import unwrap_together, wrap
from jmf_jax.core.factors import Factor
from jmf_jax.core.linalg import largest, matmul, matvec, outer, sandwich, solve, total, transpose
from jmf_jax.core.pytree import choose
from jmf_jax.filters.protocol import Estimate
from jmf_jax.model.equations import (
    for_each_mode,
    innovations,
    is_instant,
    is_seen,
    linearise_f,
    linearise_h,
)
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, state_angles
from jmf_jax.model.statistics import Statistics

# The log of zero. Finite, so that sums and gradients over impossible modes stay finite.
IMPOSSIBLE = -1e30
_LARGEST_NIS = 1e25  # Of the normalised innovation squared. It stays clear of IMPOSSIBLE.


class Belief(NamedTuple):
    """A Gaussian for each mode."""

    means: Float[Array, "mode state"]
    covs: Float[Array, "mode state state"]
    log_probs: Float[Array, "mode"]


class Prediction(NamedTuple):
    """Each mode's forecast of the next step. `covs` do not yet hold the process noise."""

    means: Float[Array, "mode state"]
    covs: Float[Array, "mode state state"]
    log_probs: Float[Array, "mode"]
    F: Float[Array, "mode state state"]
    expected: Float[Array, "mode obs"]
    H: Float[Array, "mode obs state"]


class Trace(NamedTuple):
    """What the smoother needs from a step: its result, and the prediction that led there."""

    belief: Belief
    predicted: Float[Array, "mode state"]
    F: Float[Array, "mode state state"]
    Q: Float[Array, "mode state state"]
    log_transition: Float[Array, "mode mode"]
    log_inflation: Float[Array, "state"] | None = None  # Scales the reported standard deviations.
    factors: Factor | None = None


def safe_log(p: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.where(p > 0, jnp.log(jnp.where(p > 0, p, 1)), IMPOSSIBLE)


def normalise(log_weights: Float[Array, "n *rest"]) -> tuple[Array, Float[Array, "*rest"]]:
    """Log probabilities over the first axis, and the log of the total."""
    peak = largest(log_weights, 0)[None]
    shifted = log_weights - peak
    log_total = jnp.log(total(jnp.exp(shifted), 0)[None])
    return jnp.maximum(shifted - log_total, IMPOSSIBLE), (peak + log_total)[0]


def collapse(
    model: Model,
    weights: Float[Array, "n"],
    means: Float[Array, "n state"],
    covs: Float[Array, "n state state"],
) -> tuple[Float[Array, "state"], Float[Array, "state state"]]:
    """The mean and covariance of a mixture."""
    means = unwrap_together(weights, means, state_angles(model))
    mean = total(weights[:, None] * means, 0)
    cov = total(weights[:, None, None] * (covs + outer(means - mean[None])), 0)
    return wrap(mean, state_angles(model)), cov


def without_missing(
    H: Float[Array, "obs state"], R: Float[Array, "obs obs"], seen: Bool[Array, "obs"]
) -> tuple[Float[Array, "obs state"], Float[Array, "obs obs"]]:
    """A missing component becomes one that sees nothing and adds nothing to log det S."""
    both = seen[:, None] & seen[None]
    return jnp.where(seen[:, None], H, 0), jnp.where(both, R, jnp.eye(len(R)))


def log_density(nis: Array, log_det: Array, seen: Bool[Array, "obs"]) -> Array:
    bounded = jnp.where(abs(nis) < _LARGEST_NIS, abs(nis), _LARGEST_NIS)
    return -0.5 * (bounded + log_det + seen.sum() * float(np.log(2 * np.pi)))


def kalman_update(
    mean: Float[Array, "state"],
    cov: Float[Array, "state state"],
    H: Float[Array, "obs state"],
    R: Float[Array, "obs obs"],
    innovation: Float[Array, "obs"],
    seen: Bool[Array, "obs"],
) -> tuple[Float[Array, "state"], Float[Array, "state state"], Float[Array, ""]]:
    """The posterior, in Joseph form, and the log likelihood of the innovation."""
    H, R = without_missing(H, R, seen)
    cross = matmul(H, cov)
    S = matmul(cross, transpose(H)) + R
    # The innovation stays out of the solve, so a batch with no gaps shares one covariance.
    solved, inverse, log_det = solve(S, cross)
    K = transpose(solved)
    # (I - K H) P (I - K H)ᵀ + K R Kᵀ, grouped so that no two state-sized matrices multiply.
    cov -= matmul(K, cross)
    cov += matmul(matmul(K, R) - matmul(cov, transpose(H)), transpose(K))
    nis = total(innovation * matvec(inverse, innovation), 0)
    return (
        mean + matvec(K, innovation),
        (cov + transpose(cov)) / 2,
        log_density(nis, log_det, seen),
    )


def initial_belief(
    model: Model, statistics: Statistics, x0: Float[Array, "state"], P0: Array
) -> Belief:
    initial = np.eye(len(model.modes))[0] if statistics.initial is None else statistics.initial
    return Belief(
        for_each_mode(model, x0), for_each_mode(model, P0), safe_log(jnp.asarray(initial, x0.dtype))
    )


def step_transition(
    model: Model, log_transition: Float[Array, "mode mode"], u: Inputs
) -> Float[Array, "mode mode"]:
    """No mode changes between two rows of one instant."""
    stay = np.where(np.eye(len(model.modes)) > 0, 0, IMPOSSIBLE)
    return choose(is_instant(model, u), jnp.asarray(stay, float), log_transition)


def mix(model: Model, belief: Belief, log_transition: Float[Array, "mode mode"]) -> Belief:
    """The last state, given each mode that the next step might be in."""
    if len(model.modes) == 1:
        return belief
    log_weights, log_probs = normalise(belief.log_probs[:, None] + log_transition)
    means, covs = jax.vmap(lambda w: collapse(model, w, belief.means, belief.covs), 1)(
        jnp.exp(log_weights)
    )
    return Belief(means, covs, log_probs)


def predict(
    model: Model, mixed: Belief, u: Inputs, drift: Float[Array, "mode state"] | None = None
) -> Prediction:
    means, F = linearise_f(model, mixed.means, u)
    means = means if drift is None else means + drift
    return Prediction(
        means, sandwich(F, mixed.covs), mixed.log_probs, F, *linearise_h(model, means, u)
    )


def correct(
    model: Model,
    prediction: Prediction,
    Q: Float[Array, "mode state state"],
    R: Float[Array, "mode obs obs"],
    y: Float[Array, "obs"],
    log_likelihoods: Float[Array, "mode"] | None = None,
) -> tuple[Belief, Estimate]:
    """Update each mode, reweigh the modes by their likelihoods, and fuse them.

    `log_likelihoods` replace the Gaussian ones.
    """
    innovation = innovations(model, y, prediction.expected)
    means, covs, gaussian = jax.vmap(kalman_update, (0, 0, 0, 0, 0, None))(
        prediction.means, prediction.covs + Q, prediction.H, R, innovation, is_seen(y)
    )
    log_likelihoods = gaussian if log_likelihoods is None else log_likelihoods
    log_probs, log_likelihood = normalise(prediction.log_probs + log_likelihoods)
    probs = jnp.exp(log_probs)
    estimate = Estimate(*collapse(model, probs, means, covs), probs, log_likelihood)
    return Belief(means, covs, log_probs), estimate
