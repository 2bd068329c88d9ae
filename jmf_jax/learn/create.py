"""What the filters' `create` methods do: the first step of `fit`, with no gradient."""

from collections.abc import Mapping

import flax.linen as nn
import numpy as np
from jaxtyping import PyTree

from jmf_jax.core.errors import InputError
from jmf_jax.core.precision import keep_precision, precision
from jmf_jax.filters.tunable import assembled
from jmf_jax.filters.tunable_imm import with_params
from jmf_jax.learn.calibration.usual import with_usual
from jmf_jax.learn.config import Preset, without_retired
from jmf_jax.learn.methods import adapts_imm, method_named, preset_config, why_unsuitable
from jmf_jax.learn.networks import drawn
from jmf_jax.learn.precision import with_whole_constants
from jmf_jax.learn.recordings import prepared
from jmf_jax.learn.setup import Setup
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import Statistics, known_entries
from jmf_jax.model.trajectories import Trajectories


def untrained(
    name: str,
    cls: type,
    model: Model,
    data: Trajectories,
    seed: int,
    hyperparameters: Preset,
    cells: Mapping[str, nn.RNNCellBase | None],
    statistics: Statistics | None = None,
) -> PyTree:
    """`cls` is the filter's class, or the user's subclass of it."""
    if not isinstance(model, Model):
        raise InputError("create takes a Model, then Trajectories.")
    for keyword, cell in cells.items():
        if not isinstance(cell, nn.RNNCellBase | None):
            raise InputError(f"{keyword} must be a Flax RNNCellBase, such as nn.GRUCell(32).")
    if problem := why_unsuitable(name, model, has_states=True):
        raise InputError(problem)
    setup = Setup(model, prepared(model, data, data, False), known_entries(model, statistics), seed)
    given, length = without_retired(hyperparameters), int(np.max(data.lengths))

    def made(name: str) -> PyTree:
        config, create = (
            preset_config(name, "quick", model, length, given),
            method_named(name).create,
        )
        imm = assembled(made("fitted-imm")) if adapts_imm(name, config) else None
        assert create is not None
        return create(setup, config, imm)

    with precision(setup.double):
        first = made(name)
        filter = assembled(first)
        if name != "fitted-imm":
            kind = cls if issubclass(cls, type(filter)) else type(filter)
            filter = drawn(kind(**vars(filter) | dict(cells)), seed)
        filter = with_usual(filter, setup.data.whole, setup.calibration.structure)
        filter = with_params(filter, first) if name == "fitted-imm" else filter
    return keep_precision(with_whole_constants(filter, model))
