"""The particle filter that samples only the modes, and keeps a Kalman filter in each particle."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jmf_jax._utils.precision import follows_precision
from jmf_jax._utils.pytree import checked_pytree
from jmf_jax.filters.gaussian import (
    Belief,
    collapse,
    fuse,
    initial_belief,
    normalise,
    predict,
    safe_log,
)
from jmf_jax.filters.outliers import robust_update
from jmf_jax.filters.particle import ParticleFilter, systematic_resample
from jmf_jax.filters.protocol import Estimate, checked_row, checked_start
from jmf_jax.model.equations import for_each_mode, is_seen


class Histories(NamedTuple):
    means: Float[Array, "particle state"]
    covs: Float[Array, "particle state state"]
    log_probs: Float[Array, "particle mode"]  # Of the last mode: certain after the first step.
    key: PRNGKeyArray


@checked_pytree
class RaoBlackwellisedFilter(ParticleFilter):
    """Every particle is extended by every mode, and the extensions are resampled.

    See Doucet, Gordon and Krishnamurthy, IEEE TSP 49(3), 2001.
    """

    @follows_precision
    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> PyTree:
        first = initial_belief(self.model, self.statistics, *checked_start(self.model, x0, P0))
        parts = first.means[0], first.covs[0], first.log_probs
        means, covs, log_probs = (jnp.repeat(a[None], self.particles, 0) for a in parts)
        return Histories(means, covs, log_probs, jax.random.key(self.seed))

    @follows_precision
    def step(
        self, state: PyTree, y: ArrayLike, u: ArrayLike | None = None
    ) -> tuple[PyTree, Estimate]:
        model, modes = self.model, len(self.model.modes)
        y, u = checked_row(model, y, u)

        def extend(mean: Array, cov: Array, log_probs: Array) -> tuple[Belief, Array | None]:
            before = Belief(for_each_mode(model, mean), for_each_mode(model, cov), log_probs)
            prediction = predict(model, self.statistics, before, u, mixing=fuse)
            belief, estimate, _ = robust_update(
                model, self.statistics.tail, prediction, y, is_seen(y)
            )
            return belief, estimate.log_likelihood

        extended, evidence = jax.vmap(extend)(*state[:3])
        means, covs = (a.reshape(-1, *a.shape[2:]) for a in extended[:2])
        log_weights, log_total = normalise(
            (extended.log_probs + cast(Array, evidence)[:, None]).ravel()
        )
        weights, (key, draw) = jnp.exp(log_weights), jax.random.split(state.key)
        probs = weights.reshape(-1, modes).sum(0)
        log_likelihood = log_total - jnp.log(self.particles)
        # Ordered by mode, so that the even spacing of the draws is spread over the modes' shares.
        by_mode = np.arange(len(weights)).reshape(-1, modes).T.ravel()
        kept = jnp.asarray(by_mode)[systematic_resample(draw, weights[by_mode], self.particles)]
        state = Histories(
            means[kept], covs[kept], safe_log(jax.nn.one_hot(kept % modes, modes)), key
        )
        return state, Estimate(*collapse(model, weights, means, covs), probs, log_likelihood)
