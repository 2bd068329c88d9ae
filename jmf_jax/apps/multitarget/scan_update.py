"""One scan of a tracker of many targets.

It is the multi-Bernoulli filter of Williams, IEEE TAES 51(3), 2015: track-oriented for confirmed
targets, which keeps their identities, and measurement-oriented for the others.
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
from jmf_jax.apps.multitarget.mixtures import NEGLIGIBLE, Update, gathered, merged
from jmf_jax.apps.multitarget.scan import Detection, at_age, average, in_order
from jmf_jax.filters.capabilities import HasSquareRoot, Predicts, has_capability
from jmf_jax.filters.gaussian import IMPOSSIBLE, Prediction, safe_log
from jmf_jax.filters.outliers import predictive_log_density
from jmf_jax.model.equations import is_seen, step_ratio
from jmf_jax.model.mode import Inputs

CONFIRMED = 0.5  # The existence probability from which a target is reported.
UPDATES = 3  # Worked out for each confirmed target, and for each detection.
_SUREST = 1 - 1e-6  # A detection probability of 1 would make a miss impossible.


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
    ages: Float[Array, "detection"] | None,
) -> tuple[JPDAState, Targets]:
    """`tracker` is a `JPDA`, whose module imports this one."""
    tracker, state = jax.tree.map(_at_this_precision, (tracker, state))
    filter, model, ratio = plain(tracker.filter), tracker.model, step_ratio(tracker.model, u)
    scan, real = in_order(ys.astype(float), ages)

    def as_this_sensor(prediction: Prediction) -> Prediction:
        return prediction._replace(R=prediction.R * outer(tracker.noise[sensor])[None, None])

    def update(prediction: Prediction, detection: Detection) -> Update:
        return filter.update(at_age(model, prediction, detection.age, u), detection.y)

    def log_fit(prediction: Prediction, detection: Detection) -> Float[Array, ""]:
        tail = getattr(getattr(filter, "statistics", None), "tail", None)
        then = at_age(model, prediction, detection.age, u)
        return predictive_log_density(model, tail, then, detection.y, is_seen(scan.y).any(0))

    # 1) Every hypothesis predicts. Targets that are yet to be seen are born and die too.
    predictions = as_this_sensor(jax.vmap(filter.predict, (0, None))(state.tracks, u))
    existence, usual = tracker.survival**ratio * state.existence, usual_count(tracker.survival)
    undetected = usual + (state.undetected - usual) * (1 - 1 / usual) ** ratio

    # 2) Weigh the joint hypotheses. A detection that no target claims is false, or a new target.
    detection = jnp.minimum(tracker.detection[sensor], _SUREST)
    false = tracker.clutter[sensor] + NEGLIGIBLE
    new = detection * undetected * tracker.birth[sensor]
    log_fits = jax.vmap(jax.vmap(log_fit, (None, 0)), (0, None))(predictions, scan)
    found = associate(
        jnp.log1p(-existence * detection),
        safe_log(existence * detection)[:, None] + jnp.where(real[None], log_fits, IMPOSSIBLE),
        jnp.where(real, jnp.log(false + new), 0),
    )
    missed = found.missed * existence * (1 - detection) / (1 - existence * detection)

    # 3) Every detection starts a hypothesis, and continues the unconfirmed ones that claim it.
    reach = tracker.reach
    reach = _usual_reach(tracker.clutter[sensor], predictions.R[0, 0]) if reach is None else reach
    first = jax.vmap(update)(as_this_sensor(first_predictions(filter, scan.y, u, reach)), scan)
    born = _hypotheses(first, jnp.where(real, found.unclaimed * new / (false + new), 0), -1)
    nothing = jnp.full(ys.shape[1], jnp.nan)
    unseen = jax.vmap(filter.update, (0, None))(predictions, nothing)
    is_known = (state.existence > CONFIRMED) & (np.arange(len(existence)) < tracker.slots)

    def continued(detection: Detection, claims: Float[Array, "hypothesis"]) -> _Hypotheses:
        """They stay apart, since they may disagree on the velocity."""
        weights, chosen = _heaviest(claims)
        updates = jax.vmap(update, (0, None))(_rows(predictions, chosen), detection)
        weights = weights.at[0].add(claims.at[chosen].set(0).sum())
        return _hypotheses(updates, weights, state.target[chosen])

    def followed(prediction: Prediction, unseen: Update, missed: Array, claims: Array) -> Update:
        """A confirmed target's updates, merged. The last stands for all further detections."""
        weights, chosen = _heaviest(claims)
        further = claims.at[chosen[:-1]].set(0)
        tried = jax.tree.map(
            lambda a, b: a.at[-1].set(b),
            _rows(scan, chosen),
            average(model, scan, further, _rows(scan, chosen[-1])),
        )
        updates = jax.vmap(update, (None, 0))(prediction, tried)
        weights = jnp.hstack([missed, weights[:-1], further.sum()])
        updates = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), unseen, updates)
        return merged(model, weights, updates)

    leading = slice(tracker.slots)
    known = _hypotheses(
        jax.vmap(followed)(*_rows((predictions, unseen, missed, found.assigned), leading)),
        ((missed + found.assigned.sum(1)) * is_known)[leading],
        state.target[leading],
    )
    seen_again = jax.vmap(continued, (0, 1))(scan, found.assigned * ~is_known[:, None])
    pool = jax.tree.map(
        lambda *parts: jnp.concatenate(parts),
        born,
        known,
        jax.tree.map(lambda a: a.reshape(len(real) * UPDATES, *a.shape[2:]), seen_again),
        _hypotheses(unseen, missed * ~is_known, state.target),
    )

    # 4) Keep the likeliest. Among empty ones the fresh come first, so that no stale covariance
    # overflows.
    ranks = jnp.where(pool.existence > NEGLIGIBLE, pool.existence, 0)
    order = _largest(ranks, len(existence) + 1)
    kept = _rows(pool, order[:-1])
    means, covs, _ = kept.estimates
    kept = kept._replace(existence=gathered(model, kept.existence, means, covs, tracker.slots))
    # The states that the sensor depends on are the target's position.
    places = means[leading] * (predictions.H[0] != 0).any((0, 1))[None]
    near = total(jnp.square(places[:, None] - places[None]), 2) < tracker.extent**2
    numbers, next_target = _numbered(kept, near, state.next_target)
    left = undetected * (1 - detection)
    after = JPDAState(kept.tracks, kept.existence, numbers, next_target, left)
    shown = _rows((*kept.estimates, kept.existence, numbers), leading)
    first_chance = new / (false + new)
    overflow = (kept.existence[tracker.slots] > CONFIRMED) | (ranks[order[-1]] > 0.9 * first_chance)
    return after, Targets._make((*shown, found.log_total, overflow))


