"""Model-labelled modes for JMFNet. With the states' error alone, its modes would mean nothing."""

import numpy as np
from jaxtyping import PyTree

from jmf_jax.inference.groups import run_in_groups
from jmf_jax.learn.chain import smoothed
from jmf_jax.learn.segments import Rows, TrainingSet
from jmf_jax.learn.setup import Setup
from jmf_jax.model.trajectories import real_rows


def with_model_labels(given: TrainingSet, net: PyTree, setup: Setup) -> TrainingSet:
    """Each row's is drawn from EM's probabilities or, with no EM, from the fitted IMM's."""
    data, model = given.data, setup.model
    if (by_em := setup.calibration.em_labels) is not None:
        probs = by_em(data)
    else:
        probs = np.zeros((*data.observations.shape[:2], len(model.modes)))
        for chosen, _, found in run_in_groups(net.smoother(), data):
            probs[chosen, : found.mean.shape[1]] = found.mode_probs[:, : probs.shape[1]]
        if not callable(transition := net.statistics.transition):
            probs = smoothed(probs, np.asarray(transition), real_rows(data))
    draws = np.random.default_rng(setup.seed).random((*probs.shape[:2], 1))
    labels = (draws > np.cumsum(probs, -1)[..., :-1]).sum(-1)
    rows = given.rows or Rows._make((data.observations, data.states, data.inputs, None, None, None))
    return given._replace(rows=rows._replace(modes=labels))
