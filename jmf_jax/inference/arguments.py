"""Check the arguments of `run` and its like, and bring them to their full shapes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jmf_jax._utils.arrays import ArrayInput, as_array, as_covariance, as_vector
from jmf_jax._utils.errors import InputError
from jmf_jax._utils.pytree import AnyArray
from jmf_jax.filters.capabilities import LearnedFilter, StartsCold, has_capability
from jmf_jax.filters.protocol import Filter
from jmf_jax.model.model import Model, has_weights
from jmf_jax.model.statistics import check_covariance
from jmf_jax.model.trajectories import check_inputs


def as_rows(what: str, value: ArrayInput, names: Sequence[str]) -> Any:
    """One component may come as [time]."""
    array = as_array(what, value, names)
    return array[:, None] if np.ndim(array) == 1 and len(names) == 1 else array


def checked_arguments(
    filter: Filter, ys: ArrayInput, x0: ArrayInput, P0: ArrayInput, inputs: ArrayInput
) -> tuple[PyTree, ...]:
    if not all(hasattr(filter, part) for part in ("model", "init", "step")):
        raise InputError("The first argument must be a filter, with a model, init and step.")
    model, (_, states, observations) = filter.model, filter.model.shape
    ys, x0 = as_rows("ys", ys, model.observations), as_array("x0", x0, model.states)
    P0, inputs = as_array("P0", P0), as_rows("inputs", inputs, model.inputs)
    x0 = (
        None if x0 is None else as_vector(x0[..., 0] if x0.shape[1:] == (states, 1) else x0, states)
    )
    P0 = None if P0 is None else as_covariance(P0, states)
    if not states:
        x0, P0 = np.zeros(0), None
    if ys is None or ys.ndim not in (2, 3) or ys.shape[-1] != observations or not ys.size:
        raise InputError(
            f"ys must have shape [time, {observations}] or [batch, time, {observations}], "
            f"with at least one row, not {np.shape(ys)}."
        )
    if x0 is None and not any(has_capability(filter, c) for c in (LearnedFilter, StartsCold)):
        raise InputError(f"{type(filter).__name__} needs x0. Only learned filters find their own.")
    width = (np.shape(inputs) or (1,))[-1]
    width = width if not model.inputs or has_weights(model, width) else len(model.inputs)
    for name, array, shape in (
        ("x0", x0, (states,)),
        ("P0", P0, (states, states)),
        ("inputs", inputs, (ys.shape[-2], width)),
    ):
        allowed = dict.fromkeys([shape, (*ys.shape[:-2], *shape)])
        if array is not None and array.shape not in allowed:
            options = " or ".join(map(str, allowed))
            raise InputError(f"{name} must have shape {options}, not {array.shape}.")
    return ys, x0, P0, inputs


def check_values(
    model: Model, x0: AnyArray | None, P0: AnyArray | None, inputs: AnyArray | None
) -> None:
    for name, array in (("x0", x0), ("P0", P0)):
        if array is not None and not np.isfinite(np.asarray(array)).all():
            raise InputError(f"{name} holds NaN or inf. Only observations may be missing.")
    if inputs is not None and inputs.size:
        check_inputs(model, np.asarray(inputs))
    if P0 is not None and np.any(P0):
        check_covariance("P0", np.asarray(P0))
