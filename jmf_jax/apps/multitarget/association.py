"""Which detection came from which target, by loopy belief propagation.

See Williams and Lau, IEEE TAES 50(4), 2014.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_MOST_PASSES, _TOLERANCE, _PASSES_WITH_GRADIENT = 2000, 1e-3, 2
_TRACE = 0.05
Pairs = Float[Array, "target detection"]
_LEAST_LOG_RATIO, _LARGEST_LOG_RATIO = -40.0, 70.0  # Sums of such ratios stay within float32.


class Association(NamedTuple):
    """Marginal probabilities, and the log of the summed weights of all joint hypotheses."""

    missed: Float[Array, "target"]
    assigned: Float[Array, "target detection"]
    unclaimed: Float[Array, "detection"]
    log_total: Float[Array, ""]


def associate(
    log_missed: Float[Array, "target"],
    log_assigned: Float[Array, "target detection"],
    log_unclaimed: Float[Array, "detection"],
) -> Association:
    """A joint hypothesis weighs the product of its targets' terms and of its unclaimed detections'.

    The result is exact if no loop joins targets and detections.
    """
    log_ratios = log_assigned - log_missed[:, None] - log_unclaimed[None]
    # Scaling a target's ratios together keeps the odds between its detections.
    excess = jax.lax.stop_gradient(jnp.maximum(log_ratios.max(1) - _LARGEST_LOG_RATIO, 0))
    ratios = jnp.exp(log_ratios - excess[:, None]) * (log_ratios > _LEAST_LOG_RATIO)

    # Float32 is enough to settle them, and faster.
    offers = _settled_offers(jax.lax.stop_gradient(ratios).astype(jnp.float32)).astype(ratios.dtype)
    for _ in range(_PASSES_WITH_GRADIENT):
        offers = _next_offers(ratios, offers)
    claimed = _claims(ratios, offers)
    by_target, by_detection = 1 + (ratios * offers).sum(1), 1 + claimed.sum(0)
    # Bethe's approximation.
    log_total = jnp.log(by_target).sum() + jnp.log(by_detection).sum()
    log_total += (
        (log_missed + excess).sum() + log_unclaimed.sum() - jnp.log1p(claimed * offers).sum()
    )
    assigned = ratios * offers / by_target[:, None]
    # Among close targets the passes leave a trace of each detection free, which starts a target.
    unclaimed = jnp.clip((1 - assigned.sum(0) - _TRACE) / (1 - _TRACE), 0, 1 / by_detection)
    return Association(1 / by_target, assigned, unclaimed, log_total)


def _claims(ratios: Pairs, offers: Pairs) -> Pairs:
    return ratios / (1 + _others(ratios * offers, 1))


def _next_offers(ratios: Pairs, offers: Pairs) -> Pairs:
    return 1 / (1 + _others(_claims(ratios, offers), 0))


def _settled_offers(ratios: Pairs) -> Pairs:
    """Pass messages until no detection is given away more than once."""

    def is_unsettled(now: tuple[int, Pairs]) -> Array:
        weights = ratios * now[1]
        taken = (weights / (1 + weights.sum(1, keepdims=True))).sum(0)
        return (taken.max() > 1 + _TOLERANCE) & (now[0] < _MOST_PASSES)

    def more(now: tuple[int, Pairs]) -> tuple[int, Pairs]:
        return now[0] + 1, _next_offers(ratios, now[1])

    return jax.lax.while_loop(is_unsettled, more, (0, jnp.ones_like(ratios)))[1]


def _others(terms: Float[Array, "m n"], axis: int) -> Float[Array, "m n"]:
    """For each term, the sum of the rest. Subtracting a dominant term would round them away."""
    whole = terms.sum(axis, keepdims=True)
    dominant = terms > 0.75 * whole
    rest = jnp.where(dominant, 0, terms).sum(axis, keepdims=True)
    return jnp.where(dominant, rest, whole - terms)
