"""The Kalman filter, and the reference that is told each step's mode."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jmf_jax.core.errors import InputError
from jmf_jax.core.linalg import sandwich
from jmf_jax.core.pytree import checked_pytree, replace, static
from jmf_jax.filters.capabilities import SharesCovariance, Smoothable, ToldTheMode
from jmf_jax.filters.gaussian import Trace, initial_belief, kalman_update
from jmf_jax.filters.protocol import Estimate, Filter, checked_row, checked_start
from jmf_jax.model import equations
from jmf_jax.model.mode import Inputs, Mode
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import Statistics, check_match


class Gaussian(NamedTuple):
    mean: Float[Array, "state"]
    cov: Float[Array, "state state"]


@checked_pytree
class KalmanFilter(Smoothable, SharesCovariance):
    """The Kalman filter, extended by autodiff where the mode is nonlinear.

    See Särkkä, Bayesian Filtering and Smoothing (2013), chapters 4 and 5.

    Args:
        model: A model of one mode, or that `Mode`.
        statistics: Its Q and R.

    Raises:
        InputError: If the sizes of the two do not agree.
    """

    model: Model
    statistics: Statistics
    gap_free: bool = static()

    def __init__(self, model: Model | Mode, statistics: Statistics) -> None:
        model = Model([model]) if isinstance(model, Mode) else model
        if isinstance(model, Model) and len(model.modes) != 1:
            raise InputError(f"KalmanFilter takes one mode, not {len(model.modes)}. Use IMM.")
        check_match(model, statistics)
        vars(self).update(model=model, statistics=statistics, gap_free=False)

    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> Gaussian:
        return Gaussian(*checked_start(self.model, x0, P0))

    def traced_step(
        self, state: Gaussian, y: ArrayLike, u: ArrayLike | None
    ) -> tuple[Gaussian, Estimate, Trace]:
        y, u = checked_row(self.model, y, u)
        seen = jnp.ones(y.shape, bool) if self.gap_free else equations.is_seen(y)
        state, estimate = _step_in_mode(self.model, self.statistics, 0, state, y, u, seen)
        Q = equations.step_ratio(self.model, u) * self.statistics.Q
        return state, estimate, Trace(initial_belief(self.model, *state), Q, jnp.zeros((1, 1)))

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
        check_match(model, statistics)
        told = replace(model, inputs=(*model.inputs, "mode"))
        vars(self).update(model=told, statistics=statistics)

    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> Gaussian:
        return Gaussian(*checked_start(self.model, x0, P0))

    def step(
        self, state: Gaussian, y: ArrayLike, u: ArrayLike | None = None
    ) -> tuple[Gaussian, Estimate]:
        y, u = checked_row(self.model, y, u)
        assert u is not None
        mode, inputs = u[-1].astype(int), u[:-1] if len(u) > 1 else None
        seen = equations.is_seen(y)
        return _step_in_mode(self.model, self.statistics, mode, state, y, inputs, seen)


def _step_in_mode(
    model: Model,
    statistics: Statistics,
    mode: Int[Array, ""] | int,
    state: Gaussian,
    y: Array,
    u: Inputs,
    seen: Array,
) -> tuple[Gaussian, Estimate]:
    means, F = equations.linearise_f(model, equations.for_each_mode(model, state.mean), u)
    expected, H = equations.linearise_h(model, means, u)
    cov = sandwich(F[mode], state.cov) + equations.step_ratio(model, u) * statistics.Q[mode]
    innovation = equations.innovations(model, y, expected)[mode]
    mean, cov, log_likelihood = kalman_update(
        means[mode], cov, H[mode], statistics.R[mode], innovation, seen
    )
    return Gaussian(mean, cov), Estimate(mean, cov, None, log_likelihood)
