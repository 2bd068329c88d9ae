"""The filters that are given their statistics: the IMM, and two special cases of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jmf_jax._utils.errors import InputError
from jmf_jax._utils.factors import Factor, factorise
from jmf_jax._utils.linalg import diagonal
from jmf_jax._utils.precision import follows_precision
from jmf_jax._utils.pytree import checked_pytree, replace, static
from jmf_jax.filters.capabilities import HasSquareRoot, NeedsTrueMode, SharesCovariance
from jmf_jax.filters.gaussian import (
    Belief,
    ForwardStep,
    Prediction,
    initial_belief,
    predict,
    safe_log,
)
from jmf_jax.filters.outliers import robust_update
from jmf_jax.filters.protocol import Estimate, checked_inputs, checked_observation, checked_start
from jmf_jax.model.equations import for_each_mode, is_seen
from jmf_jax.model.mode import Mode
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import Statistics, sized


class IMMState(NamedTuple):
    """`diffuse` says whether P0 needed the square-root form. It is None if the form is fixed."""

    belief: Belief
    diffuse: Bool[Array, ""] | None


@checked_pytree
class _Classical(HasSquareRoot, SharesCovariance):
    """`init` gives one pytree structure for every P0, so that `lax.cond` can reset a track."""

    model: Model
    statistics: Statistics
    unscented: bool = static(default=False)

    square_root: bool | None = static(default=None, init=False, repr=False)
    gap_free: bool | None = static(default=None, init=False, repr=False)

    @follows_precision
    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> IMMState:
        """See `Filter.init`."""
        exact, (x0, P0) = P0 is None, checked_start(self.model, x0, P0)
        belief = initial_belief(self.model, self.statistics, x0, P0)
        if self.square_root is False or not self.model.states:
            return IMMState(belief, None)
        factors = Factor(*(for_each_mode(self.model, part) for part in factorise(P0)))
        diffuse = jnp.array(False) if exact else self.is_diffuse(diagonal(P0).max())
        return IMMState(belief._replace(factors=factors), None if self.square_root else diffuse)

    @follows_precision
    def step(
        self, state: IMMState, y: ArrayLike, u: ArrayLike | None = None
    ) -> tuple[IMMState, Estimate]:
        """See `Filter.step`."""
        y = checked_observation(self.model, y)
        return self.update(self.predict(state, u), y)

    @follows_precision
    def predict(self, state: IMMState, u: ArrayLike | None = None) -> Prediction:
        """See `Predicts.predict`."""
        u = checked_inputs(self.model, u)
        found = predict(self.model, self.statistics, state.belief, u, sigma_points=self.unscented)
        return found._replace(carried=state)

    @follows_precision
    def update(self, prediction: Prediction, y: ArrayLike) -> tuple[IMMState, Estimate]:
        """See `Predicts.update`."""
        y, before = checked_observation(self.model, y), prediction.carried
        if before.diffuse is None:
            return self.correct(prediction, y)[:2]

        def plain() -> tuple[IMMState, Estimate]:
            (belief, diffuse), estimate, _ = self.correct(prediction._replace(factors=None), y)
            return IMMState(belief._replace(factors=before.belief.factors), diffuse), estimate

        state, found = jax.lax.cond(before.diffuse, lambda: self.correct(prediction, y)[:2], plain)
        # A user's scan then sees that the flag never changes, and can compile one branch alone.
        return state._replace(diffuse=before.diffuse), found

    def correct(
        self, prediction: Prediction, y: Float[Array, "obs"]
    ) -> tuple[IMMState, Estimate, ForwardStep]:
        seen = jnp.ones(y.shape, bool) if self.gap_free else is_seen(y)
        belief, estimate, _ = robust_update(self.model, self.statistics.tail, prediction, y, seen)
        record = ForwardStep(prediction._replace(carried=None), belief)
        return IMMState(belief, prediction.carried.diffuse), estimate, record


@checked_pytree
class IMM(_Classical):
    """One Kalman filter for each mode, extended where the mode is nonlinear, mixed every step.

    See Blom and Bar-Shalom, IEEE TAC 33(8), 1988.

    Args:
        model: The modes.
        statistics: Their Q and R, and Π.
        unscented: Use sigma points in place of Jacobians.

    Raises:
        InputError: If the sizes of the two do not agree.
    """

    def __init__(self, model: Model, statistics: Statistics, unscented: bool = False) -> None:
        _set_fields(self, model, sized(model, statistics), unscented)


@checked_pytree
class KalmanFilter(_Classical):
    """The Kalman filter, extended by autodiff where the mode is nonlinear.

    See Särkkä, Bayesian Filtering and Smoothing (2013), chapters 4 and 5.

    Args:
        model: A model of one mode, or that `Mode`.
        statistics: Its Q and R.
        unscented: Use sigma points in place of Jacobians.

    Raises:
        InputError: If the sizes of the two do not agree.
    """

    def __init__(
        self, model: Model | Mode, statistics: Statistics, unscented: bool = False
    ) -> None:
        model = Model([model]) if isinstance(model, Mode) else model
        if isinstance(model, Model) and len(model.modes) != 1:
            raise InputError(f"KalmanFilter takes one mode, not {len(model.modes)}. Use IMM.")
        _set_fields(self, model, sized(model, statistics), unscented)

    def correct(
        self, prediction: Prediction, y: Float[Array, "obs"]
    ) -> tuple[IMMState, Estimate, ForwardStep]:
        state, estimate, record = super().correct(prediction, y)
        return state, estimate._replace(mode_probs=None), record


@checked_pytree
class KnownMode(_Classical, NeedsTrueMode):
    """A Kalman filter whose last input is the true mode: a bound on linear Gaussian systems.

    Args:
        model: The system. The input `mode`, an index, is added to its own.
        statistics: Each mode's Q and R.

    Raises:
        InputError: If the sizes of the two do not agree.
    """

    def __init__(self, model: Model, statistics: Statistics) -> None:
        statistics = sized(model, statistics)
        _set_fields(self, replace(model, inputs=(*model.inputs, "mode")), statistics, False)

    @follows_precision
    def predict(self, state: IMMState, u: ArrayLike | None = None) -> Prediction:
        """See `Predicts.predict`."""
        u, model = checked_inputs(self.model, u), replace(self.model, inputs=self.model.inputs[:-1])
        assert u is not None
        prediction = predict(model, self.statistics, state.belief, u[:-1] if len(u) > 1 else None)
        certain = safe_log(jax.nn.one_hot(u[-1].astype(int), len(model.modes)))
        return prediction._replace(log_probs=certain, carried=state)

    def correct(
        self, prediction: Prediction, y: Float[Array, "obs"]
    ) -> tuple[IMMState, Estimate, ForwardStep]:
        (belief, diffuse), estimate, record = super().correct(prediction, y)
        # Every mode goes on from the true one's posterior, so mixing changes nothing.
        mode = prediction.log_probs.argmax()
        shared = jax.tree.map(lambda part: for_each_mode(self.model, part[mode]), belief)
        belief = shared._replace(log_probs=prediction.log_probs)
        estimate = estimate._replace(mode_probs=None)
        return IMMState(belief, diffuse), estimate, record._replace(belief=belief)


def _set_fields(filter: _Classical, model: Model, statistics: Statistics, unscented: bool) -> None:
    vars(filter).update(
        model=model,
        statistics=statistics,
        unscented=bool(unscented),
        square_root=None,
        gap_free=None,
    )
