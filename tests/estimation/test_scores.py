import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jmf_jax as jmf
from jmf_jax.estimation.scores import score_estimates

COV = np.array([[4.0, 1], [1, 1]])
DATA = jmf.Trajectories(np.zeros((2, 1)), [[1.0, 3], [2, np.nan]], modes=[0, 1])


def test_scores_by_hand_with_an_unlabelled_component():
    estimate = jmf.Estimate(
        np.zeros((1, 2, 2)), np.tile(COV, (1, 2, 1, 1)), np.tile([0.9, 0.1], (1, 2, 1))
    )
    nll = -multivariate_normal.logpdf([1, 3], cov=COV) - multivariate_normal.logpdf(2, cov=4)
    expected = {"mse": 14 / 3, "nll": nll / 3, "nees": (31 / 3 + 1) / 3, "coverage": 2 / 3}
    assert score_estimates([(DATA, estimate)]) == pytest.approx({**expected, "mode_accuracy": 0.5})


def test_a_nan_estimate_is_not_left_out():
    assert score_estimates([(DATA, jmf.Estimate(np.array([[[1, np.nan], [2, 0]]])))])["mse"] is None
