"""Refuse a data frame whose time or trajectory column says that its rows are not plain steps."""

import numpy as np
from jaxtyping import PyTree

from jmf_jax.core.arrays import labels_of
from jmf_jax.core.errors import InputError
from jmf_jax.core.names import fold
from jmf_jax.model.model import Model

_TIMES = ("time", "timestamp", "datetime", "date", "t")
_JITTER = 0.5  # Of a step.
_FIX = (
    "Read it with read_trajectories(frame, model), and pass its observations and inputs. To take "
    "each row as one step, pass only the observations' columns."
)


def check_one_recording(model: Model, frame: PyTree, inputs: PyTree) -> None:
    """`inputs` that give the model its dt or its time already account for uneven rows."""
    for each in frame if isinstance(frame, list | tuple) and frame and labels_of(frame[0]) else ():
        check_one_recording(model, each, inputs)
    if labels_of(frame) is None:
        return
    observed = set(map(fold, model.observations))
    columns = {fold(str(name)): name for name in frame.columns if fold(str(name)) not in observed}
    if "trajectory" in columns and len(set(np.asarray(frame[columns["trajectory"]]).ravel())) > 1:
        raise InputError(f"This frame holds several trajectories. {_FIX}")
    time = next((columns[name] for name in _TIMES if name in columns), None)
    if time is None or (inputs is not None and {"dt", "time"} & set(model.inputs)):
        return
    gaps, dated = _gaps(frame[time])
    if not gaps.size:
        return
    # A bare number may be in any unit, so it is compared with the model's dt only if it is near.
    step = np.median(gaps)
    step = model.dt if model.dt and (dated or 0.05 < step / model.dt < 20) else step
    if (uneven := ~(np.abs(gaps - step) <= _JITTER * abs(step)) | (step <= 0)).any():
        raise InputError(
            f"The column {time!r} does not advance by one step of {step:g} after row "
            f"{uneven.argmax()}, but each row here is taken as one. {_FIX}"
        )


def _gaps(column: PyTree) -> tuple[np.ndarray, bool]:
    """In seconds if the times are dates or durations. Empty if they cannot be read."""
    import pandas as pd

    times = pd.Series(np.asarray(column).ravel())
    try:
        if times.dtype.kind in "iuf":
            return np.diff(times.to_numpy(float)), False
        times = (
            times if times.dtype.kind == "m" else pd.to_datetime(times, format="mixed", utc=True)
        )
    except (ValueError, TypeError):
        return np.zeros(0), False
    return times.diff().dt.total_seconds().to_numpy()[1:], True
