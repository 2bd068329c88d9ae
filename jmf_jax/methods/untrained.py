"""What `JMFNet.create` and `NeuralIMM.create` do: the first half of `fit`, with no gradient."""

from collections.abc import Mapping

import flax.linen as nn
import numpy as np
from jaxtyping import PyTree

from jmf_jax.calibration.usual import with_usual
from jmf_jax.core.errors import InputError
from jmf_jax.core.precision import keep_precision, precision
from jmf_jax.core.pytree import T
from jmf_jax.methods.config import Preset
from jmf_jax.methods.method import drawn
from jmf_jax.methods.registry import method_named
from jmf_jax.methods.session import Session
from jmf_jax.model.model import Model
from jmf_jax.model.trajectories import Trajectories
from jmf_jax.training.precision import with_whole_constants
from jmf_jax.training.tunable import assembled


def untrained(
    name: str,
    cls: type[T],
    model: Model,
    data: Trajectories,
    seed: int,
    hyperparameters: Preset,
    cells: Mapping[str, nn.RNNCellBase | None],
) -> T:
    if not isinstance(model, Model):
        raise InputError("create takes a Model, then Trajectories.")
    for keyword, cell in cells.items():
        if not isinstance(cell, nn.RNNCellBase | None):
            raise InputError(f"{keyword} must be a Flax RNNCellBase, such as nn.GRUCell(32).")
    if hyperparameters.get("gain") in ("tracked", "paired"):
        raise InputError('That gain builds on a fitted IMM. Use fit("jmfnet", ...), or NeuralIMM.')
    session = Session(model, data, data, seed, "quick", hyperparameters)

    def build(name: str) -> PyTree:
        method, length = method_named(name), int(np.max(data.lengths))
        if problem := method.why_unsuitable(model, has_states=True):
            raise InputError(problem)
        assert method.build is not None
        config = method.configure("quick", model, length, session.hyperparameters)
        return assembled(method.build(session.setup(name, config, build)).filter)

    with precision(session.double):
        filter = drawn(cls(**vars(build(name)) | dict(cells)), seed)
        filter = with_usual(filter, session.data.whole, session.calibration.structure)
    return keep_precision(with_whole_constants(filter, model))
