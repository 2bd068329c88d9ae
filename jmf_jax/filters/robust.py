"""What the learned filters know of observation noise beyond its covariance."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmf_jax.core.linalg import diagonal, matvec, outer, sandwich, solve, total
from jmf_jax.core.pytree import AnyArray, pytree, replace
from jmf_jax.filters.gaussian import Prediction, without_missing
from jmf_jax.model.equations import is_seen, reported_deviations
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import Statistics

_SET_ASIDE = 4.0  # An observation counts as set aside once its deviation is doubled.
_LARGEST_SQUARE = 1e12  # Of a standardised innovation. R times it stays within float32.


@pytree
class Tail:
    """Student's t noise, with `dof` degrees of freedom.

    `separateness` is 0 where a row's components go wrong together, as those of a GPS fix do, and
    1 where each does alone, as ranges to several anchors do.
    """

    dof: Float[Array, ""]
    separateness: Float[Array, ""]

    def weigh(
        self,
        prediction: Prediction,
        Q: Array,
        R: Array,
        innovation: Float[Array, "mode obs"],
        seen: Bool[Array, "obs"],
    ) -> tuple[Float[Array, "mode obs"], Float[Array, "mode"]]:
        """The factor (dof + d²) / (dof + k) on each component's variance, and the log likelihoods.

        d² is the squared Mahalanobis distance of k components.
        """
        count = seen.sum(dtype=float)

        def one(P: Array, H: Array, R: Array, innovation: Array) -> tuple[Array, Array]:
            H, R = without_missing(H, R, seen)
            _, inverse, log_det = solve(sandwich(H, P) + R, innovation[:, None])
            pull = matvec(inverse, innovation)
            square = jnp.minimum(jnp.abs(total(innovation * pull, 0)), _LARGEST_SQUARE)
            # Of each component given the others, which finds one bad range among correlated ones.
            own = jnp.minimum(pull**2 / jnp.abs(diagonal(inverse)), square)
            together, alone = (
                (self.dof + square) / (self.dof + count),
                (self.dof + own) / (self.dof + 1),
            )
            factor = jnp.exp(jnp.log(together) + self.separateness * jnp.log(alone / together))
            return factor, -0.5 * (log_det + (self.dof + count) * jnp.log1p(square / self.dof))

        factors, log_likelihoods = jax.vmap(one)(prediction.covs + Q, prediction.H, R, innovation)
        constants = _log_gamma_ratio(self.dof, len(seen)) - np.arange(len(seen) + 1) / 2 * jnp.log(
            np.pi * self.dof
        )
        return factors, log_likelihoods + jnp.where(
            np.arange(len(seen) + 1) == count, constants, 0
        ).sum()


def _log_gamma_ratio(dof: Array, most: int) -> Float[Array, "count"]:
    """log Γ((dof + k) / 2) - log Γ(dof / 2), for k from 0 to `most`."""
    logs = jax.lax.lgamma((dof + np.arange(most + 1)) / 2)
    return logs - logs[0]


def is_set_aside(
    factors: Float[Array, "mode obs"], probs: Float[Array, "mode"]
) -> Bool[Array, "obs"]:
    return total(probs[:, None] / factors, 0) < 1 / _SET_ASIDE


@pytree
class Trust:
    """How far to believe a reported deviation d: it is taken as usual * (d / usual)^exponent.

    A row that reports none, or zero, gets `unreported`.
    """

    usual: Float[AnyArray, "obs"]
    exponent: Float[AnyArray, "obs"]
    unreported: Float[AnyArray, "obs"]

    def log_ratio(self, model: Model, u: Inputs) -> Float[Array, "obs"]:
        """Of this row's deviations to the usual ones."""
        reported = reported_deviations(model, u)
        known = is_seen(reported) & (reported > 0)
        believed = self.exponent * jnp.log(jnp.where(known, reported / self.usual, 1))
        return jnp.where(known, believed, jnp.log(self.unreported / self.usual))


def trusted_noise(
    model: Model, trust: Trust | None, R: Float[Array, "mode obs obs"], u: Inputs
) -> Float[Array, "mode obs obs"]:
    return R if trust is None else R * outer(jnp.exp(trust.log_ratio(model, u)) * trust.usual)[None]


def per_reported(statistics: Statistics, trust: Trust | None) -> Statistics:
    """Turn the R of a row of the usual accuracy into the R of D R D."""
    if trust is None:
        return statistics
    return replace(statistics, R=statistics.R / np.outer(trust.usual, trust.usual)[None])
