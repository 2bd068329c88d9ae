"""Measure what a recording is like under a filter."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from jmf_jax.inference.residuals import best_mode, residuals
from jmf_jax.model.equations import is_seen
from jmf_jax.model.model import named_inputs
from jmf_jax.model.trajectories import Trajectories

FEWEST_ROWS = 10  # With fewer observations, a column's typical size says nothing.
_KEPT = 0.9  # Share of the smallest values in a typical size, so that outliers do not count.


class Signature(NamedTuple):
    """One recording's typical innovations and changes, and its estimated states and inputs."""

    innovation: Float[np.ndarray, "obs"]
    change: Float[np.ndarray, "obs"]
    repeats: Float[np.ndarray, "obs"]
    rows: Float[np.ndarray, "obs"]
    values: Float[np.ndarray, "time column"]


def signatures(filter: PyTree, group: Trajectories, means: np.ndarray) -> Iterator[Signature]:
    """An innovation is that of the mode which best predicts the row from the estimate before.

    That needs no covariance, so it serves every filter.
    """
    model = filter.model
    ys = np.asarray(group.observations)
    us = named_inputs(filter.model, group.inputs)
    if us is None:
        us = np.full((*ys.shape[:2], len(model.inputs)), model.dt or 0.0)
    before = np.concatenate([means[:, :1], means[:, :-1]], 1)
    each_mode = residuals(model, before, means, ys, us if model.inputs else None)[2]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        errors = best_mode(each_mode) / _reported_excess(filter, np.asarray(us))
    values = np.concatenate([means, np.asarray(us)[..., : len(model.inputs)]], -1)
    for n, length in enumerate(np.asarray(group.lengths)):
        seen = [column[is_seen(column)] for column in ys[n, :length].T]
        yield Signature(
            np.array([_typical(column) for column in errors[n, 1:length].T]),
            np.array([_typical(np.diff(column)) for column in seen]),
            np.array([_longest_run(column) for column in seen]),
            np.array([len(column) for column in seen]),
            values[n, :length],
        )


def _typical(values: Float[np.ndarray, "row"]) -> float:
    squares = np.sort(np.square(values[~np.isnan(values)], dtype=float))
    return (
        np.sqrt(squares[: round(_KEPT * len(squares))].mean())
        if len(squares) >= FEWEST_ROWS
        else np.nan
    )


def _longest_run(values: Float[np.ndarray, "row"]) -> int:
    return int(np.diff([-1, *np.flatnonzero(np.diff(values)), len(values) - 1]).max())


def _reported_excess(
    filter: PyTree, us: Float[np.ndarray, "*row input"]
) -> Float[np.ndarray, "*row obs"]:
    """How much worse than usual a sensor says that it is. The filter allows for that."""
    accuracy: PyTree = getattr(getattr(filter, "statistics", filter), "accuracy", None)
    model = filter.model
    excess = np.ones((*us.shape[:-1], len(model.observations)))
    for observation, source in model.accuracy if accuracy else ():
        column = model.observations.index(observation)
        excess[..., column] = np.fmax(
            us[..., model.inputs.index(source)] / float(accuracy.usual[column]), 1
        )
    return excess
