"""Resume a run that an earlier format began. Today's trainer goes on from its stored weights."""

import math

import jax
import numpy as np
from jaxtyping import PyTree

from jmf_jax.legacy.networks import widened
from jmf_jax.methods.config import RETIRED, Preset
from jmf_jax.methods.jmfnet import plain_gain
from jmf_jax.model.model import Model
from jmf_jax.training.sgd import History, Progress
from jmf_jax.training.tunable import Tunable, no_shifts

_FORMAT_1: Preset = {"tail": "off", "correction": "off", "starts": "observed"}


def todays_config(stored: Preset, version: int, model: Model) -> Preset:
    """Hyperparameters under which today's methods build networks of the stored shapes."""
    config: PyTree = {
        **(_FORMAT_1 if version == 1 else {}),
        **stored,
        "optimizer": "adam",
        "rounds": 1,
    }
    if version < 3:
        config["augment"] = "off"
        config["features"] = "paper" if stored["features"] == "paper" else "relative"
    if config["gain"] == "auto":
        config["gain"] = plain_gain(model)
    thinning = config.pop("thinning", 1)
    config["horizon"] = thinning * (thinning > 1)
    return {name: value for name, value in config.items() if name not in RETIRED}


def todays_progress(
    arrays: list[np.ndarray],
    history: History,
    stored: PyTree,
    version: int,
    fresh: Progress,
    filter: PyTree,
) -> Progress:
    """The arrays are weights and Adam's moments, once for each fold, and then the best weights.

    Raises `ValueError` if they do not fit.
    """
    finished, like = len(history) > stored["epochs"], fresh.best
    is_statistics = "statistics" in like
    if "gain" in like and "statistics" not in vars(filter) and not isinstance(filter, Tunable):
        like = like | no_shifts(filter)  # JMFNet moved the model's parameters too.
    leaves, structure = jax.tree.flatten(like)
    phases = (
        1 if is_statistics or stored["schedule"] == "joint" else len(fresh.best.keys() - {"model"})
    )
    size = 3 * len(leaves) + phases  # Each phase of ALS counted its steps.
    folds, rest = divmod(len(arrays), size + len(leaves))
    # With one fold a finished filter was the best epoch's. With several it was the last's.
    first = len(arrays) - len(leaves) if finished and folds == 1 else (folds - 1) * size
    params = (
        None
        if rest or not folds
        else jax.tree.unflatten(structure, arrays[first : first + len(leaves)])
    )
    if params and stored["features"] == "invariant" and version < 3:
        params = widened(getattr(filter, "template", filter).model, params)
    if jax.tree.map(np.shape, params) != jax.tree.map(np.shape, like):
        if is_statistics:  # Which statistics are learned has changed. They take seconds to fit.
            return fresh
        raise ValueError("wrong arrays")
    assert params is not None
    params = {name: params[name] for name in fresh.best}
    # The old validation losses were of other recordings, so they are not compared with today's.
    history = [{**entry, "validation": math.inf} for entry in history]
    # The statistics' weights are changes to a first guess, and today's guess is another.
    history = [] if is_statistics and finished else history
    return Progress(fresh.learner._replace(params=params), params, history)
