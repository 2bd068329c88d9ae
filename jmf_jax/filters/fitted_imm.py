"""An IMM whose statistics and model parameters were fitted to data."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jmf_jax.core.linalg import diagonal, from_diagonal, matmul, outer, total
from jmf_jax.core.pytree import pytree
from jmf_jax.filters.capabilities import SetsAside, Smoothable
from jmf_jax.filters.features import Row
from jmf_jax.filters.gate import REACQUISITION_FACTOR, Gate, Screened
from jmf_jax.filters.gaussian import (
    Belief,
    Prediction,
    Trace,
    correct,
    initial_belief,
    mix,
    predict,
    safe_log,
    step_transition,
)
from jmf_jax.filters.protocol import Estimate, checked_row, checked_start
from jmf_jax.filters.robust import Tail, Trust, is_set_aside, trusted_noise
from jmf_jax.filters.start import Start
from jmf_jax.model.equations import innovations, is_seen, process_noise, step_ratio
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, observes_linearly
from jmf_jax.model.statistics import Statistics

# Charged to the log likelihood for a component outside the gate, so that fitting by likelihood
# gains nothing by dropping observations.
_OUTLIER_COST = 50.0
# A start is cut down to some 30 times the training data's spread in float32. It is flat by then,
# and a wider one would round the next covariances away.
_PRECISION_TO_SPARE = 1e-4


class FittedState(NamedTuple):
    belief: Belief
    rejections: Float[Array, "obs"]
    set_aside: Bool[Array, "obs"]


class Prior(NamedTuple):
    """A step up to its correction. `deviation` is that of each innovation."""

    prediction: Prediction
    log_transition: Float[Array, "mode mode"]
    Q: Float[Array, "mode state state"]
    R: Float[Array, "mode obs obs"]
    deviation: Float[Array, "mode obs"]
    screened: Screened


@pytree
class FittedIMM(SetsAside, Smoothable):
    """Made by `fit`: `IMM(model, statistics)` with a start of its own and a robust update."""

    model: Model
    statistics: Statistics
    start: Start
    gate: Gate
    tail: Tail | None = None  # None is Gaussian.
    trust: Trust | None = None  # For a model with reported accuracy.
    drift: Float[Array, "mode state"] | None = None  # The mean of the process noise.
    log_inflation: Float[Array, "state"] | None = None  # Fits the error bars to the errors.

    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> PyTree:
        x0, P0 = checked_start(self.model, x0, P0)
        widest = jnp.square(self.start.spread) * _PRECISION_TO_SPARE / jnp.finfo(P0.dtype).eps
        P0 *= outer(jnp.sqrt(widest / jnp.maximum(diagonal(P0), widest)))
        belief = initial_belief(self.model, self.statistics, x0, P0)
        size = len(self.model.observations)
        return FittedState(belief, jnp.zeros(size), jnp.zeros(size, bool))

    def traced_step(
        self, state: PyTree, y: ArrayLike, u: ArrayLike | None
    ) -> tuple[PyTree, Estimate, Trace]:
        y, u = checked_row(self.model, y, u)
        prior = self.prior(state, safe_log(self.statistics.transition), y, u)
        return self.posterior(prior, self.log_inflation)

    def set_aside(self, state: PyTree) -> Bool[Array, "obs"]:
        return state.set_aside

    def prior(self, state: FittedState, log_transition: Array, y: Array, u: Inputs) -> Prior:
        """Mix, predict, and screen the observation."""
        model = self.model
        log_transition = step_transition(model, log_transition, u)
        drift = None if self.drift is None else step_ratio(model, u) * self.drift
        prediction = predict(model, self.mixed(state.belief, log_transition), u, drift)
        Q, R = (
            process_noise(model, self.statistics.Q, u),
            trusted_noise(model, self.trust, self.statistics.R, u),
        )
        variance = total(matmul(prediction.H, prediction.covs + Q) * prediction.H, -1)
        deviation = jnp.sqrt(jnp.maximum(variance, 0) + diagonal(R))
        sigmas = innovations(model, y, prediction.expected) / deviation
        return Prior(
            prediction,
            log_transition,
            Q,
            R,
            deviation,
            self.gate.screen(state.rejections, y, sigmas),
        )

    def row(self, prior: Prior, u: Inputs) -> Row:
        """What a network on top of this filter is shown."""
        prediction, y = prior.prediction, prior.screened.y
        innovation = innovations(self.model, y, prediction.expected)
        noise = None if self.trust is None else jnp.exp(self.trust.log_ratio(self.model, u))
        return Row(y, u, prediction.means, innovation, prediction.H, noise)

    def mixed(self, belief: Belief, log_transition: Float[Array, "mode mode"]) -> Belief:
        return mix(self.model, belief, log_transition)

    def posterior(
        self, prior: Prior, log_inflation: Float[Array, "state"] | None
    ) -> tuple[FittedState, Estimate, Trace]:
        """The IMM's correction, with R widened for an outlier and Q where the track is lost."""
        model, (prediction, log_transition, Q, R, _, screened) = self.model, prior
        widening = REACQUISITION_FACTOR**2 * diagonal(prediction.covs + Q)
        if not observes_linearly(model):
            # A linearised h holds only nearby. Unbounded, each try would overshoot more.
            widening = jnp.minimum(widening, jnp.square(self.start.spread)[None])
        Q += from_diagonal(jnp.where(screened.reacquire & self.start.observed[None], widening, 0))

        factors, log_likelihoods = jnp.ones_like(prediction.expected), None
        if self.tail is not None:
            innovation = innovations(model, screened.y, prediction.expected)
            factors, log_likelihoods = self.tail.weigh(
                prediction, Q, R, innovation, is_seen(screened.y)
            )
            factors = jnp.where(screened.lost, 1, factors)
            R *= outer(jnp.sqrt(factors))
        belief, estimate = correct(model, prediction, Q, R, screened.y, log_likelihoods)
        assert estimate.cov is not None and estimate.log_likelihood is not None
        aside = screened.dropped | (
            is_seen(screened.y) & is_set_aside(factors, jnp.exp(belief.log_probs))
        )
        estimate = estimate._replace(
            cov=estimate.cov
            if log_inflation is None
            else estimate.cov * outer(jnp.exp(log_inflation)),
            log_likelihood=estimate.log_likelihood
            - _OUTLIER_COST * (screened.rejections > 0).sum(),
        )
        trace = Trace(belief, prediction.means, prediction.F, Q, log_transition, log_inflation)
        return FittedState(belief, screened.rejections, aside), estimate, trace
