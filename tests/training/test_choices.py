"""What counts as clearly better on held-out recordings."""

import numpy as np
import pytest

import jmf_jax as jmf
from jmf_jax.methods.auto import chosen
from jmf_jax.methods.method import Trained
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


@pytest.mark.parametrize(
    ("middle", "last", "expected"),
    [
        ([0.99, 0.99], [0.99, 0.99], "simple"),
        ([0.9, 0.9], [0.89, 0.89], "middle"),
        ([0.9, 0.9], [0.8, 0.8], "last"),
        ([0.2, 1.04], [0.9, 0.9], "middle"),  # Only the last clearly wins, but not over this one.
    ],
)
def test_auto_takes_the_simplest_filter_that_none_clearly_beats(middle, last, expected):
    class Given(Validation):
        def blocks(self, filter, final=False):
            return np.stack([filter, np.ones(2)], axis=1)

    data = jmf.Trajectories(np.zeros((2, 3, 1)), np.zeros((2, 3, 1)))
    validation = Given(data, None, [1], TrainingConfig())
    losses = {"simple": [1.0, 1.0], "middle": middle, "last": last}
    trained = {name: Trained(name, None, [], each, validation, {}) for name, each in losses.items()}
    assert chosen("auto", trained).filter == expected
