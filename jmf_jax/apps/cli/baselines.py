"""Baselines that are no filters: the last known value, and ridge regression."""

import numpy as np
from jaxtyping import Float

from jmf_jax._utils.robust import robust_mean
from jmf_jax.learn.calibration.ridge import ridge
from jmf_jax.model.trajectories import Trajectories, hold_latest


def last_known(data: Trajectories) -> Float[np.ndarray, "trajectory time state"]:
    """For observations that are the first states: their latest values, and x0 for the rest."""
    held = hold_latest(np.asarray(data.observations))
    known = np.repeat(np.asarray(data.x0)[:, None], held.shape[1], axis=1)
    known[..., : held.shape[-1]] = np.where(np.isfinite(held), held, known[..., : held.shape[-1]])
    return known


def ridge_from_seen(
    train: Trajectories, validation: Trajectories, data: Trajectories, from_start: bool
) -> Float[np.ndarray, "trajectory time state"]:
    """The unseen states from the seen ones or, `from_start`, their changes since x0."""
    seen = data.observations.shape[-1]

    def rows(part: Trajectories) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        base = (
            np.asarray(part.x0)[:, None]
            if from_start
            else robust_mean(np.asarray(train.states))[None]
        )
        return (
            (last_known(part) - base)[..., :seen],
            (np.asarray(part.states) - base)[..., seen:],
            base[..., seen:],
        )

    weights = ridge(rows(train)[:2], rows(validation)[:2])
    inputs, _, base = rows(data)
    return np.concatenate([last_known(data)[..., :seen], base + inputs @ weights], axis=-1)
