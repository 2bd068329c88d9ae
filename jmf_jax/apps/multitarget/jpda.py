"""Many targets in clutter: joint probabilistic data association with existence probabilities."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jmf_jax._utils import limits
from jmf_jax._utils.arrays import as_array, as_floats
from jmf_jax._utils.compiling import inside_transformation, tuned_jit
from jmf_jax._utils.errors import InputError, unknown
from jmf_jax._utils.names import fold
from jmf_jax._utils.precision import follows_precision
from jmf_jax._utils.pytree import AnyArray, checked_pytree, is_traced, static
from jmf_jax._utils.stored import stored_as
from jmf_jax.apps.multitarget.scan_update import (
    UPDATES,
    JPDAState,
    Targets,
    plain,
    scan_update,
    usual_count,
)
from jmf_jax.filters.capabilities import Predicts, has_capability
from jmf_jax.filters.gated_imm import GatedIMM
from jmf_jax.filters.protocol import checked_inputs
from jmf_jax.model.model import Model, is_timed

_HYPOTHESES_PER_SLOT = 3  # Most are detections that may turn out to be clutter.
_SLOTS = 32
_BIRTH_SHARE = 0.05  # By default, the targets in the long run over the false alarms in a scan.
_LEAST_DENSITY = 1e-20  # Of births, where there is no clutter.
PROBABILITIES = ("detection", "survival")

PerSensor = float | ArrayLike | Mapping[str, ArrayLike]


@stored_as(
    "JPDA", "model filter detection clutter slots birth noise survival reach extent sensors grows"
)
@checked_pytree
class JPDA:
    """Tracks many targets through scans of unlabelled detections, misses and false alarms.

    `detection`, `clutter`, `birth` and `noise` may each be a dict by the name of the sensor.

    Args:
        filter: For one target: any with `predict` and `update`, such as an `IMM`.
        detection: The probability that a scan detects a target.
        clutter: False alarms in a scan, per unit volume of the observations.
        slots: The most targets at once. Twice as many unconfirmed ones are kept beside them.
            By default `step` has 32, and `targets` as many as the scenes need.
        birth: New targets in a usual step, per unit volume. By default the clutter times
            (1 - survival) / 20.
        noise: A factor on the standard deviations of the filter's R.
        survival: The probability that a target lasts another usual step.
        reach: How far a new target may move in a usual step, as a standard deviation, in those of
            the noise. By default an eighth of the way between false alarms, from 3 to 30.
        extent: The size of a body that gives several detections a scan, in the units of its
            position. No new target is confirmed so near to another.

    Raises:
        InputError: If the filter has no `predict`, or a number is out of range.
    """

    filter: Predicts
    detection: Float[Array, "sensor"]
    clutter: Float[Array, "sensor"]
    slots: int = static()
    birth: Float[Array, "sensor"]
    noise: Float[Array, "sensor obs"]
    survival: Float[Array, ""]
    reach: Float[Array, ""] | None
    extent: Float[Array, ""]
    sensors: tuple[str, ...] = dataclasses.field(init=False, metadata={"pytree_node": False})
    grows: bool = dataclasses.field(init=False, metadata={"pytree_node": False})
    model: Model = dataclasses.field(init=False)

    def __init__(
        self,
        filter: Predicts,
        detection: PerSensor = 0.9,
        clutter: PerSensor = 0.0,
        slots: int | None = None,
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
        if has_capability(filter, GatedIMM) and filter.slow is not None:
            raise InputError("JPDA takes no filter with slow errors. Fit it with a horizon.")
        grows, slots = slots is None, _SLOTS if slots is None else slots
        if not isinstance(slots, int | np.integer) or slots < 1:
            raise InputError(f"slots must be a positive whole number, not {slots!r}.")
        limits.check("slots", slots, limits.SLOTS, "Split the area into parts.")
        given = {"detection": detection, "clutter": clutter, "noise": noise, "birth": birth}
        sensors = next((tuple(v) for v in given.values() if isinstance(v, Mapping)), ())
        size = len(filter.model.observations)
        fields = {
            name: _per_sensor(name, value, sensors, (size,) if name == "noise" else ())
            for name, value in given.items()
            if value is not None
        }
        common = {"survival": survival, "extent": extent, "reach": reach}
        fields |= {name: as_floats(name, v) for name, v in common.items() if v is not None}
        for name, values in fields.items():
            _check_range(name, values)
        births = _BIRTH_SHARE * fields["clutter"] / usual_count(fields["survival"])
        fields.setdefault("birth", births + _LEAST_DENSITY)
        vars(self).update(
            {"reach": None, **fields},
            filter=filter,
            model=filter.model,
            slots=int(slots),
            sensors=sensors,
            grows=grows,
        )

    @follows_precision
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
        xs = jnp.concatenate([jnp.asarray(known, float), jnp.ones((count - len(known), size))])
        tracks = jax.vmap(plain(self.filter).init, (0, None))(xs, P0)
        # A scene begins with as many targets as there usually are.
        usual = usual_count(self.survival)
        numbers = jnp.where(np.arange(count) < len(known), np.arange(count, dtype=np.int32), -1)
        return JPDAState(
            tracks, (numbers >= 0).astype(float), numbers, jnp.int32(len(known)), usual
        )

    @follows_precision
    def step(
        self,
        state: JPDAState,
        detections: ArrayLike,
        u: ArrayLike | None = None,
        sensor: int | str | Array = 0,
        ages: ArrayLike | None = None,
    ) -> tuple[JPDAState, Targets]:
        """Predict every target, then correct them with a scan.

        Args:
            state: From `init` or the last `step`.
            detections: [detection, obs], in any order. A row of NaN is padding.
            u: The scan's inputs, [input]. For a model file, the seconds since the last scan.
            sensor: The name or the index of the one that made the scan.
            ages: How many seconds before the scan's time each detection was made, [detection].

        Returns:
            The new state, and the `Targets`.

        Raises:
            InputError: If a shape is wrong, or the sensor is unknown.
        """
        size = len(self.model.observations)
        ys = as_array("detections", detections, self.model.observations)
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
        if ages is not None:
            ages = as_array("ages", ages)
            if ages.shape != (len(ys),) or not is_timed(self.model):
                raise InputError(
                    "ages needs one for each detection, and a model with the input dt."
                )
        # Padding to a power of two lets scans of any size share a few compiled programs.
        traced = inside_transformation()
        count = max(len(ys), UPDATES) if traced else max(1 << len(ys).bit_length(), 16)
        ys, ages = jax.tree.map(
            lambda a: _padded(a if traced else np.asarray(a), count), (ys, ages)
        )
        update = scan_update if traced else _compiled_step
        return update(self, state, ys, checked_inputs(self.model, u), index, ages)

    def sensor_index(self, sensor: int | np.integer | str) -> int:
        """With no named sensors, all are alike."""
        if not self.sensors:
            return 0
        # The exact spelling wins, as two names may differ only in case.
        names = [*self.sensors, *map(fold, self.sensors)]
        for known in (sensor, fold(sensor)) if isinstance(sensor, str) else ():
            if known in names:
                return names.index(known) % len(self.sensors)
        if not isinstance(sensor, str) and 0 <= sensor < len(self.sensors):
            return int(sensor)
        raise unknown("sensor", sensor, self.sensors)


_compiled_step = tuned_jit(scan_update)


def _padded(rows: AnyArray, count: int) -> AnyArray:
    widths = [(0, count - len(rows)), (0, 0)][: rows.ndim]
    return (jnp if is_traced(rows) else np).pad(rows * 1.0, widths, constant_values=np.nan)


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
    low, high = np.min(np.asarray(values)), np.max(np.asarray(values))
    is_probability = name in PROBABILITIES
    if (
        low < 0
        or (low == 0 and name not in ("clutter", "birth", "extent"))
        or (is_probability and high > 1)
    ):
        wanted = "above 0 and at most 1" if is_probability else "positive"
        raise InputError(f"{name} must be {wanted}, not {low if low <= 0 else high:g}.")


def check_one_target(filter: object, verb: str) -> None:
    if isinstance(filter, JPDA):
        raise InputError(
            f"A tracker of many targets cannot be {verb} as a filter of one is. Use "
            "targets(tracker, scans), or its own init and step for a scan at a time."
        )
