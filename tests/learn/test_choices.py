"""What counts as clearly better on held-out recordings."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmf_jax as jmf
from jmf_jax.learn.choice import candidates, chosen
from jmf_jax.learn.config import Config
from jmf_jax.learn.training import Training
from jmf_jax.learn.validation import Validation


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
    assert Validation(data, None, [1], Config()).clearly_better(sums, np.ones((2, 2))) is expected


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
    assert choice(10, simple=[1, 1], middle=middle, last=last) == expected


@pytest.mark.parametrize(("loss", "expected"), [(0.9, "simple"), (0.5, "network")])
def test_one_held_out_recording_must_show_a_wide_win(loss, expected):
    assert choice(1, simple=[1, 1], network=[loss, loss]) == expected


def test_a_filter_whose_error_bars_are_far_too_narrow_is_passed_over():
    assert choice(10, {"network": 0.6}, simple=[1, 1], network=[0.5, 0.5]) == "simple"
    assert (
        choice(10, {"network": 0.6, "simple": 0.5}, simple=[1, 1], network=[0.5, 0.5]) == "network"
    )


@pytest.mark.parametrize(("own", "expected"), [(1.1, "simple"), (0.9, "network")])
def test_a_win_must_also_show_on_the_training_recordings(own, expected):
    trained_on = {"simple": [1, 1], "network": [own, own]}
    assert choice(1, None, trained_on, simple=[1, 1], network=[0.1, 0.1]) == expected


def choice(recordings, coverages=None, trained_on=None, **losses):
    class Given(Validation):
        def blocks(self, filter, final=False):
            return np.stack([self.losses[filter.name], np.ones(2)], axis=1)

        def coverage(self, filter):
            return (coverages or {}).get(filter.name, 0.95)

    model = jmf.Model([jmf.Mode.linear([[1]], [[1]])])
    data = jmf.Trajectories(*np.zeros((2, recordings, 3, 1)))
    filters = {name: SimpleNamespace(name=name, model=model) for name in losses}
    held_out, own = (Given(data, None, [1], Config()) for _ in range(2))
    held_out.losses, own.losses = losses, trained_on or losses
    return chosen(filters, held_out, own)[0]


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize(("ranges", "tried"), [(False, True), (True, False)])
def test_auto_leaves_out_jmfnet_for_a_body_that_is_tracked_by_ranges(ranges, tried):
    linear = jmf.systems.linear()
    h = (lambda x, u: jnp.hypot(x[0] - np.array([0, 900]), x[2])) if ranges else lambda x, u: x[::2]
    model = jmf.Model([jmf.Mode(linear.model.modes[0].f, h)], linear.model.states, ["a", "b"])
    system = jmf.systems.System(model, jmf.Statistics(0.1, 1), linear.x0, 20)
    setup = Training(model, system.sample(jax.random.key(0), 10), None, 0, "quick", {}).setup
    assert ("jmfnet" in candidates(setup, 0)) is tried
