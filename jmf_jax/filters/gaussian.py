"""The prediction and the update that every Kalman filter and IMM in this package uses.

A belief is a Gaussian for each mode. With one mode these are the Kalman filter's equations, and
with several those of the IMM (Blom and Bar-Shalom, IEEE TAC 33(8), 1988). There are two variants:
`predict` may use sigma points, and a belief that carries `factors` is updated in square-root form.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jmf_jax._utils.arrays import unwrap_together, wrap
from jmf_jax._utils.factors import Factor
from jmf_jax._utils.linalg import largest, matmul, matvec, outer, sandwich, solve, total, transpose
from jmf_jax.filters import square_root, unscented
from jmf_jax.filters.protocol import Estimate
from jmf_jax.model import equations, noise
from jmf_jax.model.equations import for_each_mode
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, state_angles, within_bounds
from jmf_jax.model.statistics import Statistics

# Stands for log 0. It is finite, so that sums and gradients over impossible modes stay finite.
IMPOSSIBLE = -1e30
_LARGEST_NIS = 1e25  # Caps the normalised innovation squared, well short of IMPOSSIBLE.


class Belief(NamedTuple):
    """A Gaussian for each mode. In square-root form, `factors` hold the covariances exactly."""

    means: Float[Array, "mode state"]
    covs: Float[Array, "mode state state"]
    log_probs: Float[Array, "mode"]
    factors: Factor | None = None


class Prediction(NamedTuple):
    """Each mode's prior for the next step, and the linearised model of that step.

    `covs` and `factors` are F P Fᵀ. The update adds Q, so a filter may change Q and R before it.
    """

    means: Float[Array, "mode state"]
    covs: Float[Array, "mode state state"]
    log_probs: Float[Array, "mode"]
    log_transition: Float[Array, "mode mode"]
    F: Float[Array, "mode state state"]
    Q: Float[Array, "mode state state"]
    expected: Float[Array, "mode obs"]
    H: Float[Array, "mode obs state"]
    R: Float[Array, "mode obs obs"]
    factors: Factor | None = None
    carried: PyTree = None  # What a filter's `update` needs of its last state and the inputs.

    @property
    def observation(self) -> Float[Array, "mode obs"]:
        return self.expected

    @property
    def observation_cov(self) -> Float[Array, "mode obs obs"]:
        """The innovation's covariance S. Under Student's t noise it is the scale matrix."""
        return sandwich(self.H, self.covs + self.Q) + self.R

    @property
    def mode_probs(self) -> Float[Array, "mode"]:
        return jnp.exp(self.log_probs)


class ForwardStep(NamedTuple):
    """What the smoother needs of a step: its prediction and its posterior."""

    prediction: Prediction
    belief: Belief
    log_inflation: Float[Array, "state"] | None = None  # Scales the reported standard deviations.


def safe_log(p: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.where(p > 0, jnp.log(jnp.where(p > 0, p, 1)), IMPOSSIBLE)


def normalise(log_weights: Float[Array, "n *rest"]) -> tuple[Array, Float[Array, "*rest"]]:
    """Log probabilities over the first axis, and the log of the total.

    What is subtracted comes first, so that XLA does not recognise a softmax. A user's own `jit`
    lacks our compiler options, and on an H100 would take minutes to compile the gradient.
    """
    peak = largest(log_weights, 0)[None]
    shifted = -peak + log_weights
    log_total = jnp.log(total(jnp.exp(shifted), 0)[None])
    return jnp.maximum(-log_total + shifted, IMPOSSIBLE), (peak + log_total)[0]


def collapse(
    model: Model,
    weights: Float[Array, "n"],
    means: Float[Array, "n state"],
    covs: Float[Array, "n state state"],
) -> tuple[Float[Array, "state"], Float[Array, "state state"]]:
    """The mean and covariance of a mixture."""
    if len(weights) == 1:
        return wrap(means[0], state_angles(model)), covs[0]
    means = unwrap_together(weights, means, state_angles(model))
    mean = total(weights[:, None] * means, 0)
    cov = total(weights[:, None, None] * (covs + outer(means - mean[None])), 0)
    return wrap(mean, state_angles(model)), cov


def initial_belief(
    model: Model, statistics: Statistics, x0: Float[Array, "state"], P0: Array
) -> Belief:
    initial = np.eye(len(model.modes))[0] if statistics.initial is None else statistics.initial
    log_probs = safe_log(jnp.asarray(initial, x0.dtype))
    return Belief(for_each_mode(model, x0), for_each_mode(model, P0), log_probs)


def mix(model: Model, belief: Belief, log_transition: Float[Array, "mode mode"]) -> Belief:
    """The IMM's mixing: the last state, given each mode that the next step might be in."""
    if len(model.modes) == 1:
        return belief
    log_weights, log_probs = normalise(belief.log_probs[:, None] + log_transition)
    weights, factors = jnp.exp(log_weights), belief.factors
    means, covs = jax.vmap(lambda w: collapse(model, w, belief.means, belief.covs), 1)(weights)
    if factors is not None:
        offsets = equations.state_error(model, belief.means[None], means[:, None])
        factors = jax.vmap(square_root.mixed, (None, 1, 0))(factors, weights, offsets)
    return Belief(means, covs, log_probs, factors)


def fuse(model: Model, belief: Belief, log_transition: Float[Array, "mode mode"]) -> Belief:
    """In place of `mix`: every mode starts from the fused estimate, as in the GPB1 filter."""
    mean, cov = collapse(model, jnp.exp(belief.log_probs), belief.means, belief.covs)
    log_probs = normalise(belief.log_probs[:, None] + log_transition)[1]
    return Belief(for_each_mode(model, mean), for_each_mode(model, cov), log_probs)


