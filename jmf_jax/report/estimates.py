"""The commands' scores and pictures, for estimates made in Python."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from jmf_jax.core.arrays import as_array
from jmf_jax.core.errors import InputError, unknown
from jmf_jax.core.pytree import replace
from jmf_jax.estimation.groups import resized
from jmf_jax.estimation.scores import Scores, near_the_truth, score_estimates
from jmf_jax.filters.protocol import Estimate
from jmf_jax.model.mode import Mode
from jmf_jax.model.model import Model
from jmf_jax.model.trajectories import Trajectories, checked_data

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWS = ("states", "modes")


def score(
    estimate: Estimate, states: ArrayLike | Trajectories, *, model: Model | None = None
) -> Scores:
    """Score an estimate as the commands do. docs/filters.md explains the scores.

    Args:
        estimate: From `run`, `smooth` or `forecast`.
        states: The truth, shaped like `estimate.mean`, with NaN where it is not known. Or
            `Trajectories`, whose modes are then scored too.
        model: Says which states are angles, and matches a frame's columns by name.

    Returns:
        "mse" and, where they apply, "nll", "nees", "coverage" and "mode_accuracy". A score that
        is not finite is None.

    Raises:
        InputError: If the shapes differ, or nothing can be scored.
    """
    estimate, data = _paired(estimate, states, model)
    scores = score_estimates(
        [(data, estimate if model is None else near_the_truth(model, estimate, data.states))]
    )
    if not scores:
        raise InputError("There is nothing to score against: every true state is missing.")
    return scores


def plot(
    estimate: Estimate | Mapping[str, Estimate] | pd.DataFrame,
    states: ArrayLike | Trajectories | None = None,
    *,
    model: Model | None = None,
    show: str = "states",
    trajectory: int = 0,
    path: str | PathLike[str] | None = None,
) -> "Figure":
    """Draw one trajectory as `train` does.

    Args:
        estimate: From `run`, `smooth` or `forecast`. Or several, by name. Or the frame of
            `segments`, which is drawn under the observations that `states` then gives.
        states: As for `score`. With `Trajectories` and a `model`, the observations are drawn too.
        model: Gives the names.
        show: "states" for each state with its 95% band and its error, or "modes".
        trajectory: Which of a batch.
        path: A file to save it in.

    Returns:
        The matplotlib figure, which a notebook shows.

    Raises:
        InputError: If the shapes differ, or there are no mode probabilities to show.
    """
    from jmf_jax.report import plots

    if show not in _SHOWS:
        raise unknown("picture", show, _SHOWS)
    if isinstance(estimate, pd.DataFrame):
        if states is None or not {"trajectory", "mode", "first", "last"} <= set(estimate.columns):
            raise InputError("Give the frame that segments returns, and then the observations.")
        data = states if isinstance(states, Trajectories) else Trajectories(states)
        data = (data if model is None else checked_data(model, data))[trajectory]
        ys, own = (
            np.asarray(data.observations)[0, : data.lengths[0]],
            estimate["trajectory"] == trajectory,
        )
        labels = model.observations if model else dict(data.labels).get("observations")
        labels = labels or tuple(f"y{i}" for i in range(ys.shape[1]))
        modes = model.mode_names if model else list(estimate["mode"].unique())
        return plots.plot_segments(
            None if path is None else Path(path), estimate[own], ys, labels, modes
        )
    shown = {}
    for name, each in (
        estimate if isinstance(estimate, Mapping) else {"estimate": estimate}
    ).items():
        each, data = _paired(each, states, model)
        if not -len(data) <= trajectory < len(data):
            raise InputError(f"There are {len(data)} trajectories, so none numbered {trajectory}.")
        each = each if model is None else near_the_truth(model, each, data.states)
        steps = int(data.lengths[trajectory])
        shown[name] = jax.tree.map(lambda leaf, n=steps: leaf[trajectory, :n], each)
    if not shown:
        raise InputError("Give at least one estimate to plot.")
    example = resized(data[trajectory], steps)
    if model is None:
        size, counts = (
            each.mean.shape[-1],
            [e.mode_probs.shape[-1] for e in shown.values() if e.mode_probs is not None],
        )
        model = Model([Mode.linear(np.eye(size), np.zeros((1, size)))] * max(counts, default=1))
        example = replace(example, observations=np.full((1, steps, 1), np.nan))
    draw = plots.plot_estimates if show == "states" else plots.plot_modes
    if (picture := draw(None if path is None else Path(path), model, example, shown)) is None:
        raise InputError("This filter gives no mode probabilities. Show its states instead.")
    return picture


def _paired(estimate: Estimate, states: Any, model: Model | None) -> tuple[Estimate, Trajectories]:
    """Both as batches, in NumPy."""
    if not isinstance(estimate, Estimate):
        raise InputError("The first argument must be an Estimate, as run returns.")
    batch = (None,) * (np.ndim(estimate.mean) == 2)
    estimate = jax.tree.map(lambda leaf: np.asarray(leaf)[batch], estimate)
    if isinstance(states, Trajectories):
        data = jax.tree.map(np.asarray, states if model is None else checked_data(model, states))
        shape = (
            *data.observations.shape[:2],
            *(estimate.mean if data.states is None else data.states).shape[2:],
        )
    else:
        truth = as_array("states", states, model.states if model else ())
        shape = estimate.mean.shape if truth is None else (*[1] * len(batch), *truth.shape)
    if shape != estimate.mean.shape:
        raise InputError(
            f"The states have shape {shape}, but the estimate's mean {estimate.mean.shape}."
        )
    if not isinstance(states, Trajectories):
        data = Trajectories(
            np.full((*shape[:2], 1), np.nan), None if truth is None else np.asarray(truth)[batch]
        )
    return estimate, data
