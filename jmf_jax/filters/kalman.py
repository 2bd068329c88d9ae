"""The Kalman filter, and the reference that is told each step's mode."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jmf_jax.core.arrays import wrap
from jmf_jax.core.errors import InputError
from jmf_jax.core.pytree import checked_pytree, replace, static
from jmf_jax.filters.capabilities import HasSquareRoot, SharesCovariance, ToldTheMode
from jmf_jax.filters.gaussian import Belief, Trace, initial_belief, kalman_update
from jmf_jax.filters.protocol import Estimate, Filter, checked_row
from jmf_jax.filters.square_root import FactoredBelief, factored_step, first_belief
from jmf_jax.filters.unscented import classical_predict
from jmf_jax.model import equations
from jmf_jax.model.mode import Inputs, Mode
from jmf_jax.model.model import Model, state_angles
from jmf_jax.model.statistics import Statistics, sized


class Gaussian(NamedTuple):
    mean: Float[Array, "state"]
    cov: Float[Array, "state state"]


State = Gaussian | FactoredBelief


@checked_pytree
class KalmanFilter(HasSquareRoot, SharesCovariance):
    """The Kalman filter, extended by autodiff where the mode is nonlinear.

    See Särkkä, Bayesian Filtering and Smoothing (2013), chapters 4 and 5.

    Args:
        model: A model of one mode, or that `Mode`.
        statistics: Its Q and R.
        unscented: Use sigma points in place of Jacobians.

    Raises:
        InputError: If the sizes of the two do not agree.
    """

    model: Model
    statistics: Statistics
    unscented: bool = static()
    gap_free: bool = static()

    def __init__(
        self, model: Model | Mode, statistics: Statistics, unscented: bool = False
    ) -> None:
        model = Model([model]) if isinstance(model, Mode) else model
        if isinstance(model, Model) and len(model.modes) != 1:
            raise InputError(f"KalmanFilter takes one mode, not {len(model.modes)}. Use IMM.")
        statistics = sized(model, statistics)
        vars(self).update(
            model=model, statistics=statistics, unscented=bool(unscented), gap_free=False
        )

    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> State:
        return _first_state(self.model, self.statistics, x0, P0)

    def traced_step(
        self, state: State, y: ArrayLike, u: ArrayLike | None
    ) -> tuple[State, Estimate, Trace]:
        y, u = checked_row(self.model, y, u)
        seen = jnp.ones(y.shape, bool) if self.gap_free else equations.is_seen(y)
        if isinstance(state, Gaussian):
            return _step_in_mode(self.model, self.statistics, 0, state, y, u, seen, self.unscented)
        state, estimate, trace = factored_step(
            self.model, self.statistics, state, y, u, seen, self.unscented
        )
        return state, estimate._replace(mode_probs=None), trace

    def for_complete_data(self) -> Filter:
        return replace(self, gap_free=True)


@checked_pytree
class KnownMode(ToldTheMode):
    """A Kalman filter whose last input is the true mode: a bound on linear Gaussian systems.

    Args:
        model: The system. The input `mode`, an index, is added to its own.
        statistics: Each mode's Q and R.

    Raises:
        InputError: If the sizes of the two do not agree.
    """

    model: Model
    statistics: Statistics

    def __init__(self, model: Model, statistics: Statistics) -> None:
        statistics = sized(model, statistics)
        told = replace(model, inputs=(*model.inputs, "mode"))
        vars(self).update(model=told, statistics=statistics)

    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> State:
        return _first_state(self.model, self.statistics, x0, P0)

    def step(
        self, state: State, y: ArrayLike, u: ArrayLike | None = None
    ) -> tuple[State, Estimate]:
        y, u = checked_row(self.model, y, u)
        assert u is not None
        mode, inputs = u[-1].astype(int), u[:-1] if len(u) > 1 else None
        model, seen = replace(self.model, inputs=self.model.inputs[:-1]), equations.is_seen(y)
        if isinstance(state, Gaussian):
            return _step_in_mode(model, self.statistics, mode, state, y, inputs, seen, False)[:2]
        modes = len(model.modes)
        certain = replace(
            self.statistics, transition=jnp.tile(jax.nn.one_hot(mode, modes), (modes, 1))
        )
        state, estimate, _ = factored_step(model, certain, state, y, inputs, seen, False)
        return state, estimate._replace(mode_probs=None)


def _first_state(
    model: Model, statistics: Statistics, x0: ArrayLike, P0: ArrayLike | None
) -> State:
    first = first_belief(model, statistics, x0, P0)
    return first if isinstance(first, FactoredBelief) else Gaussian(first.means[0], first.covs[0])


def _step_in_mode(
    model: Model,
    statistics: Statistics,
    mode: Int[Array, ""] | int,
    state: Gaussian,
    y: Array,
    u: Inputs,
    seen: Array,
    unscented: bool,
) -> tuple[Gaussian, Estimate, Trace]:
    prediction, Q, R = classical_predict(
        model, statistics, initial_belief(model, statistics, *state), u, unscented
    )
    innovation = equations.innovations(model, y, prediction.expected)
    parts = prediction.means, prediction.covs + Q, prediction.H, R, innovation
    prior, cov, H, R, innovation = (part[mode] for part in parts)
    mean, cov, log_likelihood = kalman_update(prior, cov, H, R, innovation, seen)
    state = Gaussian(wrap(mean, state_angles(model)), cov)
    belief = Belief(state.mean[None], cov[None], jnp.zeros(1))
    trace = Trace(belief, prediction.means, prediction.F, Q, jnp.zeros((1, 1)))
    return state, Estimate(*state, None, log_likelihood), trace
