"""An IMM whose Q, R and Π were fitted to data."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jmf_jax.core.linalg import diagonal, from_diagonal, matmul
from jmf_jax.core.pytree import pytree
from jmf_jax.filters.capabilities import LearnedFilter, Smoothable
from jmf_jax.filters.gate import REACQUISITION_FACTOR, Gate, Screened
from jmf_jax.filters.gaussian import (
    Belief,
    Prediction,
    Trace,
    correct,
    initial_belief,
    predict,
    safe_log,
)
from jmf_jax.filters.protocol import Estimate, checked_row, checked_start
from jmf_jax.filters.start import Start
from jmf_jax.model.equations import innovations, step_ratio
from jmf_jax.model.model import Model, observes_linearly
from jmf_jax.model.statistics import Statistics

# Charged to the log likelihood for a component outside the gate, so that fitting by likelihood
# gains nothing by dropping observations.
_OUTLIER_COST = 50.0


class FittedState(NamedTuple):
    belief: Belief
    rejections: Float[Array, "obs"]


@pytree
class FittedIMM(LearnedFilter, Smoothable):
    """Made by `fit`. `IMM(model, statistics)` with a start of its own and an outlier gate."""

    model: Model
    statistics: Statistics
    start: Start
    gate: Gate

    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> FittedState:
        belief = initial_belief(self.model, *checked_start(self.model, x0, P0))
        return FittedState(belief, jnp.zeros(len(self.model.observations)))

    def traced_step(
        self, state: FittedState, y: ArrayLike, u: ArrayLike | None
    ) -> tuple[FittedState, Estimate, Trace]:
        y, u = checked_row(self.model, y, u)
        log_transition = safe_log(self.statistics.transition)
        Q, R = step_ratio(self.model, u) * self.statistics.Q, self.statistics.R
        prediction = predict(self.model, state.belief, log_transition, u)
        deviation = innovation_deviation(prediction, Q, R)
        sigmas = innovations(self.model, y, prediction.expected) / deviation
        screened = self.gate.screen(state.rejections, y, sigmas)
        belief, estimate, Q = gated_correct(self.model, self.start, prediction, Q, R, screened)
        return FittedState(belief, screened.rejections), estimate, Trace(belief, Q, log_transition)


def innovation_deviation(prediction: Prediction, Q: Array, R: Array) -> Float[Array, "mode obs"]:
    variance = (matmul(prediction.H, prediction.covs + Q) * prediction.H).sum(-1)
    return jnp.sqrt(jnp.maximum(variance, 0) + diagonal(R))


def gated_correct(
    model: Model, start: Start, prediction: Prediction, Q: Array, R: Array, screened: Screened
) -> tuple[Belief, Estimate, Float[Array, "mode state state"]]:
    """The IMM's correction, with Q widened where the filter reacquires. Also returns that Q."""
    widening = REACQUISITION_FACTOR**2 * diagonal(prediction.covs + Q)
    if not observes_linearly(model):
        # A linearised h holds only nearby. Unbounded, each try would overshoot more than the last.
        widening = jnp.minimum(widening, jnp.square(start.spread)[None])
    Q += from_diagonal(jnp.where(screened.reacquire & start.observed[None], widening, 0))
    belief, estimate = correct(model, prediction, Q, R, screened.y)
    assert estimate.log_likelihood is not None
    cost = _OUTLIER_COST * (screened.rejections > 0).sum()
    return belief, estimate._replace(log_likelihood=estimate.log_likelihood - cost), Q
