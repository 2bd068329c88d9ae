"""Run a tracker of many targets over whole scenes."""

import math
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PyTree

from jmf_jax._utils import limits
from jmf_jax._utils.compiling import tuned_jit
from jmf_jax._utils.errors import DivergenceError, InputError
from jmf_jax._utils.precision import is_double, precision
from jmf_jax._utils.pytree import replace
from jmf_jax.apps.multitarget.jpda import JPDA
from jmf_jax.apps.multitarget.scan_update import JPDAState, Targets
from jmf_jax.apps.multitarget.scans import Scans

if TYPE_CHECKING:
    import pandas as pd
    from tqdm import tqdm

_SCANS_AT_ONCE = 50  # One length, so that all scenes share a compiled program.


def targets(tracker: JPDA, scans: Scans, progress: bool = False) -> "pd.DataFrame":
    """The confirmed targets at each time. Each row uses that time's scans and earlier ones.

    Args:
        tracker: A `JPDA`, made by hand or by `fit("jpda", ...)`.
        scans: From `read_detections`.
        progress: Whether to show a progress bar.

    Returns:
        The columns `trajectory`, `time`, `target` and `existence`, and then the states. No number
        in `target` is used twice in a trajectory.

    Raises:
        InputError: If the scans are of another model or an unknown sensor.

    Warns:
        UserWarning: If the tracker was given `slots`, and they are too few for these scans.
    """
    import pandas as pd
    from tqdm import tqdm

    if not isinstance(tracker, JPDA) or not isinstance(scans, Scans):
        raise InputError("targets takes a JPDA, then the scans from read_detections.")
    frames, overflows, tracker = [], 0, _with_room(tracker, slots_for(scans))
    with tqdm(total=int(scans.lengths.sum()), unit=" scans", disable=not progress) as bar:
        for name, times, scene in zip(scans.names, scans.times, range(len(scans))):
            found = _whole_scene(tracker, scans, scene, bar)
            while found.overflow.any() and tracker.grows and tracker.slots < limits.SLOTS:
                tracker = _with_room(tracker, 2 * tracker.slots)
                bar.total += len(found.mean)
                found = _whole_scene(tracker, scans, scene, bar)
            if not np.isfinite(found.existence).all():
                raise DivergenceError(f"The tracks of {name} are not finite. Check f, h and R.")
            # Of several sensors' scans at one time, the last has seen all.
            times = times[: len(found.mean)]
            scan, slot = np.nonzero(
                found.confirmed & np.append(times[1:] != times[:-1], True)[:, None]
            )
            columns = {
                "trajectory": pd.Series([name] * len(scan), dtype=str),
                "time": times[scan],
                "target": pd.factorize(found.target[scan, slot])[0],
                "existence": found.existence[scan, slot],
                **dict(zip(tracker.model.states, found.mean[scan, slot].T)),
            }
            frames.append(pd.DataFrame(columns).iloc[np.lexsort((columns["target"], scan))])
            overflows += int(found.overflow.sum())
    if overflows:
        warnings.warn(
            f"In {overflows:,} scans there were more targets or new detections than "
            f"{tracker.slots} slots have room for, so some were dropped. "
            "Give the tracker more slots.",
            stacklevel=2,
        )
    table = pd.concat(frames, ignore_index=True)
    table.attrs["angles"] = [name for name in tracker.model.states if name in tracker.model.angles]
    return table


def slots_for(scans: Scans) -> int:
    """A first guess: nearly every detection of the fullest scan could be a target."""
    return min(8 * math.ceil(max(0.75 * scans.counts.max(), 1) / 8), limits.SLOTS)


def _with_room(tracker: JPDA, slots: int) -> JPDA:
    slots = min(max(tracker.slots, slots), limits.SLOTS)
    return replace(tracker, slots=slots) if tracker.grows else tracker


def _whole_scene(tracker: JPDA, scans: Scans, scene: int, bar: "tqdm") -> Targets:
    parts = []
    for part in scanned(tracker, scans, scene):
        parts.append(part._replace(cov=None))  # type: ignore[arg-type]
        bar.update(len(part.mean))
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)


def scanned(tracker: JPDA, scans: Scans, scene: int) -> Iterator[Targets]:
    """One scene's results in NumPy arrays of [scan, ...], some scans at a time."""
    model, length = tracker.model, int(scans.lengths[scene])
    widths = scans.detections.shape[-1], 0 if scans.inputs is None else scans.inputs.shape[-1]
    if widths != (len(model.observations), len(model.inputs)):
        raise InputError("These scans were read for another model. Read them with the tracker's.")
    if len(tracker.sensors) > 1 and not scans.sensors:
        raise InputError(
            f"The tracker has the sensors {', '.join(tracker.sensors)}. Name each row's in a "
            "column `sensor`."
        )
    indices = np.array([tracker.sensor_index(name) for name in scans.sensors] or [0])
    rows = (
        scans.detections[scene],
        None if scans.inputs is None else scans.inputs[scene],
        indices[scans.sensor[scene]],
        None if scans.ages is None else scans.ages[scene],
    )
    double, state = is_double(scans.detections), None
    for first in range(0, length, _SCANS_AT_ONCE):
        at = np.minimum(first + np.arange(_SCANS_AT_ONCE), length - 1)
        with precision(double):
            state = state or _first_state(tracker)
            state, found = _scan(tracker, state, *jax.tree.map(lambda a, at=at: a[at], rows))
        yield jax.tree.map(lambda a, n=length - first: np.asarray(a)[:n], found)


def scan_through(tracker: JPDA, state: JPDAState, *rows: PyTree) -> tuple[JPDAState, PyTree]:
    """`rows` are the detections, the inputs, the sensors and the ages of some scans."""
    return jax.lax.scan(lambda state, scan: tracker.step(state, *scan), state, rows)


_first_state, _scan = tuned_jit(JPDA.init), tuned_jit(scan_through)
