"""The Kalman filter, and the reference that is told each step's mode."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jmf_jax import equations
from jmf_jax.errors import InputError
from jmf_jax.filters.gaussian import kalman_update
from jmf_jax.filters.protocol import Estimate, checked_row, checked_start
from jmf_jax.linalg import sandwich
from jmf_jax.mode import Inputs, Mode
from jmf_jax.model import Model
from jmf_jax.pytree import pytree, replace, static
from jmf_jax.statistics import Statistics, check_match


class Gaussian(NamedTuple):
    mean: Float[Array, "state"]
    cov: Float[Array, "state state"]


@pytree
class KalmanFilter:
    """For a model of one mode. Extended, by autodiff, where that mode is nonlinear."""

    model: Model
    statistics: Statistics
    _no_gaps: bool = static()

    def __init__(self, model: Model | Mode, statistics: Statistics) -> None:
        model = Model([model]) if isinstance(model, Mode) else model
        if isinstance(model, Model) and len(model.modes) != 1:
            raise InputError(f"KalmanFilter takes one mode, not {len(model.modes)}. Use IMM.")
        check_match(model, statistics)
        vars(self).update(model=model, statistics=statistics, _no_gaps=False)

    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> Gaussian:
        return Gaussian(*checked_start(self.model, x0, P0))

    def step(self, state: Gaussian, y: ArrayLike, u: Any = None) -> tuple[Gaussian, Estimate]:
        y, u = checked_row(self.model, y, u)
        seen = jnp.ones(y.shape, bool) if self._no_gaps else equations.is_seen(y)
        return _step_in_mode(self.model, self.statistics, 0, state, y, u, seen)


@pytree
class KnownMode:
    """A Kalman filter whose last input is the true mode: a bound on linear Gaussian systems."""

    model: Model
    statistics: Statistics

    def __init__(self, model: Model, statistics: Statistics) -> None:
        check_match(model, statistics)
        told = replace(model, inputs=(*model.inputs, "mode"))
        vars(self).update(model=told, statistics=statistics)

    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> Gaussian:
        return Gaussian(*checked_start(self.model, x0, P0))

    def step(self, state: Gaussian, y: ArrayLike, u: Any = None) -> tuple[Gaussian, Estimate]:
        y, u = checked_row(self.model, y, u)
        mode, inputs = u[-1].astype(int), u[:-1] if len(u) > 1 else None
        seen = equations.is_seen(y)
        return _step_in_mode(self.model, self.statistics, mode, state, y, inputs, seen)


def _step_in_mode(
    model: Model,
    statistics: Statistics,
    mode: Any,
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
