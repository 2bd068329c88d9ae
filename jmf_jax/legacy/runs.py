"""Resume a run that an earlier format began. Today's trainer goes on from its stored weights."""

import math

import jax
import numpy as np
from jaxtyping import PyTree

from jmf_jax.filters.jmfnet import JMFNet
from jmf_jax.filters.tunable import Tunable, no_shifts
from jmf_jax.learn.config import RETIRED, Preset
from jmf_jax.learn.sgd import History, Progress
from jmf_jax.legacy.networks import widened

RETIRED_GAINS = "weighted", "tracked", "paired"
_FORMAT_1: Preset = {"tail": "off", "correction": "off", "starts": "observed"}


def todays_config(stored: Preset, version: int) -> Preset:
    """Hyperparameters under which today's methods build networks of the stored shapes."""
    config: PyTree = {**(_FORMAT_1 if version == 1 else {}), **stored}
    if version < 4:
        config |= {"optimizer": "adam", "rounds": 1}
    if version < 3:
        config["augment"] = "off"
        config["features"] = "paper" if stored["features"] == "paper" else "relative"
    if config["gain"] in RETIRED_GAINS:
        config["gain"] = "auto"
    thinning = config.pop("thinning", 1)
    config["horizon"] = thinning * (thinning > 1)
    return {name: value for name, value in config.items() if name not in RETIRED}


def todays_settings(stored: PyTree) -> PyTree:
    """Without a gain that can no longer be asked for."""
    given = stored.get("hyperparameters", {})
    kept = {name: value for name, value in given.items() if value not in RETIRED_GAINS}
    return {**stored, "hyperparameters": kept}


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
    if isinstance(filter, JMFNet):  # Its networks are others, and take a minute to train.
        return fresh
    if version < 4 and "gain" in like and not isinstance(filter, Tunable):
        like = like | no_shifts(filter)  # JMFNet moved the model's parameters too.
    leaves, structure = jax.tree.flatten(like)
    phases = (
        1 if is_statistics or stored["schedule"] == "joint" else len(fresh.best.keys() - {"model"})
    )
    size = 3 * len(leaves) + phases  # Each phase of ALS counted its steps.
    folds, rest = divmod(len(arrays), size + len(leaves))
    # With one fold a finished filter was the best epoch's. With several it was the last's.
    first = len(arrays) - len(leaves) if finished and folds == 1 else (folds - 1) * size
    if version == 4:  # The weights, any optimiser's state, and the best weights.
        folds, rest, first = 1, 0, len(arrays) - len(leaves) if finished else 0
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
    if is_statistics and version == 4:
        return fresh
    history = [] if is_statistics and finished else history
    return Progress(fresh.learner._replace(params=params), params, history)
