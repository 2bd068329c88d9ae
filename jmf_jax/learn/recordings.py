"""Check the data that `fit` is given, and set some aside to choose by."""

from typing import NamedTuple

import jax
import numpy as np

from jmf_jax._utils.errors import InputError
from jmf_jax._utils.pytree import replace
from jmf_jax.learn.splits import Split, for_validation
from jmf_jax.model.equations import is_seen
from jmf_jax.model.model import Model
from jmf_jax.model.trajectories import Trajectories, check_labels, checked_data, has_true_states


class Recordings(NamedTuple):
    """The data of one `fit`.

    Attributes:
        given: The data and any validation data, as they came.
        uncut: All that may be trained on.
        whole: The same, with any very long recording cut into pieces.
        part: What is trained on while choices are made.
        held_out: What the choices are made on.
    """

    given: tuple[Trajectories, Trajectories | None]
    uncut: Trajectories
    whole: Trajectories
    part: Trajectories
    held_out: Trajectories


def prepared(
    model: Model, data: Trajectories, validation: Trajectories | None, use_modes: bool
) -> Recordings:
    data = checked_data(model, data)
    validation = None if validation is None else checked_data(model, validation)
    has_states = has_true_states(data)
    data, validation = jax.tree.map(np.asarray, (data, validation))
    if not has_states:
        data, validation = (part and replace(part, states=None) for part in (data, validation))
    given = data, validation
    if use_modes:
        check_labels(model, data)
        if validation is not None and validation.modes is None:
            raise InputError("The validation data need labelled modes too, to choose by.")
    if not has_states and _is_constant(data):
        raise InputError(
            "The observations are constant, so there is nothing to learn. Check the columns."
        )
    data, validation = (part and _for_training(model, part, use_modes) for part in given)
    whole, trains_on, held_out = (
        for_validation(data)
        if validation is None
        else Split(data, np.arange(len(data)), validation)
    )
    if whole.observations.shape[1] < 2:
        raise InputError("Training needs trajectories of at least two rows.")
    if has_states and not (has_true_states(whole) and has_true_states(held_out)):
        raise InputError(
            "Both the training and the validation trajectories need some true states. Put a "
            "labelled trajectory last, or give the validation data yourself."
        )
    part = whole if len(trains_on) == len(whole) else whole[trains_on]
    return Recordings(given, data, whole, part, held_out)


def _for_training(model: Model, data: Trajectories, use_modes: bool) -> Trajectories:
    """No filter sees a mode unless asked to. With no state, x0 is empty, and so is known."""
    x0 = data.x0 if model.states else np.zeros((len(data), 0))
    return replace(data, modes=data.modes if use_modes else None, x0=x0, labels=())


def _is_constant(data: Trajectories) -> bool:
    columns = np.moveaxis(np.asarray(data.observations), -1, 0)
    seen = [column[is_seen(column)] for column in columns]
    return any(map(len, seen)) and all((each == each[:1]).all() for each in seen)
