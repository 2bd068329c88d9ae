"""The interacting multiple model filter."""

from typing import Any

from jaxtyping import ArrayLike

from jmf_jax.equations import step_ratio
from jmf_jax.filters.gaussian import Belief, Trace, correct, initial_belief, predict, safe_log
from jmf_jax.filters.protocol import Estimate, checked_row, checked_start
from jmf_jax.model import Model
from jmf_jax.pytree import pytree
from jmf_jax.statistics import Statistics, check_match


@pytree
class IMM:
    """One Kalman filter for each mode, extended where the mode is nonlinear, mixed every step."""

    model: Model
    statistics: Statistics

    def __post_init__(self) -> None:
        check_match(self.model, self.statistics)

    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> Belief:
        return initial_belief(self.model, *checked_start(self.model, x0, P0))

    def step(self, state: Belief, y: ArrayLike, u: Any = None) -> tuple[Belief, Estimate]:
        return self._traced_step(state, y, u)[:2]

    def _traced_step(self, state: Belief, y: ArrayLike, u: Any) -> tuple[Belief, Estimate, Trace]:
        y, u = checked_row(self.model, y, u)
        log_transition = safe_log(self.statistics.transition)
        Q = step_ratio(self.model, u) * self.statistics.Q
        prediction = predict(self.model, state, log_transition, u)
        belief, estimate = correct(self.model, prediction, Q, self.statistics.R, y)
        return belief, estimate, Trace(belief, Q, log_transition)
