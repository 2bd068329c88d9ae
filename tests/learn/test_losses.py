import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from jmf_jax.learn.losses import _MOST_CORRELATED, SegmentLoss


@pytest.mark.parametrize("known", [[0, 1, 2], [0, 2], [1]])
def test_the_correlations_cost_is_the_nll_of_the_known_states_standard_errors(known):
    correlations = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
    sd, z = np.array([2, 0.1, 30]), np.array([0.5, -1.2, 2])
    truth = np.where(np.isin(range(3), known), -z * sd, np.nan)
    loss = SegmentLoss(sd, 1.0, 0.0, 0.0, tempering=0, nll_weight=1)
    cov = jnp.asarray(correlations * np.outer(sd, sd))
    found = loss._correlations_nll(np.zeros(3, bool), jnp.zeros(3), cov, truth)
    shrunk = _MOST_CORRELATED * correlations + (1 - _MOST_CORRELATED) * np.eye(3)
    law = multivariate_normal(cov=shrunk[np.ix_(known, known)])
    expected = -2 * law.logpdf(z[known]) - len(known) * np.log(2 * np.pi)
    assert found == pytest.approx(expected, rel=1e-4)