def usual_count(survival: ArrayLike) -> Float[Array, ""]:
    """The number of targets in the long run, in births of one usual step."""
    return 1 / jnp.clip(1 - jnp.asarray(survival, float), 1e-3, _SUREST)


def _heaviest(weights: Float[Array, "n"]) -> tuple[Float[Array, "update"], Int[Array, "update"]]:
    chosen = _largest(weights, UPDATES)
    return weights[chosen], chosen


def _largest(values: Float[Array, "n"], count: int) -> Int[Array, "count"]:
    """XLA would sort the whole array if it were float64, or if it saw the result being sliced."""
    top = jax.lax.top_k(jax.lax.stop_gradient(values).astype(jnp.float32), count)
    return jax.lax.optimization_barrier(top)[1]


def _rows(tree: PyTree, index: Array | slice) -> PyTree:
    return jax.tree.map(lambda a: a[index], tree)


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


def plain(filter: Predicts) -> Predicts:
    """Without its square-root form, whose factors cannot be merged in a fixed shape."""
    return replace(filter, square_root=False) if has_capability(filter, HasSquareRoot) else filter


def _hypotheses(
    update: Update, existence: Float[Array, "n"], numbers: Int[Array, "n"] | int
) -> _Hypotheses:
    state, (mean, cov, probs, _) = update
    estimate = mean, cov, jnp.ones((len(mean), 1)) if probs is None else probs
    numbers = jnp.full(len(mean), numbers, jnp.int32)
    return _Hypotheses(state, estimate, jnp.minimum(existence, 1), numbers)


def _usual_reach(clutter: Float[Array, ""], R: Float[Array, "obs obs"]) -> Float[Array, ""]:
    log_spacing = -(jnp.log(clutter + NEGLIGIBLE) + jnp.log(diagonal(R)).sum() / 2) / len(R)
    return jnp.clip(jnp.exp(jnp.minimum(log_spacing, 10)) / 8, 3, 30)


def _at_this_precision(leaf: ArrayLike) -> Array:
    return jnp.asarray(leaf, float if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else None)
