"""A part of each reading's error that lasts, which a filter carries after the model's states."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jmf_jax._utils.linalg import sandwich
from jmf_jax._utils.pytree import AnyArray, pytree
from jmf_jax.filters.gaussian import Belief, Prediction, mix, predict
from jmf_jax.model.equations import for_each_mode, step_ratio
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, with_hidden_states
from jmf_jax.model.statistics import Statistics


@pytree
class SlowErrors:
    """First-order Gauss-Markov processes, which fade by a factor e in `lasting` usual steps."""

    deviation: Float[AnyArray, "obs"]
    lasting: Float[AnyArray, ""]

    def added_to(self, belief: Belief) -> Belief:
        means = jnp.pad(belief.means, ((0, 0), (0, len(self.deviation))))
        return belief._replace(means=means, covs=_extended(belief.covs, self.deviation**2))

    def predict(
        self, model: Model, statistics: Statistics, belief: Belief, u: Inputs
    ) -> Prediction:
        size = len(model.states)
        own = belief._replace(means=belief.means[:, :size], covs=belief.covs[:, :size, :size])
        plain = predict(model, statistics, own, u)
        mixed = mix(with_hidden_states(model, belief.means), belief, plain.log_transition)
        kept = jnp.full(self.deviation.shape, jnp.exp(-step_ratio(model, u) / self.lasting))
        errors, F = kept[None] * mixed.means[:, size:], _extended(plain.F, kept)
        return plain._replace(
            means=jnp.hstack([plain.means, errors]),
            covs=sandwich(F, mixed.covs),
            F=F,
            Q=_extended(plain.Q, self.deviation**2 * (1 - kept**2)),
            expected=plain.expected + errors,
            H=jnp.concatenate([plain.H, for_each_mode(model, jnp.eye(len(kept)))], -1),
        )


def _extended(matrices: Float[Array, "mode n n"], diagonal: Float[AnyArray, "more"]) -> Array:
    return jax.vmap(block_diag, (0, None))(matrices, jnp.diag(diagonal))
