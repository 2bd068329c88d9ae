"""Hyperparameters that follow from the data: a segment's length and the horizon."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jmf_jax.inference.run import bucket
from jmf_jax.learn.calibration.calibration import keeps_covariances
from jmf_jax.learn.config import Config, Preset
from jmf_jax.model.equations import for_each_mode, move
from jmf_jax.model.model import Model, accuracy_inputs

_MEMORIES_IN_A_SEGMENT = 8  # Errors build up over several, as in an outage.
_SMALLEST_BATCH = 4
_USUAL_HORIZON = 50


def with_long_segments(
    config: Config, memory: float, longest: int, length: int, given: Preset
) -> Config:
    """The batch shrinks as the segment grows, so an update costs about the same."""
    wanted = max(min(math.ceil(_MEMORIES_IN_A_SEGMENT * memory), longest), 2 * config.horizon)
    if "segment" in given or wanted <= config.segment:
        return config
    segment = min(bucket(wanted), length, length if config.horizon else longest)
    batch = max(config.batch_size * config.segment // segment, _SMALLEST_BATCH)
    changes: Preset = {"segment": segment, "batch_size": batch}
    if config.optimizer == "muon":  # Unlike Adam's, its step does not shrink on a noisy gradient.
        changes = {
            **changes,
            "learning_rate": config.learning_rate * math.sqrt(batch / config.batch_size),
        }
    kept: dict[str, Any] = {name: value for name, value in changes.items() if name not in given}
    return dataclasses.replace(config, **kept)


def default_horizon(model: Model, length: int) -> int:
    """For data with no truth. From one row to the next, a sensor whose error drifts looks exact.

    Where measured inputs drive the state, forecasts from those inputs show that error.
    """
    if not (model.states and keeps_covariances(model) and _is_driven(model)):
        return 0
    return min(_USUAL_HORIZON, length // 4)


def _is_driven(model: Model) -> bool:
    measured = ~accuracy_inputs(model) & ~np.isin(model.inputs, ["dt", "time"])
    if not measured.any():
        return False
    xs, u = for_each_mode(model, jnp.ones(len(model.states))), jnp.ones(len(model.inputs))
    return bool((move(model, xs, u) != move(model, xs, u + measured)).any())
