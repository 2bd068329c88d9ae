"""Scores and statistics for the terminal."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Array

from jmf_jax.estimation.scores import Scores
from jmf_jax.filters.tracked_jmfnet import TrackedJMFNet
from jmf_jax.model.model import Model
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


def score_table(scores: Mapping[str, Scores], filters: Mapping[str, object]) -> str:
    shown = [key for key in _COLUMNS if any(key in row for row in scores.values())]

    def cell(row: Scores, key: str) -> str:
        if key not in row:
            return "-"
        return "not finite" if row[key] is None else format(row[key], _COLUMNS[key][1])

    lines = [["filter", *(_COLUMNS[key][0] for key in shown)]]
    lines += [[name, *(cell(row, key) for key in shown)] for name, row in scores.items()]
    notes = [
        f"\n\n{name} has the tracked gain: it carries a covariance, which the paper's JMFNet does "
        "not. --gain weighted gives the paper's structure."
        for name, filter in filters.items()
        if isinstance(filter, TrackedJMFNet)
    ]
    return _aligned(lines) + "".join(notes[:1])


def parameter_table(
    guessed: Model, learned: Mapping[str, Model], with_errors: Mapping[str, Model]
) -> str:
    def text(values: Array) -> str:
        shown = [f"{value:.4g}" for value in np.ravel(values)]
        return " ".join(
            shown[:_LARGEST_PRINTED_MATRIX] + ["..."] * (len(shown) > _LARGEST_PRINTED_MATRIX)
        )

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
