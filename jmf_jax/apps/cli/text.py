"""Scores and statistics for the terminal."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import PyTree

from jmf_jax.apps.multitarget.jpda import JPDA
from jmf_jax.inference.scores import Scores
from jmf_jax.model.model import Model
from jmf_jax.model.parameters import flattened
from jmf_jax.model.statistics import Statistics

_COLUMNS = {
    "mse": ("MSE", "#.4g"),
    "mse_measured": ("MSE measured", "#.4g"),
    "mse_seen": ("MSE seen", "#.4g"),
    "mse_unseen": ("MSE unseen", "#.4g"),
    "nll": ("NLL", "#.4g"),
    "nees": ("NEES", "#.3g"),
    "coverage": ("95% coverage", ".1%"),
    "mode_accuracy": ("mode accuracy", ".1%"),
    "observation_nll": ("observation NLL", "#.4g"),
}
_LARGEST_PRINTED_MATRIX = 8  # Columns that fit a terminal.


def _number(value: float | None, style: str) -> str:
    """The style that keeps trailing zeros also keeps a bare point, which this drops."""
    return format(value, style).removesuffix(".")


def score_table(scores: Mapping[str, Scores]) -> str:
    shown = [key for key in _COLUMNS if any(key in row for row in scores.values())]

    def cell(row: Scores, key: str) -> str:
        if key not in row:
            return "-"
        return "not finite" if row[key] is None else _number(row[key], _COLUMNS[key][1])

    lines = [["filter", *(_COLUMNS[key][0] for key in shown)]]
    lines += [[name, *(cell(row, key) for key in shown)] for name, row in scores.items()]
    return _aligned(lines)


def parameter_table(
    guessed: Model, learned: Mapping[str, Model], with_errors: Mapping[str, Model]
) -> str:
    def text(values: PyTree) -> str:
        shown = [f"{value:.4g}" for value in flattened(values)]
        more = " ..." if len(shown) > _LARGEST_PRINTED_MATRIX else ""
        return " ".join(shown[:_LARGEST_PRINTED_MATRIX]) + more

    lines = [
        ["parameter", "guess", "spread", *learned, *(f"{n}'s standard error" for n in with_errors)]
    ]
    for name, guess in guessed.parameters.items():
        found = (text(model.parameters[name].value) for model in learned.values())
        lines.append(
            [
                name,
                text(guess.value),
                text(guess.spread),
                *found,
                *(text(m.parameters[name].spread) for m in with_errors.values()),
            ]
        )
    return _aligned(lines)


def forecast_table(forecasts: Mapping[str, Mapping[str, list[float | None]]]) -> str:
    """Some of the steps ahead, from 1 to the horizon."""
    horizon = min(len(found["rmse"]) for found in forecasts.values())
    steps = np.unique(np.geomspace(1, horizon, 6).round().astype(int))
    lines = [["rows ahead", *map(str, steps)]]
    for name, found in forecasts.items():
        for key, values in found.items():
            title, style = ("RMSE", "#.3g") if key == "rmse" else _COLUMNS[key]
            cells = ("-" if values[n - 1] is None else _number(values[n - 1], style) for n in steps)
            lines.append([f"{name}, {title}", *cells])
    return _aligned(lines)


def tracker_text(tracker: JPDA) -> str:
    lines = [["sensor", "detection probability", "false alarms per unit volume", "noise factor"]]
    for name, detection, clutter, noise in zip(
        tracker.sensors or ["all"], tracker.detection, tracker.clutter, tracker.noise
    ):
        lines.append(
            [name, f"{detection:.3f}", f"{clutter:.3g}", " ".join(f"{n:.2f}" for n in noise)]
        )
    return _aligned(lines)


def gospa_text(scores: Mapping[str, float], cutoff: float) -> str:
    return (
        "GOSPA {gospa:.4g} with a cutoff of {cutoff:.4g} (localisation {localisation:.4g}, missed "
        "{missed:.4g}, false {false:.4g}), and {switches} identity switches."
    ).format(**scores, cutoff=cutoff)


def _aligned(lines: list[list[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*lines))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in lines
    )


def statistics_text(model: Model, statistics: Statistics) -> str:
    def matrix(title: str, values: np.ndarray) -> str:
        if len(values) > _LARGEST_PRINTED_MATRIX:
            title, values = f"{title}, diagonal", np.diag(values)[None]
        rows = ("  " + " ".join(f"{value:10.3g}" for value in row) for row in values)
        return "\n".join([f"{title}:", *rows])

    parts = [
        matrix(f"{symbol} of {name}", np.asarray(covs)[i])
        for i, name in enumerate(model.mode_names)
        for symbol, covs in (("Q", statistics.Q), ("R", statistics.R))
        if not callable(covs) and covs.size
    ]
    if callable(statistics.transition):
        return "\n".join(parts)
    transition = matrix("transition (rows = from)", np.asarray(statistics.transition))
    return "\n".join([*parts, transition])
