"""The IMM and the Kalman filter in factored form, for a start too vague for plain covariances."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jmf_jax.core.factors import Factor, conditioned, factorise
from jmf_jax.core.linalg import matmul
from jmf_jax.core.pytree import is_traced
from jmf_jax.filters.gaussian import (
    Belief,
    Trace,
    collapse,
    initial_belief,
    log_density,
    mix,
    normalise,
    safe_log,
    step_transition,
    without_missing,
)
from jmf_jax.filters.protocol import Estimate, checked_start
from jmf_jax.filters.unscented import classical_predict
from jmf_jax.model.equations import for_each_mode, innovations, state_error
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import Statistics

# Of a start's variance to the finest observation's. Float32 then still has four digits to spare.
_VAGUE = 1e3


class FactoredBelief(NamedTuple):
    belief: Belief
    factors: Factor


class Modest(NamedTuple):
    """A P0 that was seen not to be vague, before it was traced."""

    P0: Float[Array, "*batch state state"]


def is_vague(statistics: Statistics, P0: PyTree) -> bool:
    """What cannot be looked at may be."""
    if P0 is None or isinstance(P0, Modest):
        return False
    if is_traced(P0, statistics):
        return True
    noise = np.einsum("mii->mi", np.asarray(statistics.R))
    return bool(np.max(np.asarray(P0)) > _VAGUE * noise.min())


def first_belief(
    model: Model, statistics: Statistics, x0: ArrayLike, P0: PyTree
) -> Belief | FactoredBelief:
    x0, cov = checked_start(model, x0, P0.P0 if isinstance(P0, Modest) else P0)
    belief = initial_belief(model, statistics, x0, cov)
    if not is_vague(statistics, P0):
        return belief
    return FactoredBelief(belief, jax.tree.map(lambda a: for_each_mode(model, a), factorise(cov)))


def factored_step(
    model: Model,
    statistics: Statistics,
    state: FactoredBelief,
    y: Float[Array, "obs"],
    u: Inputs,
    seen: Bool[Array, "obs"],
    unscented: bool,
) -> tuple[FactoredBelief, Estimate, Trace]:
    (belief, (columns, weights)), modes = state, len(model.modes)
    log_transition = step_transition(model, safe_log(statistics.transition), u)
    mixed = mix(model, belief, log_transition)
    prediction, Q, R = classical_predict(model, statistics, mixed, u, unscented)
    shares = jnp.exp(normalise(belief.log_probs[:, None] + log_transition)[0]).T

    def update(
        share: Array, centre: Array, F: Array, Q: Array, H: Array, R: Array, innovation: Array
    ) -> tuple[Factor, Array, Array]:
        """Mixing, like adding Q, only sets more columns side by side."""
        spread, noise = state_error(model, belief.means, centre[None]).T, factorise(Q)
        earlier = [*columns, *([spread] if modes > 1 else [])]
        sizes = [*(share[:, None] * weights), *([share] if modes > 1 else []), noise.weights]
        prior = Factor(
            jnp.hstack([matmul(F, jnp.hstack(earlier)), noise.columns]), jnp.concatenate(sizes)
        )
        posterior, shift, white, variances = conditioned(
            prior, *without_missing(H, R, seen), innovation[:, None]
        )
        nis, log_det = (white[:, 0] ** 2 / variances).sum(), jnp.log(variances).sum()
        return posterior, shift[:, 0], log_density(nis, log_det, seen)

    innovation = innovations(model, y, prediction.expected)
    factors, shifts, log_likelihoods = jax.vmap(update)(
        shares, mixed.means, prediction.F, Q, prediction.H, R, innovation
    )
    log_probs, log_likelihood = normalise(prediction.log_probs + log_likelihoods)
    belief, probs = Belief(prediction.means + shifts, factors.cov, log_probs), jnp.exp(log_probs)
    estimate = Estimate(*collapse(model, probs, belief.means, belief.covs), probs, log_likelihood)
    trace = Trace(belief, prediction.means, prediction.F, Q, log_transition, None, factors)
    return FactoredBelief(belief, factors), estimate, trace