def merge(model: Model, log_weights: Float[Array, "n"], beliefs: Belief) -> Belief:
    """One belief from `n` weighted ones, mode by mode."""
    within, log_probs = normalise(log_weights[:, None] + beliefs.log_probs)
    means, covs = jax.vmap(collapse, (None, 1, 1, 1))(model, jnp.exp(within), *beliefs[:2])
    return Belief(means, covs, normalise(log_probs)[0])


def predict(
    model: Model,
    statistics: Statistics,
    belief: Belief,
    u: Inputs,
    *,
    sigma_points: bool = False,
    mixing: Callable[[Model, Belief, Array], Belief] = mix,
    log_odds: Float[Array, "mode mode"] | None = None,
) -> Prediction:
    """Mix the modes, then move each by its f and linearise its h. `log_odds` tilt Π."""
    log_transition = safe_log(noise.transition_matrix(model, statistics, belief.means, u))
    if log_odds is not None:
        log_transition = normalise((log_transition + log_odds).T)[0].T
    mixed = mixing(model, belief, log_transition)

    Q = noise.process_cov(model, statistics, mixed.means, u)
    if sigma_points:
        means, F, unexplained = unscented.linearise_f(model, mixed.means, mixed.covs, u)
        Q += unexplained
    else:
        means, F = equations.linearise_f(model, mixed.means, u)
    means, covs = noise.with_drift(model, statistics, means, u), sandwich(F, mixed.covs)

    R = noise.observation_cov(model, statistics, means, u)
    if sigma_points:
        expected, H, unexplained = unscented.linearise_h(model, means, covs + Q, u)
        R += unexplained
    else:
        expected, H = equations.linearise_h(model, means, u)
    expected = noise.with_bias(statistics, expected, means)

    factors = mixed.factors and Factor(matmul(F, mixed.factors.columns), mixed.factors.weights)
    return Prediction(means, covs, mixed.log_probs, log_transition, F, Q, expected, H, R, factors)


def update(
    model: Model,
    prediction: Prediction,
    innovation: Float[Array, "mode obs"],
    seen: Bool[Array, "obs"],
    log_likelihoods: Float[Array, "mode"] | None = None,
) -> tuple[Belief, Estimate]:
    """Update each mode, reweigh the modes by their likelihoods, and fuse them.

    `log_likelihoods` replace the Gaussian ones, for noise with heavy tails.
    """
    H, R = jax.vmap(without_missing, (0, 0, None))(prediction.H, prediction.R, seen)
    if (factors := prediction.factors) is None:
        prior = prediction.covs + prediction.Q
        covs, shifts, nis, log_det = jax.vmap(_joseph_update)(prior, H, R, innovation)
    else:
        factors, shifts, nis, log_det = jax.vmap(square_root.update)(
            factors, prediction.Q, H, R, innovation
        )
        covs = factors.cov
    if log_likelihoods is None:
        log_likelihoods = log_density(nis, log_det, seen)
    means = within_bounds(model, prediction.means + shifts)
    if len(model.modes) == 1:
        log_probs, log_likelihood = prediction.log_probs, log_likelihoods[0]
        means = wrap(means, state_angles(model))
    else:
        log_probs, log_likelihood = normalise(prediction.log_probs + log_likelihoods)
    probs = jnp.exp(log_probs)
    estimate = Estimate(*collapse(model, probs, means, covs), probs, log_likelihood)
    return Belief(means, covs, log_probs, factors), estimate


def without_missing(
    H: Float[Array, "obs state"], R: Float[Array, "obs obs"], seen: Bool[Array, "obs"]
) -> tuple[Float[Array, "obs state"], Float[Array, "obs obs"]]:
    """Give a missing component a zero row of H and a unit variance, so that it has no effect."""
    both = seen[:, None] & seen[None]
    return jnp.where(seen[:, None], H, 0), jnp.where(both, R, jnp.eye(len(R)))


def log_density(nis: Array, log_det: Array, seen: Bool[Array, "obs"]) -> Array:
    """Of a Gaussian innovation, given its normalised square and log det S."""
    bounded = jnp.where(abs(nis) < _LARGEST_NIS, abs(nis), _LARGEST_NIS)
    return -0.5 * (bounded + log_det + seen.sum() * float(np.log(2 * np.pi)))


def _joseph_update(
    cov: Float[Array, "state state"],
    H: Float[Array, "obs state"],
    R: Float[Array, "obs obs"],
    innovation: Float[Array, "obs"],
) -> tuple[Float[Array, "state state"], Float[Array, "state"], Array, Array]:
    """The posterior covariance, the change of the mean, the NIS and log det S."""
    cross = matmul(H, cov)
    S = matmul(cross, transpose(H)) + R
    # The innovation stays out of the solve, so a batch with no gaps shares one covariance.
    solved, inverse, log_det = solve(S, cross)
    K = transpose(solved)
    # (I - K H) P (I - K H)ᵀ + K R Kᵀ, grouped so that no two state-sized matrices multiply.
    cov -= matmul(K, cross)
    cov += matmul(matmul(K, R) - matmul(cov, transpose(H)), transpose(K))
    nis = total(innovation * matvec(inverse, innovation), 0)
    return (cov + transpose(cov)) / 2, matvec(K, innovation), nis, log_det
