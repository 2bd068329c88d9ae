"""`run` and its like as users call them: a data frame's times are followed."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec

import numpy as np
from jaxtyping import Float

from jmf_jax._utils.arrays import ArrayInput, labels_of
from jmf_jax._utils.errors import InputError
from jmf_jax._utils.pytree import T
from jmf_jax.apps.multitarget.jpda import check_one_target
from jmf_jax.inference.check import check as _check
from jmf_jax.inference.forecast import check_forecast
from jmf_jax.inference.forecast import forecast as _forecast
from jmf_jax.inference.run import run as _run
from jmf_jax.inference.segments import segments as _segments
from jmf_jax.inference.smooth import smooth as _smooth
from jmf_jax.model.model import Model

P = ParamSpec("P")


def _taking_frames(function: Callable[P, T], verb: str) -> Callable[P, T]:
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        bound = signature.bind(*arguments, **keywords)
        bound.apply_defaults()
        given, filter = bound.arguments, bound.arguments["filter"]
        check_one_target(filter, verb)
        model = getattr(filter, "model", None)
        if model and (clock := _clock_inputs(model, given["ys"], given["inputs"])) is not None:
            if "steps" in given:
                check_forecast(filter, given["steps"])
                clock = _with_steps_ahead(model, np.asarray(clock), given["steps"])
            given["inputs"] = clock
        return function(*bound.args, **bound.kwargs)

    return call


def _clock_inputs(model: Model, ys: ArrayInput, inputs: ArrayInput) -> ArrayInput:
    """What the times of a frame, or of a list of frames, supply. None if they supply nothing."""
    if isinstance(ys, list | tuple) and ys and labels_of(ys[0]):
        each = [_clock_inputs(model, frame, inputs) for frame in ys]
        return each if all(us is not None for us in each) else None
    if labels_of(ys) is None and not hasattr(ys, "iloc"):
        return None
    from jmf_jax.io.tables.frame_times import clock_inputs

    return clock_inputs(model, ys, inputs is not None)


def _with_steps_ahead(
    model: Model, us: Float[np.ndarray, "*batch time input"], steps: int
) -> Float[np.ndarray, "*batch time_and_steps input"]:
    if model.dt is None:
        raise InputError("The model has no dt, so give the inputs of the steps ahead too.")
    later = us[..., -1:, :] + model.dt * np.arange(1, steps + 1)[:, None]
    return np.concatenate([us, np.where(np.isin(model.inputs, "dt"), model.dt, later)], -2)


run = _taking_frames(_run, "run")
smooth = _taking_frames(_smooth, "smoothed")
forecast = _taking_frames(_forecast, "forecast")
segments = _taking_frames(_segments, "smoothed")
check = _taking_frames(_check, "checked")
