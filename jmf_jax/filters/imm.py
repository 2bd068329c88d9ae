"""The interacting multiple model filter."""

from jaxtyping import ArrayLike

from jmf_jax.core.pytree import checked_pytree, static
from jmf_jax.filters.capabilities import HasSquareRoot
from jmf_jax.filters.gaussian import (
    Belief,
    Trace,
    correct,
    mix,
    safe_log,
    step_transition,
)
from jmf_jax.filters.protocol import Estimate, checked_row
from jmf_jax.filters.square_root import FactoredBelief, factored_step, first_belief
from jmf_jax.filters.unscented import classical_predict
from jmf_jax.model.equations import is_seen
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import Statistics, sized


@checked_pytree
class IMM(HasSquareRoot):
    """One Kalman filter for each mode, extended where the mode is nonlinear, mixed every step.

    See Blom and Bar-Shalom, IEEE TAC 33(8), 1988. `mix`, `predict` and `correct` are its stages.

    Attributes:
        model: The modes.
        statistics: Their Q and R, and Π.
        unscented: Use sigma points in place of Jacobians.

    Raises:
        InputError: If the sizes of the two do not agree.
    """

    model: Model
    statistics: Statistics
    unscented: bool = static(default=False)

    def __post_init__(self) -> None:
        vars(self)["statistics"] = sized(self.model, self.statistics)

    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> Belief | FactoredBelief:
        return first_belief(self.model, self.statistics, x0, P0)

    def traced_step(
        self, state: Belief | FactoredBelief, y: ArrayLike, u: ArrayLike | None
    ) -> tuple[Belief | FactoredBelief, Estimate, Trace]:
        model, statistics = self.model, self.statistics
        y, u = checked_row(model, y, u)
        if isinstance(state, FactoredBelief):
            return factored_step(model, statistics, state, y, u, is_seen(y), self.unscented)
        log_transition = step_transition(model, safe_log(statistics.transition), u)
        prediction, Q, R = classical_predict(
            model, statistics, mix(model, state, log_transition), u, self.unscented
        )
        belief, estimate = correct(model, prediction, Q, R, y)
        return belief, estimate, Trace(belief, prediction.means, prediction.F, Q, log_transition)
