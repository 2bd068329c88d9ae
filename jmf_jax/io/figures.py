"""A run's pictures. Importing this module imports matplotlib, so it is done late."""

import contextlib
import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jmf_jax.filters.protocol import Z_95, Estimate
from jmf_jax.inference.readings import measured_states
from jmf_jax.inference.scores import Scores
from jmf_jax.io.files import replacing
from jmf_jax.learn.sgd import History
from jmf_jax.model.model import Model
from jmf_jax.model.trajectories import Trajectories

# Users' names are text: a $ in one starts no formula.
_STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}
_MOST_PANELS = 6  # More would not fit a screen.


class _Picture(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows it, whether or not pyplot is in use."""
        self.savefig(image := io.BytesIO(), format="png", dpi=100)
        return image.getvalue()


@contextlib.contextmanager
def figure(path: Path | None, width: float, height: float) -> Iterator[Figure]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas = _Picture(figsize=(width, height), layout="constrained")
        yield canvas
        if path is not None:
            with replacing(path, "wb") as file:
                canvas.savefig(file, format=path.suffix[1:] or "png", dpi=100)


def plot_estimates(
    path: Path | None, model: Model, example: Trajectories, estimates: Mapping[str, Estimate]
) -> Figure:
    """Each state of one trajectory and, where the truth is known, each filter's error."""
    shown = np.unique(np.linspace(0, len(model.states) - 1, _MOST_PANELS).round().astype(int))
    shown = shown if model.states else shown[:0]
    seen = np.flatnonzero(np.isfinite(example.observations[0]).any(0)).tolist()
    measured = {i: state for i, state in measured_states(model).items() if i in seen}
    others = [i for i in seen if i not in measured][:_MOST_PANELS]
    truth = None if example.states is None else np.asarray(example.states[0])
    ys, panels = np.asarray(example.observations[0]), max(len(shown) + bool(others), 1)
    with figure(path, 12, 0.8 + 1.7 * panels) as canvas:
        grid = canvas.subplots(panels, 1 if truth is None else 2, sharex=True, squeeze=False)
        for axes, state in zip(grid, shown):
            axes[0].set_ylabel(model.states[state])
            for column in (i for i, target in measured.items() if target == state):
                axes[0].plot(ys[:, column], ".", color="0.65", markersize=3, label="observations")
            if truth is not None and np.isfinite(truth[:, state]).any():
                axes[0].plot(truth[:, state], "k", linewidth=2, label="truth")
                axes[1].axhline(0, color="k", linewidth=0.5)
            for colour, (name, estimate) in enumerate(estimates.items()):
                _draw(axes[0], estimate, state, 0, f"C{colour}", name)
                if truth is not None:
                    _draw(axes[1], estimate, state, truth[:, state], f"C{colour}", name)
        if others:
            dots = grid[-1, 0].plot(ys[:, others], ".", markersize=3)
            grid[-1, 0].legend(dots, [model.observations[i] for i in others], ncols=3, fontsize=8)
            grid[-1, 0].set_ylabel("observations")
        for column, title in zip(grid.T, ("Estimates", "Errors")):
            column[0].set_title(f"{title} (bands: 95%)")
            column[-1].set_xlabel("step")
        if others and truth is not None:
            grid[-1, 1].remove()
            grid[-2, 1].set_xlabel("step")
            grid[-2, 1].tick_params(labelbottom=True)
        labelled = dict(zip(*grid[0, 0].get_legend_handles_labels()[::-1]))
        if labelled:
            canvas.legend(labelled.values(), labelled, loc="outside upper center", ncols=8)
    return canvas


def _draw(
    axes: Axes, estimate: Estimate, state: int, zero: np.ndarray | float, colour: str, name: str
) -> None:
    line = np.asarray(estimate.mean)[:, state] - zero
    axes.plot(line, color=colour, linewidth=1, label=name)
    if estimate.var is not None:
        half = Z_95 * np.sqrt(np.asarray(estimate.var)[:, state])
        half = np.minimum(half, 5 * np.median(half))  # A vague start would flatten all the rest.
        axes.fill_between(
            range(len(line)), line - half, line + half, color=colour, alpha=0.15, lw=0
        )


def plot_modes(
    path: Path | None, model: Model, example: Trajectories, estimates: Mapping[str, Estimate]
) -> Figure | None:
    rows = {name: e.mode_probs for name, e in estimates.items() if e.mode_probs is not None}
    if example.modes is not None:
        one_hot = np.asarray(example.modes[0])[:, None] == np.arange(len(model.modes))
        rows = {"truth": one_hot, **rows}
    if not rows:
        return None
    with figure(path, 12, 1 + 1.2 * len(rows)) as canvas:
        grid = canvas.subplots(len(rows), sharex=True, squeeze=False)[:, 0]
        for axes, (name, probs) in zip(grid, rows.items()):
            areas = axes.stackplot(range(len(probs)), np.asarray(probs, float).T, step="mid", lw=0)
            axes.set(ylabel=name, ylim=(0, 1), xmargin=0)
        grid[-1].set_xlabel("step")
        title = "Mode probabilities"
        canvas.legend(areas, model.mode_names, loc="outside upper center", ncols=8, title=title)
    return canvas


def plot_segments(
    path: Path | None,
    stretches: pd.DataFrame,
    ys: np.ndarray,
    labels: Sequence[str],
    modes: Sequence[str],
) -> Figure:
    """Each observation, [time, obs], over a band for each stretch of one mode."""
    shown = min(ys.shape[1], _MOST_PANELS)
    with figure(path, 12, 1.2 + 1.7 * shown) as canvas:
        grid = canvas.subplots(shown, sharex=True, squeeze=False)[:, 0]
        for axes, column, label in zip(grid, ys.T, labels):
            axes.plot(column, "k.-", linewidth=0.7, markersize=2)
            for colour, mode in enumerate(modes):
                own = stretches[stretches["mode"] == mode]
                spans = list(zip(own["first"] - 0.5, own["last"] - own["first"] + 1))
                style: Any = {"color": f"C{colour}", "alpha": 0.25, "lw": 0, "label": mode}
                axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), **style)
            axes.set(ylabel=label, xmargin=0)
        grid[-1].set_xlabel("row")
        canvas.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=8)
    return canvas


