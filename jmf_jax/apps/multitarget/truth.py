"""True targets at the times of the scans."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jmf_jax._utils.errors import InputError
from jmf_jax.apps.multitarget.gospa import as_frame, instants
from jmf_jax.apps.multitarget.scans import Scans
from jmf_jax.model.model import Model

if TYPE_CHECKING:
    import pandas as pd

Truth = Float[np.ndarray, "scene scan target state"]  # NaN where a target or a state is absent.


def at_scans(model: Model, scans: Scans, truth: "pd.DataFrame") -> "pd.DataFrame":
    """Each target, interpolated to the scans in its lifetime. `scene` and `scan` index those."""
    import pandas as pd

    truth = as_frame(truth)
    states = [name for name in model.states if name in truth]
    if not states or "target" not in truth:
        raise InputError(
            f"The truth needs the columns time and target, and some of {', '.join(model.states)}."
        )
    names = truth["trajectory"].astype(str).str.strip() if "trajectory" in truth else scans.names[0]
    seconds = instants(truth, scans.date_order, scans.time_unit)
    parts, truth = [], truth.assign(trajectory=names, seconds=seconds).dropna(subset=states)
    for scene, name in enumerate(scans.names):
        times = scans.times[scene, : scans.lengths[scene]]
        seconds = scans.seconds[scene, : len(times)].round(6)
        for target, rows in (
            truth[truth["trajectory"] == name].sort_values("seconds").groupby("target")
        ):
            scan = np.flatnonzero(
                (seconds >= rows["seconds"].min()) & (seconds <= rows["seconds"].max())
            )
            values = {n: np.interp(seconds[scan], rows["seconds"], rows[n]) for n in states}
            keys = {
                "scene": scene,
                "scan": scan,
                "trajectory": name,
                "time": times[scan],
                "target": target,
            }
            parts.append(pd.DataFrame(keys | values))
    if not sum(map(len, parts)):
        raise InputError(
            "The truth shares no trajectory and time with the detections. Check both columns."
        )
    return pd.concat(parts, ignore_index=True)


def as_array(model: Model, scans: Scans, truth: "pd.DataFrame") -> Truth:
    """`truth` is from `at_scans`."""
    place = truth.groupby(["scene", "scan"]).cumcount().to_numpy()
    array = np.full((*scans.sensor.shape, place.max() + 1, len(model.states)), np.nan)
    array[truth["scene"], truth["scan"], place] = truth.reindex(columns=list(model.states))
    return array


def usual_miss(truth: Truth, estimates: Truth) -> float:
    """The median distance from a true target to the nearest of the `estimates`."""
    offsets = truth[:, :, :, None] - estimates[:, :, None]
    squares = np.where(np.isnan(offsets).all(-1), np.inf, np.nansum(offsets**2, -1)).min(-1)
    return (
        float(np.sqrt(np.median(squares[np.isfinite(squares)])))
        if np.isfinite(squares).any()
        else np.nan
    )
