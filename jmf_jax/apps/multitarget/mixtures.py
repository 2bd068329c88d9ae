"""Merge the updates that a filter makes of one target under several hypotheses."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jmf_jax._utils.linalg import diagonal, total
from jmf_jax.filters.gaussian import Belief, collapse, merge, safe_log
from jmf_jax.filters.protocol import Estimate
from jmf_jax.model.equations import state_error
from jmf_jax.model.model import Model

NEGLIGIBLE = 1e-30
_ALIKE = 1.0  # A distance. Two Gaussians of one width are then 2.8 deviations apart.
Update = tuple[PyTree, PyTree]  # A filter's state, and its `Estimate`.


def merged(model: Model, weights: Float[Array, "n"], updates: Update) -> Update:
    """Gaussians merge mode by mode. The rest, such as a GRU's state, is the likeliest's."""
    weights += NEGLIGIBLE**0.5 * (np.arange(len(weights)) == 0)
    weights, (states, estimates) = weights / weights.sum(), updates

    def one(part: PyTree) -> PyTree:
        if isinstance(part, Belief):
            return merge(model, safe_log(weights), part)
        return part[weights.argmax()]

    mean, cov = collapse(model, weights, estimates.mean, estimates.cov)
    probs = (
        None if estimates.mode_probs is None else (weights[:, None] * estimates.mode_probs).sum(0)
    )
    state = jax.tree.map(one, states, is_leaf=lambda part: isinstance(part, Belief))
    return state, Estimate(mean, cov, probs, estimates.log_likelihood[0])


def gathered(
    model: Model,
    existence: Float[Array, "n"],
    means: Float[Array, "n state"],
    covs: Float[Array, "n state state"],
    count: int,
) -> Float[Array, "n"]:
    """Existence, moved up to the first `count` hypotheses from later ones that are like them.

    Hypotheses that cannot be told apart share their detections. Left so, one target may be many
    unlikely ones, or eight targets nine fairly likely ones. The expected number stays the same.
    """
    means, variances = jax.lax.stop_gradient((means, diagonal(covs) + NEGLIGIBLE**0.5))
    # Bhattacharyya's distance, from the diagonals. Float32 is enough for it, and faster.
    offsets = state_error(model, means[:count, None], means[None]).astype(jnp.float32)
    ours, theirs = (v.astype(jnp.float32) for v in (variances[:count, None], variances[None]))
    widths = jnp.log((2 + ours / theirs + theirs / ours) / 4)
    distance = total(offsets**2 / (ours + theirs) + widths, 2) / 4
    alike = (distance < _ALIKE) & ~np.tri(count, len(means), dtype=bool)
    room = 1 - existence[:count]
    flows = _at_most(_at_most(alike * room[:, None], existence[None], 0), room[:, None], 1)
    return jnp.maximum(existence - flows.sum(0), 0).at[:count].add(flows.sum(1))


def _at_most(flows: Float[Array, "m n"], most: Array, axis: int) -> Float[Array, "m n"]:
    wanted = flows.sum(axis, keepdims=True)
    return flows * jnp.minimum(most / (wanted + 1e-9), 1)