def plot_learning(path: Path, histories: Mapping[str, History]) -> None:
    with figure(path, 10, 3.8) as canvas:
        panels = canvas.subplots(1, 2)
        for name, history in histories.items():
            panels[0].plot(range(1, len(history)), [e["train"] for e in history[1:]], ".-")
            panels[1].plot([entry["validation"] for entry in history], ".-", label=name)
        scores = np.array([e["validation"] for history in histories.values() for e in history])
        if scores.min() > 0 and scores.max() > 10 * scores.min():
            panels[1].set_yscale("log")
            panels[1].yaxis.set_major_formatter("{x:g}")
            panels[1].yaxis.set_minor_formatter("")
        for axes, label in zip(panels, ("training loss (scaled)", "validation loss")):
            axes.set(xlabel="epoch", ylabel=label)
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        panels[1].legend()


def plot_scores(path: Path, scores: Mapping[str, Scores]) -> None:
    for key, label in (("mse", "test MSE"), ("observation_nll", "test NLL of an observation")):
        values = {n: value for n, row in scores.items() if (value := row.get(key)) is not None}
        if values:
            with figure(path, 7, 1 + 0.4 * len(values)) as canvas:
                axes = canvas.subplots()
                axes.bar_label(
                    axes.barh(list(values), list(values.values())), fmt="%.4g", padding=3
                )
                axes.invert_yaxis()
                axes.set(xlabel=label, xmargin=0.12)
            return
