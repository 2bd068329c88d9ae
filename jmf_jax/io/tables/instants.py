"""Merge the rows of one instant, for a model that cannot take a step of no time."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jmf_jax._utils.arrays import wrap
from jmf_jax.io.tables.cells import Cells
from jmf_jax.model.equations import is_seen
from jmf_jax.model.model import Model, accuracy_inputs, observation_angles

Rows = Float[np.ndarray, "row column"]


def merged_readings(
    cells: Cells, model: Model, step: Int[np.ndarray, "row"], ys: Rows, us: Rows
) -> tuple[Rows, Rows]:
    """Each row's observations and inputs, as those of its whole step.

    Updating once with the readings' weighted mean is the same as updating with each in turn. What
    that mean is worth goes into its reported accuracy or, failing that, into one more input for
    each observation. See `equations.reading_weights`.
    """
    _check_inputs(cells, model, step, us)

    def summed(values: Rows) -> Rows:
        return pd.DataFrame(values).groupby(step).transform("sum").to_numpy()

    seen, deviations = is_seen(ys), _deviations(model, us)
    weights = seen / np.nan_to_num(deviations, nan=1) ** 2
    total, first = summed(weights), latest(np.where(seen, ys, np.nan), step)
    offsets = wrap(np.where(seen, ys - first, 0), _angles(model))
    ys = first + summed(weights * offsets) / np.where(total > 0, total, 1)

    us, reported = us.copy(), summed(seen & np.isfinite(deviations)) > 0
    us[:, accuracy_inputs(model)] = np.nan
    for observation, source in model.accuracy:
        j, k = model.observations.index(observation), model.inputs.index(source)
        us[reported[:, j], k] = total[reported[:, j], j] ** -0.5
    left = np.where(total > 0, total * np.nan_to_num(_deviations(model, us), nan=1) ** 2, 1)
    return ys, us if np.allclose(left, 1) else np.hstack([us, left])


def latest(values: Rows, step: Int[np.ndarray, "row"]) -> Rows:
    """The last value that each step has."""
    return pd.DataFrame(values).groupby(step).transform("last").to_numpy()


def _angles(model: Model) -> Bool[np.ndarray, "obs"]:
    return observation_angles(model).max(0)


def _deviations(model: Model, us: Rows) -> Rows:
    """NaN where none is reported."""
    found = np.full((len(us), len(model.observations)), np.nan)
    for observation, source in model.accuracy:
        found[:, model.observations.index(observation)] = us[:, model.inputs.index(source)]
    return np.where(found > 0, found, np.nan)


def _check_inputs(cells: Cells, model: Model, step: Int[np.ndarray, "row"], us: Rows) -> None:
    differs = (us != latest(us, step)) & ~accuracy_inputs(model)[None]
    for row, column in np.argwhere(differs)[:1]:
        raise cells.error(
            int(row),
            model.inputs[column],
            "rows of one instant differ in this input, but the model takes them as one step. Give "
            'it an input named "dt", or use the stock motions.',
        )
