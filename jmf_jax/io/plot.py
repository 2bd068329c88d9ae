"""The commands' pictures, for estimates made in Python."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from jmf_jax._utils.errors import InputError, unknown
from jmf_jax._utils.pytree import replace
from jmf_jax.filters.protocol import Estimate
from jmf_jax.inference.groups import resized
from jmf_jax.inference.scores import as_batches, near_the_truth
from jmf_jax.model.mode import Mode
from jmf_jax.model.model import Model
from jmf_jax.model.trajectories import Trajectories, checked_data

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWS = ("states", "modes")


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
    from jmf_jax.io import figures as plots

    if show not in _SHOWS:
        raise unknown("picture", show, _SHOWS)
    if isinstance(estimate, pd.DataFrame):
        if states is None or not {"trajectory", "mode", "first", "last"} <= set(estimate.columns):
            raise InputError("Give the frame that segments returns, and then the observations.")
        data = states if isinstance(states, Trajectories) else Trajectories(states)
        data = (data if model is None else checked_data(model, data))[trajectory]
        ys = np.asarray(data.observations)[0, : data.lengths[0]]
        own = estimate["trajectory"] == trajectory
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
        each, data = as_batches(each, states, model)
        if not -len(data) <= trajectory < len(data):
            raise InputError(f"There are {len(data)} trajectories, so none numbered {trajectory}.")
        each = each if model is None else near_the_truth(model, each, data.states)
        steps = int(data.lengths[trajectory])
        shown[name] = jax.tree.map(lambda leaf, n=steps: leaf[trajectory, :n], each)
    if not shown:
        raise InputError("Give at least one estimate to plot.")
    example = resized(data[trajectory], steps)
    if model is None:
        size = each.mean.shape[-1]
        counts = [e.mode_probs.shape[-1] for e in shown.values() if e.mode_probs is not None]
        model = Model([Mode.linear(np.eye(size), np.zeros((1, size)))] * max(counts, default=1))
        example = replace(example, observations=np.full((1, steps, 1), np.nan))
    draw = plots.plot_estimates if show == "states" else plots.plot_modes
    if (picture := draw(None if path is None else Path(path), model, example, shown)) is None:
        raise InputError("This filter gives no mode probabilities. Show its states instead.")
    return picture
