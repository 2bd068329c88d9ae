"""One scan of a tracker of many targets.

It is the track-oriented multi-Bernoulli filter of Williams, IEEE TAES 51(3), 2015.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jmf_jax._utils.linalg import diagonal, outer, total
from jmf_jax._utils.pytree import replace
from jmf_jax.apps.multitarget.association import associate
from jmf_jax.apps.multitarget.births import first_predictions
from jmf_jax.filters.capabilities import HasSquareRoot, has_capability
from jmf_jax.filters.gaussian import IMPOSSIBLE, Belief, Prediction, collapse, merge, safe_log
from jmf_jax.filters.outliers import predictive_log_density
from jmf_jax.model.equations import is_seen, step_ratio
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model

CONFIRMED = 0.5  # The existence probability from which a target is reported.
CANDIDATES = 3  # Detections that one target may take in a scan: its likeliest.
_SUREST = 1 - 1e-6  # A detection probability of 1 would make a miss impossible.
_NEGLIGIBLE = 1e-30


class JPDAState(NamedTuple):
    tracks: PyTree  # The filter's state for each hypothesis.
    existence: Float[Array, "hypothesis"]
    target: Int[Array, "hypothesis"]  # -1 until it is first confirmed.
    next_target: Int[Array, ""]
    undetected: Float[Array, ""]  # Targets that are yet to be seen, in births of one usual step.


class Targets(NamedTuple):
    """The likeliest targets after a scan, one in each slot.

    Attributes:
        mean: [slot, state].
        cov: [slot, state, state].
        mode_probs: [slot, mode].
        existence: The probability that the slot holds a real target, [slot].
        target: Its number, which it keeps and no other gets, [slot]. -1 until it is confirmed.
        log_likelihood: Of the scan, without the terms for the expected numbers of false alarms and
            new targets, which need the area's size.
        overflow: Whether a confirmed target or a new detection found no room.
    """

    mean: Float[Array, "slot state"]
    cov: Float[Array, "slot state state"]
    mode_probs: Float[Array, "slot mode"]
    existence: Float[Array, "slot"]
    target: Int[Array, "slot"]
    log_likelihood: Float[Array, ""]
    overflow: Bool[Array, ""]

    @property
    def confirmed(self) -> Bool[Array, "slot"]:
        return (self.existence > CONFIRMED) & (self.target >= 0)


class _Hypotheses(NamedTuple):
    tracks: PyTree
    estimates: tuple[Array, Array, Array]  # The means, covariances and mode probabilities.
    existence: Float[Array, "n"]
    target: Int[Array, "n"]


def scan_update(
    tracker: PyTree,
    state: JPDAState,
    ys: Float[Array, "detection obs"],
    u: Inputs,
    sensor: Int[Array, ""] | int,
) -> tuple[JPDAState, Targets]:
    """`tracker` is a `JPDA`."""
    tracker, state = jax.tree.map(_at_this_precision, (tracker, state))
    filter, model, ratio = plain(tracker.filter), tracker.model, step_ratio(tracker.model, u)
    ys, real = _in_order(ys.astype(float))

    def as_this_sensor(prediction: Prediction) -> Prediction:
        return prediction._replace(R=prediction.R * outer(tracker.noise[sensor])[None, None])

    # 1) Every hypothesis predicts, and is updated with nothing and with its likeliest detections.
    predictions = as_this_sensor(jax.vmap(filter.predict, (0, None))(state.tracks, u))
    survival = tracker.survival**ratio
    existence, undetected = survival * state.existence, survival * state.undetected + ratio
    candidates = _likeliest(model, jax.lax.stop_gradient(predictions), ys, real)
    tried = jnp.pad(ys[candidates], ((0, 0), (1, 0), (0, 0)), constant_values=jnp.nan)
    updated = jax.vmap(jax.vmap(filter.update, (None, 0)))(predictions, tried)

    # 2) Weigh the joint hypotheses. A detection that no target claims is false, or a new target.
    detection = jnp.minimum(tracker.detection[sensor], _SUREST)
    false = tracker.clutter[sensor] + _NEGLIGIBLE
    new = detection * undetected * tracker.birth[sensor]
    log_fits = jnp.where(real[candidates], updated[1].log_likelihood[:, 1:], IMPOSSIBLE)
    found = associate(
        jnp.log1p(-existence * detection),
        safe_log(existence * detection)[:, None] + log_fits,
        candidates,
        jnp.where(real, jnp.log(false + new), 0),
    )
    missed = found.missed * existence * (1 - detection) / (1 - existence * detection)
    weights = jnp.hstack([missed[:, None], found.assigned])

    # 3) Every detection starts a hypothesis. A confirmed target merges its updates. Each update of
    # any other hypothesis goes on by itself, since they disagree on the velocity.
    reach = tracker.reach
    reach = _usual_reach(tracker.clutter[sensor], predictions.R[0, 0]) if reach is None else reach
    born = _hypotheses(
        jax.vmap(filter.update)(as_this_sensor(first_predictions(filter, ys, u, reach)), ys),
        jnp.where(real, found.unclaimed * new / (false + new), 0),
        -1,
    )
    is_known = state.existence > CONFIRMED
    merged = jax.vmap(_merged, (None, 0, 0))(model, weights, updated)
    known = _hypotheses(merged, weights.sum(1) * is_known, state.target)
    apart, shares = jax.tree.map(
        lambda a: a.reshape(weights.size, *a.shape[2:]), (updated, weights * ~is_known[:, None])
    )
    tentative = _hypotheses(apart, shares, state.target.repeat(weights.shape[1]))
    pool = jax.tree.map(lambda *parts: jnp.concatenate(parts), born, known, tentative)

    # 4) Keep the likeliest. Among empty ones the fresh come first, so that no stale covariance
    # overflows.
    ranks = jax.lax.stop_gradient(jnp.where(pool.existence > _NEGLIGIBLE, pool.existence, 0))
    order = jax.lax.top_k(ranks, len(existence) + 1)[1]
    kept = jax.tree.map(lambda a: a[order[:-1]], pool)
    # The states that the sensor depends on are the target's position.
    places = kept.estimates[0][: tracker.slots] * (predictions.H[0] != 0).any((0, 1))[None]
    near = total(jnp.square(places[:, None] - places[None]), 2) < tracker.extent**2
    numbers, next_target = _numbered(kept, near, state.next_target)
    left = undetected * (1 - detection)
    after = JPDAState(kept.tracks, kept.existence, numbers, next_target, left)
    shown = jax.tree.map(lambda a: a[: tracker.slots], (*kept.estimates, kept.existence, numbers))
    first_chance = new / (false + new)
    overflow = (kept.existence[tracker.slots] > CONFIRMED) | (ranks[order[-1]] > 0.9 * first_chance)
    return after, Targets._make((*shown, found.log_total, overflow))


def _likeliest(
    model: Model,
    predictions: Prediction,
    ys: Float[Array, "detection obs"],
    real: Bool[Array, "detection"],
) -> Int[Array, "hypothesis candidate"]:
    def fits(prediction: Prediction) -> Float[Array, "detection"]:
        return jax.vmap(lambda y: predictive_log_density(model, None, prediction, y))(ys)

    ranked = jnp.where(real[None], jax.vmap(fits)(predictions), -jnp.inf)
    return jax.lax.top_k(jax.lax.stop_gradient(ranked), CANDIDATES)[1]


def _numbered(
    kept: _Hypotheses, near: Bool[Array, "slot slot"], next_target: Int[Array, ""]
) -> tuple[Int[Array, "hypothesis"], Int[Array, ""]]:
    """A likely hypothesis gets a number, unless it is `near` a target and so a part of its body."""
    slots = len(near)
    numbers, likely = kept.target[:slots], kept.existence[:slots] > CONFIRMED
    # Several hypotheses may stem from one target. The likeliest keeps its number.
    is_taken = jnp.tril(numbers[:, None] == numbers[None], -1).any(1)
    numbers = jnp.where(is_taken & likely, -1, numbers)
    has_priority = (numbers >= 0)[None] | np.tri(slots, k=-1, dtype=bool)
    is_new = likely & (numbers < 0) & ~(near & has_priority & likely[None]).any(1)
    numbers = jnp.where(is_new, next_target + is_new.cumsum(dtype=jnp.int32) - 1, numbers)
    return kept.target.at[:slots].set(numbers), next_target + is_new.sum(dtype=jnp.int32)


def plain(filter: PyTree) -> PyTree:
    """Without its square-root form, whose factors cannot be merged in a fixed shape."""
    return replace(filter, square_root=False) if has_capability(filter, HasSquareRoot) else filter


def _merged(model: Model, weights: Float[Array, "n"], updates: PyTree) -> PyTree:
    """Gaussians merge mode by mode. The rest, such as a GRU's state, is the likeliest's."""
    weights += _NEGLIGIBLE**0.5 * (np.arange(len(weights)) == 0)
    weights, (states, estimates) = weights / weights.sum(), updates

    def one(part: PyTree) -> PyTree:
        return (
            merge(model, safe_log(weights), part)
            if isinstance(part, Belief)
            else part[weights.argmax()]
        )

    mean, cov = collapse(model, weights, estimates.mean, estimates.cov)
    probs = (
        None if estimates.mode_probs is None else (weights[:, None] * estimates.mode_probs).sum(0)
    )
    state = jax.tree.map(one, states, is_leaf=lambda part: isinstance(part, Belief))
    return state, estimates._replace(mean=mean, cov=cov, mode_probs=probs)


def _hypotheses(
    update: PyTree, existence: Float[Array, "n"], numbers: Int[Array, "n"] | int
) -> _Hypotheses:
    state, (mean, cov, probs, _) = update
    estimate = mean, cov, jnp.ones((len(mean), 1)) if probs is None else probs
    numbers = jnp.full(len(mean), numbers, jnp.int32)
    return _Hypotheses(state, estimate, jnp.minimum(existence, 1), numbers)


def _in_order(
    ys: Float[Array, "detection obs"],
) -> tuple[Float[Array, "detection obs"], Bool[Array, "detection"]]:
    """Sorted, so that the order of a scan's rows decides no tie. Padding gets finite values."""
    seen = is_seen(ys)
    order = jnp.lexsort(jax.lax.stop_gradient(jnp.where(seen, ys, jnp.inf)).T)
    real = seen.any(1)[order]
    filler = jnp.where(real[0], ys[order[0]], 1)
    return jnp.where(real[:, None], ys[order], filler[None]), real


def _usual_reach(clutter: Float[Array, ""], R: Float[Array, "obs obs"]) -> Float[Array, ""]:
    log_spacing = -(jnp.log(clutter + _NEGLIGIBLE) + jnp.log(diagonal(R)).sum() / 2) / len(R)
    return jnp.clip(jnp.exp(jnp.minimum(log_spacing, 10)) / 8, 3, 30)


def _at_this_precision(leaf: ArrayLike) -> Array:
    return jnp.asarray(leaf, float if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else None)
