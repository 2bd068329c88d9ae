"""True targets at the times of the scans."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jmf_jax._utils.errors import InputError
from jmf_jax.apps.multitarget.scans import Scans
from jmf_jax.apps.multitarget.tracks import (
    as_frame,
    check_same_scenes,
    in_scenes,
    interpolated,
    scan_times,
    scenes_of,
    tidy,
)
from jmf_jax.model.equations import state_error
from jmf_jax.model.model import Model

if TYPE_CHECKING:
    import pandas as pd

Truth = Float[np.ndarray, "scene scan target state"]  # NaN where a target or a state is absent.


def at_scans(model: Model, scans: Scans, truth: "pd.DataFrame") -> "pd.DataFrame":
    """Each target, interpolated to the scans in its lifetime. `scene` and `scan` index those."""
    import pandas as pd

    truth, times = as_frame(truth), scan_times(scans)
    if not (states := [name for name in model.states if name in truth]):
        raise InputError(f"The truth needs some of the columns {', '.join(model.states)}.")
    scenes = scenes_of(in_scenes(tidy("the truth", truth, states, scans), times))
    check_same_scenes(scenes, times)
    parts = [
        interpolated(scenes[name], times[name], states, np.isin(states, model.angles)).assign(
            scene=scene, trajectory=name
        )
        for scene, name in enumerate(times)
        if name in scenes
    ]
    if not sum(map(len, parts)):
        raise InputError(
            "The truth shares no trajectory and time with the detections. Check both columns."
        )
    table = pd.concat(parts, ignore_index=True)
    return table.assign(time=scans.times[table["scene"], table["scan"]])


def as_array(model: Model, scans: Scans, truth: "pd.DataFrame") -> Truth:
    """`truth` is from `at_scans`."""
    place = truth.groupby(["scene", "scan"]).cumcount().to_numpy()
    array = np.full((*scans.sensor.shape, place.max() + 1, len(model.states)), np.nan)
    array[truth["scene"], truth["scan"], place] = truth.reindex(columns=list(model.states))
    return array


def usual_miss(model: Model, truth: Truth, estimates: Truth) -> float:
    """The median distance from a true target to the nearest of the `estimates`."""
    offsets = state_error(model, truth[:, :, :, None], estimates[:, :, None])
    squares = np.where(np.isnan(offsets).all(-1), np.inf, np.nansum(offsets**2, -1)).min(-1)
    return (
        float(np.sqrt(np.median(squares[np.isfinite(squares)])))
        if np.isfinite(squares).any()
        else np.nan
    )
