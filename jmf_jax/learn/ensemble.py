"""Choose an ensemble filter's radius and inflation."""

import itertools

import numpy as np
from jaxtyping import PyTree

from jmf_jax._utils.pytree import replace
from jmf_jax.filters.ensemble import EnsembleFilter
from jmf_jax.inference.scores import score_filter
from jmf_jax.model.trajectories import Trajectories

_RADII, _INFLATIONS = (3.0, 4.0, 6.0, 9.0, 14.0), (0.98, 1.0, 1.02, 1.05)


def tuned_ensemble(filter: EnsembleFilter, validation: Trajectories) -> EnsembleFilter:
    """The pair with the least error on these recordings."""
    tried: PyTree = [
        replace(filter, radius=np.array(radius), inflation=np.array(inflation))
        for radius, inflation in itertools.product(_RADII, _INFLATIONS)
    ]
    return min(tried, key=lambda each: score_filter(each, validation)["mse"] or np.inf)
