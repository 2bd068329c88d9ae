"""Format 2's `invariant` features were today's `relative` ones with some left out.

Giving those a weight of zero makes a network that computes the same.
"""

import numpy as np
from flax import traverse_util

from jmf_jax._utils.pytree import Params
from jmf_jax.filters.features import shows_jacobian
from jmf_jax.model.model import Model


def inserted_rows(model: Model, network: str) -> np.ndarray:
    """Where in a network's first layer the absent features belong, as `np.insert` counts."""
    modes, states, observations = model.shape
    width = 2 * observations + 3  # Of one mode's stored features.
    own = [2 * observations] * (2 * states)
    if shows_jacobian(model):
        own += [width] * (states * observations)
    blocks = range(1 if network == "gain" else modes)
    return np.array([block * width + row for block in blocks for row in own])


def widened(model: Model, params: Params) -> Params:
    flat = traverse_util.flatten_dict(params)
    for path, kernel in flat.items():
        if path[-2:] == ("embed", "kernel"):
            flat[path] = np.insert(np.asarray(kernel), inserted_rows(model, path[0]), 0, axis=0)
    return traverse_util.unflatten_dict(flat)
