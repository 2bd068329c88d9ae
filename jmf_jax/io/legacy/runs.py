"""Resume a run that an earlier format began. Today's trainer goes on from its stored weights."""

import math

import jax
import numpy as np

from jmf_jax.filters.jmfnet import BaseJMFNet
from jmf_jax.io.files import FORMAT_VERSION, Json
from jmf_jax.io.legacy.networks import widened
from jmf_jax.io.legacy.splits import old_split
from jmf_jax.learn.config import ADVANCED, COMMON, Preset
from jmf_jax.learn.sgd import History, Progress
from jmf_jax.learn.tunable import Trainable, Tunable, no_shifts
from jmf_jax.model.trajectories import Trajectories

_RETIRED_GAINS = "weighted", "tracked", "paired"
_FORMAT_1: Preset = {"tail": "off", "correction": "off", "starts": "observed"}


def todays_description(run: Json) -> Json:
    """The content of `run.json`, with only what can still be asked for among its settings."""
    if (version := run["format_version"]) == FORMAT_VERSION:
        return run
    given = {
        "horizon" if name == "thinning" else name: value
        for name, value in run["settings"].get("hyperparameters", {}).items()
        if value not in (*_RETIRED_GAINS, "invariant") and (name, value) != ("thinning", 1)
    }
    kept = {name: value for name, value in given.items() if name in (*COMMON, *ADVANCED)}
    configs: Json = run.get("configs", {})
    return {
        **run,
        "settings": {**run["settings"], "hyperparameters": kept},
        "configs": {key.partition("/")[0]: _config(c, version) for key, c in configs.items()},
        "folds": max([config.get("folds", 0) for config in configs.values()], default=0),
    }


def as_fingerprinted(
    run: Json, data: Trajectories, validation: Trajectories | None
) -> tuple[Trajectories, Trajectories | None]:
    """Formats 1 and 2 hashed the recordings after they had split them."""
    if validation is not None or run.get("format_version", FORMAT_VERSION) > 2:
        return data, validation
    return old_split(data, run["folds"])


def _config(stored: Preset, version: int) -> Preset:
    """Hyperparameters under which today's methods build networks of the stored shapes."""
    config: Json = {**(_FORMAT_1 if version == 1 else {}), **stored}
    if version < 4:
        config |= {"optimizer": "adam", "rounds": 1}
    if version < 3:
        config["augment"] = "off"
        config["features"] = "paper" if stored["features"] == "paper" else "relative"
    if config["gain"] in _RETIRED_GAINS:
        config["gain"] = "auto"
    thinning = config.pop("thinning", 1)
    config.setdefault("horizon", thinning * (thinning > 1))
    return {name: value for name, value in config.items() if name not in ("loss", "folds")}


def todays_progress(
    run: Json,
    name: str,
    arrays: list[np.ndarray],
    history: History,
    version: int,
    fresh: Progress,
    filter: Trainable,
) -> Progress:
    """The arrays are weights and Adam's moments, once for each fold, and then the best weights.

    Raises `ValueError` if they do not fit.
    """
    stored = run["configs"].get(name.rstrip("-0123456789"), {"epochs": 0})
    finished, like = len(history) > stored["epochs"], fresh.best
    is_statistics = "statistics" in like
    if isinstance(filter, BaseJMFNet):  # Its networks are others, and take a minute to train.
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
