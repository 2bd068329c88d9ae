"""Note what a filter's training data were like, for `check`."""

import warnings

import numpy as np
from jaxtyping import PyTree

from jmf_jax._utils.pytree import replace
from jmf_jax._utils.robust import pooled
from jmf_jax.filters.capabilities import LearnedFilter, has_capability
from jmf_jax.filters.start import TrainingSummary
from jmf_jax.inference.groups import run_in_groups
from jmf_jax.inference.signatures import signatures
from jmf_jax.learn.calibration.structure import Structure
from jmf_jax.model.model import Model
from jmf_jax.model.trajectories import Trajectories

_MOST_RECORDINGS = 256


def blank(model: Model) -> TrainingSummary:
    """It has the final shapes, so that a filter compiles once, before and after `with_summary`."""
    observations, columns = len(model.observations), len(model.states) + len(model.inputs)
    shapes: PyTree = (3, observations), observations, observations, (), columns, columns
    return TrainingSummary(*(np.zeros(shape) for shape in shapes))


def with_summary(filter: PyTree, data: Trajectories, structure: Structure | None) -> PyTree:
    """With no `structure`, no state or input is held to its range."""
    if not has_capability(filter, LearnedFilter):
        return filter
    some = data[np.unique(np.linspace(0, len(data) - 1, _MOST_RECORDINGS).astype(int))]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        found = [
            signature
            for _, group, estimate in run_in_groups(filter, some)
            for signature in signatures(filter, group, estimate.mean)
        ]
        innovation, change, repeats, rows = map(np.array, list(zip(*found))[:4])
        values = np.concatenate([signature.values for signature in found])
        low, high = (
            np.nanquantile(values, [0.001, 0.999], axis=0) if values.size else np.zeros((2, 0))
        )
        centre, vectors = (low + high) / 2, structure.state_vectors if structure else ()
        centre[[index for vector in vectors for index in vector]] = 0  # Any direction will do.
        reach = pooled(np.maximum(high - centre, centre - low), vectors)
        limited = np.zeros(len(reach), bool)
        if structure:
            limited = np.append(
                structure.local_states, structure.local_inputs & ~structure.sensor_inputs
            )
        parts = (
            np.nanquantile(innovation, [0, 0.5, 1], axis=0),
            np.nanmedian(change, axis=0),
            repeats.max(0),
            np.median(rows),
            np.nan_to_num(centre),
            # What never changed in training has no scale to be judged by.
            np.where(limited & (high > low), reach, np.inf),
        )
    usual = TrainingSummary(*(np.asarray(part, filter.start.mean.dtype) for part in parts))
    return replace(filter, start=replace(filter.start, usual=usual))
