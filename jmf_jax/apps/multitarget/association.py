"""Which detection came from which target, by loopy belief propagation.

See Williams and Lau, IEEE TAES 50(4), 2014. Each target considers only a few detections, so a
pass takes time in proportion to the number of targets.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jmf_jax._utils.linalg import total

_PASSES = 12
_LARGEST_LOG_RATIO = 70.0  # Sums of such ratios stay within float32.


class Association(NamedTuple):
    """Marginal probabilities, and the log of the summed weights of all joint hypotheses."""

    missed: Float[Array, "target"]
    assigned: Float[Array, "target candidate"]
    unclaimed: Float[Array, "detection"]
    log_total: Float[Array, ""]


def associate(
    log_missed: Float[Array, "target"],
    log_assigned: Float[Array, "target candidate"],
    candidates: Int[Array, "target candidate"],
    log_unclaimed: Float[Array, "detection"],
) -> Association:
    """A joint hypothesis weighs the product of its targets' terms and of its unclaimed detections'.

    `candidates` index the detections. The result is exact if no loop joins targets and detections.
    """
    log_ratios = log_assigned - log_missed[:, None] - log_unclaimed[candidates]
    # Scaling a target's ratios together keeps the odds between its detections.
    excess = jax.lax.stop_gradient(jnp.maximum(log_ratios.max(1) - _LARGEST_LOG_RATIO, 0))
    ratios, others = jnp.exp(log_ratios - excess[:, None]), 1 - jnp.eye(candidates.shape[1])

    def claims(offers: Array) -> Array:
        return ratios / (1 + total((ratios * offers)[:, None] * others[None], -1))

    def demand(claimed: Array) -> Array:
        return jnp.zeros(len(log_unclaimed)).at[candidates].add(claimed)

    def next_offers(_: int, offers: Array) -> Array:
        # The rivals' claims. Subtracting the largest claim from the sum would round them away.
        claimed = claims(offers)
        is_top = (
            claimed
            >= jnp.zeros(len(log_unclaimed))
            .at[candidates]
            .max(jax.lax.stop_gradient(claimed))[candidates]
        )
        tops, rest = demand(is_top * 1.0)[candidates], demand(claimed * ~is_top)[candidates]
        rivals = jnp.where(
            is_top, rest + (tops - 1) * claimed, demand(claimed)[candidates] - claimed
        )
        return 1 / (1 + rivals)

    offers = jax.lax.fori_loop(0, _PASSES, next_offers, jnp.ones_like(ratios))
    claimed = claims(offers)
    by_target, by_detection = 1 + total(ratios * offers, 1), 1 + demand(claimed)
    # Bethe's approximation.
    log_total = jnp.log(by_target).sum() + jnp.log(by_detection).sum()
    log_total += (
        (log_missed + excess).sum() + log_unclaimed.sum() - jnp.log1p(claimed * offers).sum()
    )
    return Association(
        1 / by_target, ratios * offers / by_target[:, None], 1 / by_detection, log_total
    )
