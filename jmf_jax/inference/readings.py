"""The estimate that needs no filter: what the sensors said, where they read a state directly."""

import numpy as np
from jaxtyping import Bool

from jmf_jax._utils.pytree import AnyArray
from jmf_jax.model.mode import Linear, StockSensor
from jmf_jax.model.model import Model
from jmf_jax.model.trajectories import Trajectories, hold_latest


def measured_states(model: Model) -> dict[int, int]:
    """The observations that are, in every mode, a direct reading of one state; and that state."""
    sensors = [mode.h for mode in model.modes]
    if len(stock := {h.measured if isinstance(h, StockSensor) else () for h in sensors}) == 1 and (
        read := stock.pop()
    ):
        return {i: state for i, state in enumerate(read) if state is not None}
    if not all(isinstance(h, Linear) and h.B is None for h in sensors):
        return {}
    H = np.array([h.A for h in sensors if isinstance(h, Linear)])
    direct = (H[:1] == H).all((0, 2)) & ((H[0] != 0).sum(1) == 1) & (H[0].max(1) == 1)
    return {int(i): int(H[0, i].argmax()) for i in np.flatnonzero(direct)}


def measured_subset(model: Model) -> Bool[np.ndarray, "state"]:
    return np.isin(np.arange(len(model.states)), list(measured_states(model).values()))


def raw_measurements(model: Model, data: Trajectories, typical_state: AnyArray) -> np.ndarray:
    """Each measured state's latest reading. A state with none is taken to be typical."""
    ys = np.asarray(data.observations)
    readings = np.full((*ys.shape[:2], len(model.states)), np.nan)
    for observation, state in measured_states(model).items():
        reading = ys[..., observation]
        readings[..., state] = np.where(np.isfinite(reading), reading, readings[..., state])
    held = hold_latest(readings)
    return np.where(np.isfinite(held), held, np.asarray(typical_state))
