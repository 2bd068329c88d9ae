"""The IMM that every learned filter with a model builds on."""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jmf_jax._utils.linalg import diagonal, from_diagonal, outer
from jmf_jax._utils.precision import follows_precision
from jmf_jax._utils.pytree import pytree
from jmf_jax.filters.capabilities import MarksOutliers, Predicts
from jmf_jax.filters.gaussian import Belief, ForwardStep, Prediction, initial_belief, predict
from jmf_jax.filters.outliers import (
    REACQUISITION_FACTOR,
    Gate,
    Gated,
    predictive_log_density,
    robust_update,
)
from jmf_jax.filters.protocol import Estimate, checked_inputs, checked_start
from jmf_jax.filters.slow_errors import SlowErrors
from jmf_jax.filters.start import Start
from jmf_jax.model.equations import innovations, is_seen
from jmf_jax.model.model import Model, observes_linearly, with_hidden_states
from jmf_jax.model.statistics import Statistics, sized

# P0 is capped at the training data's variance times this, over the float type's epsilon: some 30
# standard deviations in float32. A wider prior is no flatter, and rounds later covariances away.
_SPARE_PRECISION = 1e-4


class FittedState(NamedTuple):
    belief: Belief
    rejections: Float[Array, "2 obs"]
    outliers: Bool[Array, "obs"]


@pytree
class GatedIMM(MarksOutliers, Predicts):
    """`IMM(model, statistics)` with a start of its own and an outlier gate."""

    model: Model
    statistics: Statistics
    start: Start
    gate: Gate
    log_inflation: Float[Array, "state"] | None = None  # Fits the error bars to the errors.
    slow: SlowErrors | None = None

    def replace(self, **changes: PyTree) -> Self:
        """New statistics are checked, and may be as brief as those of an `IMM`."""
        if "statistics" in changes:
            changes["statistics"] = sized(changes.get("model", self.model), changes["statistics"])
        return dataclasses.replace(self, **changes)

    @follows_precision
    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> PyTree:
        x0, P0 = checked_start(self.model, x0, P0)
        widest = jnp.square(self.start.spread) * _SPARE_PRECISION / jnp.finfo(P0.dtype).eps
        P0 *= outer(jnp.sqrt(widest / jnp.maximum(diagonal(P0), widest)))
        belief = initial_belief(self.model, self.statistics, x0, P0)
        belief = belief if self.slow is None else self.slow.added_to(belief)
        size = len(self.model.observations)
        return FittedState(belief, jnp.zeros((2, size)), jnp.zeros(size, bool))

    @follows_precision
    def predict(self, state: PyTree, u: ArrayLike | None = None) -> Prediction:
        u = checked_inputs(self.model, u)
        ahead = predict if self.slow is None else self.slow.predict
        return ahead(self.model, self.statistics, state.belief, u)._replace(carried=state)

    def correct(
        self, prediction: Prediction, y: Float[Array, "obs"]
    ) -> tuple[PyTree, Estimate, ForwardStep]:
        gated = self.apply_gate(prediction.carried, prediction, y)
        state, estimate, record = self.gated_update(prediction, gated, self.log_inflation)
        return state, estimate._replace(log_likelihood=self.evidence(prediction, y, gated)), record

    def evidence(
        self, prediction: Prediction, y: Float[Array, "obs"], gated: Gated
    ) -> Float[Array, ""]:
        """log p(y). A Gaussian has no mass outside the gate, where a fixed penalty stands in."""
        if (tail := self.statistics.tail) is None:
            return predictive_log_density(self.model, None, prediction, gated.y) - gated.penalty
        return predictive_log_density(self.model, tail, prediction, y)

    def outliers(self, state: PyTree) -> Bool[Array, "obs"]:
        return state.outliers

    def apply_gate(self, state: PyTree, prediction: Prediction, y: Float[Array, "obs"]) -> Gated:
        least = diagonal(prediction.R)  # Rounding can make the prior's part negative.
        deviation = jnp.sqrt(jnp.maximum(diagonal(prediction.observation_cov), least))
        innovation = innovations(self.model, y, prediction.expected)
        return self.gate.apply(state.rejections, y, innovation, deviation)

    def gated_update(
        self, prediction: Prediction, gated: Gated, log_inflation: Float[Array, "state"] | None
    ) -> tuple[FittedState, Estimate, ForwardStep]:
        """The robust update, after widening Q if the track is to be reacquired."""
        carried, size = with_hidden_states(self.model, prediction.means), len(self.model.states)
        widening = REACQUISITION_FACTOR**2 * diagonal(prediction.covs + prediction.Q)[:, :size]
        if not observes_linearly(self.model):
            # A linearised h holds only nearby, so an unbounded prior would overshoot.
            widening = jnp.minimum(widening, jnp.square(self.start.spread)[None])
        widening = jnp.where(gated.reacquire & self.start.observed[None], widening, 0)
        Q = prediction.Q + from_diagonal(
            jnp.pad(widening, ((0, 0), (0, len(carried.states) - size)))
        )
        prediction = prediction._replace(Q=Q, carried=None)
        belief, (mean, cov, probs, _), outliers = robust_update(
            carried, self.statistics.tail, prediction, gated.y, is_seen(gated.y), gated.lost
        )
        assert cov is not None
        mean, cov = mean[:size], cov[:size, :size]
        if log_inflation is not None:
            cov *= outer(jnp.exp(log_inflation))
        return (
            FittedState(belief, gated.rejections, gated.dropped | outliers),
            Estimate(mean, cov, probs),
            ForwardStep(prediction, belief, log_inflation),
        )


def plain_fields(imm: GatedIMM) -> dict[str, PyTree]:
    """Without those of any subclass."""
    return {field.name: getattr(imm, field.name) for field in dataclasses.fields(GatedIMM)}


@pytree
class MaximumLikelihoodIMM(GatedIMM):
    """Made by `fit("mle", ...)`. Its parameters' spreads are their standard errors.

    `standard_errors` holds those of the entries of `statistics` that were learned.
    """

    _: dataclasses.KW_ONLY
    log_likelihood: float
    aic: float
    bic: float
    standard_errors: dict[str, Array]
