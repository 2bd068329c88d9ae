"""Resume a run that format 1 or 2 began. Today's trainer goes on from its stored weights."""

import math
from typing import Any

import jax
import numpy as np

from jmf_jax.legacy.networks import widened
from jmf_jax.methods.config import RETIRED, Preset
from jmf_jax.training.loop import History, Progress, Trainer

_FORMAT_1: Preset = {"tail": "off", "correction": "off", "starts": "observed", "stall": 0.0}


def todays_config(stored: Preset, version: int) -> Preset:
    """Hyperparameters under which today's methods build networks of the stored shapes."""
    config = {**(_FORMAT_1 if version == 1 else {}), **stored, "augment": "off"}
    config["features"] = "paper" if stored["features"] == "paper" else "relative"
    return {name: value for name, value in config.items() if name not in RETIRED}


def todays_progress(
    arrays: list[np.ndarray], history: History, stored: Preset, trainer: Trainer
) -> Progress:
    """There were weights, moments and best weights for each fold. The last fold's are kept.

    Raises `ValueError` if the arrays do not fit.
    """
    state, like, _ = trainer.first_progress()
    leaves, structure = jax.tree.flatten(like)
    size = len(jax.tree.leaves(state))
    folds, rest = divmod(len(arrays), size + len(leaves))
    if rest or not folds:
        raise ValueError("wrong number of arrays")
    finished = len(history) > trainer.config.epochs
    # With one fold a finished filter was the best epoch's. With several it was the last's.
    first = len(arrays) - len(leaves) if finished and folds == 1 else (folds - 1) * size
    params: Any = jax.tree.unflatten(structure, arrays[first : first + len(leaves)])
    if stored["features"] == "invariant":
        params = widened(trainer.untrained.template.model, params)
    if jax.tree.map(np.shape, params) != jax.tree.map(np.shape, like):
        raise ValueError("wrong shapes")
    # The old validation losses were of other recordings, so they are not compared with today's.
    history = [{**entry, "validation": math.inf} for entry in history]
    return Progress(trainer.fresh_state(params), params, history)
