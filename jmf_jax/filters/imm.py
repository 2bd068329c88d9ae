"""The interacting multiple model filter."""

from jaxtyping import ArrayLike

from jmf_jax.core.pytree import checked_pytree
from jmf_jax.filters.capabilities import Smoothable
from jmf_jax.filters.gaussian import Belief, Trace, correct, initial_belief, predict, safe_log
from jmf_jax.filters.protocol import Estimate, checked_row, checked_start
from jmf_jax.model.equations import step_ratio
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import Statistics, check_match


@checked_pytree
class IMM(Smoothable):
    """One Kalman filter for each mode, extended where the mode is nonlinear, mixed every step.

    See Blom and Bar-Shalom, IEEE TAC 33(8), 1988. `mix`, `predict` and `correct` are its stages.

    Args:
        model: The modes.
        statistics: Their Q and R, and Π.

    Raises:
        InputError: If the sizes of the two do not agree.
    """

    model: Model
    statistics: Statistics

    def __post_init__(self) -> None:
        check_match(self.model, self.statistics)

    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> Belief:
        return initial_belief(self.model, *checked_start(self.model, x0, P0))

    def traced_step(
        self, state: Belief, y: ArrayLike, u: ArrayLike | None
    ) -> tuple[Belief, Estimate, Trace]:
        y, u = checked_row(self.model, y, u)
        log_transition = safe_log(self.statistics.transition)
        Q = step_ratio(self.model, u) * self.statistics.Q
        prediction = predict(self.model, state, log_transition, u)
        belief, estimate = correct(self.model, prediction, Q, self.statistics.R, y)
        return belief, estimate, Trace(belief, Q, log_transition)
