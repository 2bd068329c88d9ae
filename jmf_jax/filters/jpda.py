"""Many targets in clutter: joint probabilistic data association with existence probabilities.

It is the track-oriented multi-Bernoulli filter of Williams, IEEE TAES 51(3), 2015.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jmf_jax.core import limits
from jmf_jax.core.arrays import as_array, as_floats, wrap
from jmf_jax.core.compiling import inside_transformation, tuned_jit
from jmf_jax.core.errors import InputError, unknown
from jmf_jax.core.linalg import diagonal, outer, total
from jmf_jax.core.precision import is_far_out, keep_precision, precision_for
from jmf_jax.core.pytree import checked_pytree, is_traced, replace, static
from jmf_jax.filters.association import associate
from jmf_jax.filters.births import first_predictions
from jmf_jax.filters.capabilities import HasSquareRoot, TracksMany, has_capability
from jmf_jax.filters.gaussian import IMPOSSIBLE, Belief, collapse, merge, safe_log
from jmf_jax.filters.outliers import predictive_log_density
from jmf_jax.filters.protocol import checked_inputs
from jmf_jax.model.equations import is_seen, step_ratio
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, observation_angles

CONFIRMED = 0.5  # The existence probability from which a target is reported.
_HYPOTHESES_PER_SLOT = 3  # Most are detections that may turn out to be clutter.
_CANDIDATES = 3  # Detections that one target may take in a scan: its likeliest.
_BIRTH_SHARE = 0.005  # Of the clutter, by default.
_LEAST_DENSITY = 1e-20  # Of births, where there is no clutter.
_SUREST = 1 - 1e-6  # A detection probability of 1 would make a miss impossible.
_NEGLIGIBLE = 1e-30

PerSensor = float | ArrayLike | Mapping[str, ArrayLike]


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
        log_likelihood: Of the scan, less the expected number of detections of new things.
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
        return self.existence > CONFIRMED


@checked_pytree
class JPDA(TracksMany):
    """Tracks many targets through scans of unlabelled detections, misses and false alarms.

    `detection`, `clutter`, `birth` and `noise` may each be a dict by the name of the sensor.

    Args:
        filter: For one target: any with `predict` and `update`, such as an `IMM`.
        detection: The probability that a scan detects a target.
        clutter: False alarms in a scan, per unit volume of the observations.
        slots: The most targets at once. Twice as many unconfirmed ones are kept beside them.
        birth: New targets in a usual step, per unit volume. By default 0.5% of the clutter.
        noise: A factor on the standard deviations of the filter's R.
        survival: The probability that a target lasts another usual step.
        reach: How far a new target may move in a usual step, as a standard deviation, in those of
            the noise. By default an eighth of the way between false alarms, from 3 to 30.
        extent: No target starts within so many deviations of the filter's R from a confirmed one.
            It is for bodies that are large enough to give several detections a scan.

    Raises:
        InputError: If the filter has no `predict`, or a number is out of range.
    """

    filter: PyTree
    detection: Float[Array, "sensor"]
    clutter: Float[Array, "sensor"]
    slots: int = static()
    birth: Float[Array, "sensor"]
    noise: Float[Array, "sensor obs"]
    survival: Float[Array, ""]
    reach: Float[Array, ""] | None
    extent: Float[Array, ""]
    sensors: tuple[str, ...] = dataclasses.field(init=False, metadata={"pytree_node": False})
    model: Model = dataclasses.field(init=False)

    def __init__(
        self,
        filter: PyTree,
        detection: PerSensor = 0.9,
        clutter: PerSensor = 0.0,
        slots: int = 32,
        *,
        birth: PerSensor | None = None,
        noise: PerSensor = 1.0,
        survival: ArrayLike = 0.99,
        reach: ArrayLike | None = None,
        extent: ArrayLike = 0.0,
    ) -> None:
        if (
            not all(hasattr(filter, part) for part in ("model", "init", "predict", "update"))
            or not filter.model.states
        ):
            raise InputError(
                "JPDA wraps a filter with a state, predict and update, such as an IMM."
            )
        if not isinstance(slots, int | np.integer) or slots < 1:
            raise InputError(f"slots must be a positive whole number, not {slots!r}.")
        limits.check("slots", slots, limits.SLOTS, "Split the area into parts.")
        given = {"detection": detection, "clutter": clutter, "noise": noise, "birth": birth}
        sensors = next((tuple(v) for v in given.values() if isinstance(v, Mapping)), ())
        size = len(filter.model.observations)
        fields = {
            name: _per_sensor(name, value, sensors, (size,) * (name == "noise"))
            for name, value in given.items()
            if value is not None
        }
        fields.setdefault("birth", _BIRTH_SHARE * fields["clutter"] + _LEAST_DENSITY)
        fields |= {
            "survival": as_floats("survival", survival),
            "extent": as_floats("extent", extent),
        }
        fields |= {} if reach is None else {"reach": as_floats("reach", reach)}
        for name, values in fields.items():
            _check_range(name, values)
        vars(self).update(
            {"reach": None, **fields},
            filter=filter,
            model=filter.model,
            slots=int(slots),
            sensors=sensors,
        )

    def init(self, x0: ArrayLike | None = None, P0: ArrayLike | None = None) -> JPDAState:
        """Begin a scene.

        Args:
            x0: The states of targets that are known to be there, [target, state] or [state].
            P0: Their covariance, as for a filter.

        Returns:
            The tracker's state, a pytree to pass to `step`.
        """
        size, count = len(self.model.states), _HYPOTHESES_PER_SLOT * self.slots
        known = np.zeros((0, size)) if x0 is None else as_array("x0", x0, self.model.states)
        known = known[None] if known.ndim == 1 else known
        if known.shape[1:] != (size,) or len(known) > self.slots:
            raise InputError(
                f"x0 must have shape [up to {self.slots} slots, {size}], not {known.shape}."
            )
        with precision_for(double=is_far_out(known)):
            xs = jnp.concatenate([jnp.asarray(known, float), jnp.ones((count - len(known), size))])
            tracks = jax.vmap(_plain(self.filter).init, (0, None))(xs, P0)
            # A scene begins with as many targets as there usually are.
            usual = 1 / jnp.maximum(1 - jnp.asarray(self.survival, float), 1e-3)
            numbers = jnp.where(np.arange(count) < len(known), np.arange(count, dtype=np.int32), -1)
            state = JPDAState(
                tracks, (numbers >= 0).astype(float), numbers, jnp.int32(len(known)), usual
            )
        return state if inside_transformation() else keep_precision(state)

    def step(
        self,
        state: JPDAState,
        detections: ArrayLike,
        u: ArrayLike | None = None,
        sensor: int | str | Array = 0,
    ) -> tuple[JPDAState, Targets]:
        """Predict every target, then correct them with a scan.

        Args:
            state: From `init` or the last `step`.
            detections: [detection, obs], in any order. A row of NaN is padding.
            u: The scan's inputs, [input]. For a model file, the seconds since the last scan.
            sensor: The name or the index of the one that made the scan.

        Returns:
            The new state, and the `Targets`.

        Raises:
            InputError: If a shape is wrong, or the sensor is unknown.
        """
        size, ys = (
            len(self.model.observations),
            as_array("detections", detections, self.model.observations),
        )
        ys = (
            ys.reshape(-1, size)
            if not ys.size or ys.shape == (size,) or size == ys.ndim == 1
            else ys
        )
        if ys.shape[1:] != (size,):
            raise InputError(f"detections must have shape [count, {size}], not {ys.shape}.")
        limits.check(
            "the number of detections in a scan",
            len(ys),
            limits.DETECTIONS,
            "Split the area into parts.",
        )
        index = self.sensor_index(sensor) if isinstance(sensor, int | np.integer | str) else sensor
        if inside_transformation():
            return _step(
                self,
                state,
                _padded(ys, max(len(ys), _CANDIDATES)),
                checked_inputs(self.model, u),
                index,
            )
        # Padding to a power of two lets scans of any size share a few compiled programs.
        ys = _padded(np.asarray(ys), max(1 << len(ys).bit_length(), 16))
        with precision_for(double=is_far_out(ys) or state.existence.dtype == np.float64):
            found = _compiled_step(self, state, ys, checked_inputs(self.model, u), index)
        return keep_precision(found)

    def sensor_index(self, sensor: int | np.integer | str) -> int:
        """With no named sensors, all are alike."""
        if not self.sensors:
            return 0
        if sensor not in (*self.sensors, *range(len(self.sensors))):
            raise unknown("sensor", sensor, self.sensors)
        return self.sensors.index(sensor) if isinstance(sensor, str) else int(sensor)


def _step(
    tracker: JPDA,
    state: JPDAState,
    ys: Float[Array, "detection obs"],
    u: Inputs,
    sensor: Int[Array, ""] | int,
) -> tuple[JPDAState, Targets]:
    tracker, state = jax.tree.map(_at_this_precision, (tracker, state))
    filter, model, ratio = _plain(tracker.filter), tracker.model, step_ratio(tracker.model, u)
    detection, clutter = jnp.minimum(tracker.detection[sensor], _SUREST), tracker.clutter[sensor]
    ys, real = _in_order(ys.astype(float))

    def as_this_sensor(prediction: PyTree) -> PyTree:
        return prediction._replace(R=prediction.R * outer(tracker.noise[sensor])[None, None])

    # 1) Every hypothesis predicts, and is updated with nothing and with its likeliest detections.
    predictions = as_this_sensor(usual := jax.vmap(filter.predict, (0, None))(state.tracks, u))
    fits = jax.vmap(
        jax.vmap(lambda p, y: predictive_log_density(model, None, p, y), (None, 0)), (0, None)
    )
    ranked = jnp.where(real[None], fits(jax.lax.stop_gradient(predictions), ys), -jnp.inf)
    candidates = jax.lax.top_k(jax.lax.stop_gradient(ranked), _CANDIDATES)[1]
    tried = jnp.pad(ys[candidates], ((0, 0), (1, 0), (0, 0)), constant_values=jnp.nan)
    updated = jax.vmap(jax.vmap(filter.update, (None, 0)))(predictions, tried)

    # 2) Weigh the joint hypotheses. A detection that no target claims is clutter, or a new target.
    survival = tracker.survival**ratio
    existence, undetected = survival * state.existence, survival * state.undetected + ratio
    new = detection * undetected * tracker.birth[sensor]
    log_fits = jnp.where(real[candidates], updated[1].log_likelihood[:, 1:], IMPOSSIBLE)
    found = associate(
        jnp.log1p(-existence * detection),
        safe_log(existence * detection)[:, None] + log_fits,
        candidates,
        jnp.where(real, jnp.log(clutter + new + _NEGLIGIBLE), 0),
    )

    # 3) A confirmed target merges its updates. Each update of any other hypothesis goes on by
    # itself, since they disagree on the velocity. Every detection also starts a hypothesis.
    missed = found.missed * existence * (1 - detection) / (1 - existence * detection)
    weights, is_known = jnp.hstack([missed[:, None], found.assigned]), state.existence > CONFIRMED
    reach = _usual_reach(clutter, predictions.R[0, 0]) if tracker.reach is None else tracker.reach
    born = jax.vmap(filter.update)(as_this_sensor(first_predictions(filter, ys, u, reach)), ys)
    first_chance = new / (clutter + new + _NEGLIGIBLE)
    groups = (
        (
            born,
            jnp.where(
                real & ~_on_a_target(tracker, usual, is_known, ys),
                found.unclaimed * first_chance,
                0,
            ),
            -1,
        ),
        (
            jax.vmap(_merged, (None, 0, 0))(model, weights, updated),
            weights.sum(1) * is_known,
            state.target,
        ),
        (
            jax.tree.map(lambda a: a.reshape(weights.size, *a.shape[2:]), updated),
            (weights * ~is_known[:, None]).ravel(),
            state.target.repeat(weights.shape[1]),
        ),
    )
    pool = jax.tree.map(lambda *parts: jnp.concatenate(parts), *(_hypotheses(*g) for g in groups))

    # 4) Keep the likeliest, and number those that are newly confirmed. Among empty ones the fresh
    # come first, so that no stale covariance overflows.
    ranks = jax.lax.stop_gradient(jnp.where(pool[2] > _NEGLIGIBLE, pool[2], 0))
    kept = jax.lax.top_k(ranks, len(existence) + 1)[1]
    tracks, estimates, existence, numbers = jax.tree.map(lambda a: a[kept[:-1]], pool)
    # Several hypotheses may stem from one target. The likeliest keeps its number.
    leading = numbers[: tracker.slots]
    is_taken = jnp.pad(
        jnp.tril(leading[:, None] == leading[None], -1).any(1), (0, len(numbers) - tracker.slots)
    )
    is_new = ((numbers < 0) | is_taken) & (existence > CONFIRMED)
    numbers = jnp.where(is_new, state.next_target + is_new.cumsum(dtype=jnp.int32) - 1, numbers)
    next_target = state.next_target + is_new.sum(dtype=jnp.int32)
    after = JPDAState(tracks, existence, numbers, next_target, undetected * (1 - detection))
    shown = jax.tree.map(lambda a: a[: tracker.slots], (*estimates, existence, numbers))
    overflow = (existence[tracker.slots] > CONFIRMED) | (ranks[kept[-1]] > 0.9 * first_chance)
    return after, Targets._make((*shown, found.log_total, overflow))


_compiled_step = tuned_jit(_step)


def _on_a_target(
    tracker: JPDA,
    predictions: PyTree,
    is_known: Bool[Array, "hypothesis"],
    ys: Float[Array, "detection obs"],
) -> Bool[Array, "detection"]:
    expected, R = (a[: tracker.slots, :1] for a in (predictions.expected, predictions.R))
    offsets = wrap(ys[None] - expected, observation_angles(tracker.model).min(0))
    inside = total(offsets**2 / diagonal(R), 2) < tracker.extent**2
    return (inside & is_known[: tracker.slots, None]).any(0)


def _plain(filter: PyTree) -> PyTree:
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


def _hypotheses(update: PyTree, existence: Float[Array, "n"], numbers: Array | int) -> PyTree:
    state, (mean, cov, probs, _) = update
    estimate = mean, cov, jnp.ones((len(mean), 1)) if probs is None else probs
    return state, estimate, jnp.minimum(existence, 1), jnp.full(len(mean), numbers, jnp.int32)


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


def _padded(ys: PyTree, count: int) -> PyTree:
    return (jnp if is_traced(ys) else np).pad(
        ys, ((0, count - len(ys)), (0, 0)), constant_values=np.nan
    )


def _per_sensor(
    name: str, given: PerSensor, sensors: tuple[str, ...], shape: tuple[int, ...]
) -> Array:
    if isinstance(given, Mapping) and set(given) != set(sensors):
        raise InputError(f"{name} must name the sensors {', '.join(sensors)}, as the others do.")
    each = (
        [given[s] for s in sensors]
        if isinstance(given, Mapping)
        else [given] * max(len(sensors), 1)
    )
    values = [as_floats(name, value) for value in each]
    if any(value.shape not in ((), shape) for value in values):
        raise InputError(f'{name} must be a number, or one for each sensor as in {{"radar": 0.9}}.')
    return jnp.stack([jnp.broadcast_to(value, shape) for value in values])


def _check_range(name: str, values: Array) -> None:
    if is_traced(values):
        return
    low, high, is_probability = (
        np.min(np.asarray(values)),
        np.max(np.asarray(values)),
        name in ("detection", "survival"),
    )
    if (
        low < 0
        or (low == 0 and name not in ("clutter", "birth", "extent"))
        or (is_probability and high > 1)
    ):
        wanted = "above 0 and at most 1" if is_probability else "positive"
        raise InputError(f"{name} must be {wanted}, not {low if low <= 0 else high:g}.")
