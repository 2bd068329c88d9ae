"""Hyperparameters that follow from the data: a segment's length, thinning and augmentation."""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jmf_jax.calibration.calibration import Calibration, keeps_covariances
from jmf_jax.estimation.run import bucket
from jmf_jax.methods.config import Config, Preset
from jmf_jax.model.equations import for_each_mode, move
from jmf_jax.model.model import Model, accuracy_inputs, observes_linearly
from jmf_jax.model.trajectories import Trajectories
from jmf_jax.training.loop import Trainer

# Errors build up over several memories, as in an outage. Past the longest segment, too few fit
# in a batch to average out its noise.
_MEMORIES_IN_A_SEGMENT, _LONGEST_SEGMENT, _SMALLEST_BATCH = 8, 400, 4
_MEMORISING_PASSES = 20  # Over the data. In fewer, a small network does not learn its noise.
_FINE_TUNING_SHARE = 0.25
_FEWEST_OBSERVATIONS = 120  # Left after thinning. Fewer cannot fit a dozen numbers.


def with_long_segments(config: Config, memory: float, length: int, given: Preset) -> Config:
    """The batch shrinks as the segment grows, so an update costs about the same."""
    if "segment" in given:
        return config
    wanted = bucket(math.ceil(_MEMORIES_IN_A_SEGMENT * max(memory, config.thinning)))
    segment = max(config.segment, min(wanted, _LONGEST_SEGMENT, length))
    batch = max(config.batch_size * config.segment // segment, _SMALLEST_BATCH)
    return dataclasses.replace(
        config, segment=segment, batch_size=config.batch_size if "batch_size" in given else batch
    )


def wants_augmentation(config: Config, trainer: Trainer, data: Trajectories) -> bool:
    updates = config.epochs * config.batches * len(trainer.task.phases)
    passes = updates * config.batch_size * config.segment / np.sum(data.lengths)
    return config.augment == "on" or (config.augment == "auto" and passes > _MEMORISING_PASSES)


def fine_tuning_epochs(config: Config) -> int:
    return max(1, round(_FINE_TUNING_SHARE * config.epochs))


def thinning_for(model: Model, data: Trajectories, calibration: Callable[[], Calibration]) -> int:
    """For unlabelled data. From row to row, a fix whose error drifts looks exact.

    Where measured inputs drive the motion, fixes far apart show that error against dead reckoning.
    """
    if not (keeps_covariances(model) and observes_linearly(model) and _is_driven(model)):
        return 1
    if np.abs(calibration().steady_gain).max() < 0.5:  # The noise is plain to see.
        return 1
    rows = int(np.isfinite(data.observations).any(-1).sum())
    segment = min(_LONGEST_SEGMENT, int(np.max(data.lengths)))
    return max(1, min(rows // _FEWEST_OBSERVATIONS, segment // _MEMORIES_IN_A_SEGMENT))


def _is_driven(model: Model) -> bool:
    measured = ~accuracy_inputs(model) & ~np.isin(model.inputs, ["dt", "time"])
    if not measured.any():
        return False
    xs, u = for_each_mode(model, jnp.ones(len(model.states))), jnp.ones(len(model.inputs))
    return bool((move(model, xs, u) != move(model, xs, u + measured)).any())
