"""`fit` as users call it: "jpda" learns a tracker of many targets, and all else goes to `learn`."""

import functools
import inspect
from typing import Any

from jaxtyping import PyTree

from jmf_jax._utils.errors import InputError
from jmf_jax.apps.multitarget.learning import learn_tracker
from jmf_jax.apps.multitarget.scans import Scans
from jmf_jax.learn.fit import fit as fit_filter

NAME = "jpda"


@functools.wraps(fit_filter)
def fit(*arguments: Any, **keywords: Any) -> PyTree:
    bound = inspect.signature(fit_filter).bind(*arguments, **keywords)
    bound.apply_defaults()
    given = bound.arguments
    if given["name"] != NAME:
        if isinstance(given["data"], Scans):
            raise InputError('Scans have no identities, so they need fit("jpda", model, scans).')
        return fit_filter(*arguments, **keywords)
    if given["validation"] is not None or given["use_modes"] or given["preset"] != "quick":
        raise InputError(f"{NAME} takes no validation, use_modes or preset. Leave them out.")
    names = "model", "data", "seed", "statistics", "progress", "hyperparameters"
    return learn_tracker(*(given[name] for name in names))[0]
