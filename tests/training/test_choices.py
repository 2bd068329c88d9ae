"""What counts as clearly better on held-out recordings."""

import numpy as np
import pytest

import jmf_jax as jmf
from jmf_jax.training.config import TrainingConfig
from jmf_jax.training.validation import Validation


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        ([0.99, 0.99], False),  # Steady, but within the margin.
        ([0.95, 0.96], True),
        ([0.85, 1.04], False),  # Within the standard error.
        ([0.6, 1.04], False),  # So is this, though it gains 18%.
        ([0.5, np.nan], False),
    ],
)
def test_a_gain_over_two_recordings(new, expected):
    data = jmf.Trajectories(np.zeros((2, 3, 1)), np.zeros((2, 3, 1)))
    sums = np.stack([new, np.ones(2)], axis=1)
    assert (
        Validation(data, None, [1], TrainingConfig()).clearly_better(sums, np.ones((2, 2)))
        is expected
    )
