"""Test forecasts all along a recording, by withholding its observations in turns."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Int

from jmf_jax._utils.arrays import wrap
from jmf_jax._utils.pytree import replace
from jmf_jax.filters.protocol import Z_95, Filter
from jmf_jax.inference.forecast import forecast_pass
from jmf_jax.inference.groups import resized, run_in_groups
from jmf_jax.model.equations import is_seen
from jmf_jax.model.model import observation_angles
from jmf_jax.model.trajectories import Trajectories

_PHASES = 4  # Forecasts start at so many places in each period.


def is_withheld(
    row: Int[np.ndarray, "*row"], observed: np.ndarray | int, horizon: int
) -> Bool[np.ndarray, "*row"]:
    """A run of `observed` rows, then `horizon` rows to forecast, and so on."""
    return row % (observed + horizon) >= observed


def steps_ahead(rows: int, horizon: int, phase: int) -> Int[np.ndarray, "row"]:
    """How far ahead each row is forecast. 0 is a row that is observed."""
    row = np.maximum(np.arange(rows) - 2 * horizon * phase // _PHASES, 0)
    return np.maximum(row % (2 * horizon) - horizon + 1, 0)


def withholding(data: Trajectories, horizon: int) -> Iterator[Trajectories]:
    """The data with the rows to forecast missing, at each phase. With no horizon, as they are."""
    for phase in range(_PHASES if horizon else 1):
        shown = steps_ahead(data.observations.shape[1], horizon, phase) == 0 if horizon else True
        ys = np.where(np.reshape(shown, (-1, 1)), data.observations, np.nan)
        yield replace(data, observations=ys)


def thinning(data: Trajectories, spacing: int) -> Iterator[Trajectories]:
    """The data with only the first reading in every stretch of so many rows, at each phase."""
    seen, rows = is_seen(data.observations), np.arange(data.observations.shape[1])
    before = np.cumsum(seen, 1) - seen
    for phase in np.arange(_PHASES) * spacing // _PHASES:
        is_first = before == before[:, np.maximum(rows - (rows + phase) % spacing, 0)]
        yield replace(data, observations=np.where(is_first, data.observations, np.nan))


def forecast_errors(
    filter: Filter, data: Trajectories, horizon: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]]:
    """Some recordings' indices, each row's steps ahead, the errors and their stated deviations.

    An error is NaN where nothing was forecast, and inf where the forecast is not finite.
    """
    for phase, shown in enumerate(withholding(data, horizon)):
        for chosen, _, found in run_in_groups(filter, shown, forecast_pass):
            ahead = steps_ahead(found.mean.shape[1], horizon, phase)
            truth = resized(data[chosen], len(ahead)).observations
            error = wrap(found.observations - truth, observation_angles(filter.model).min(0))
            error = np.where(is_seen(error), error, np.inf)
            cov = found.observation_cov
            sd = None if cov is None else np.sqrt(np.einsum("btii->bti", cov))
            yield chosen, ahead, np.where(is_seen(truth) & (ahead > 0)[:, None], error, np.nan), sd


def forecast_scores(
    filter: Filter, data: Trajectories, horizon: int
) -> dict[str, list[float | None]]:
    """For 1 to `horizon` steps ahead: the observations' RMSE, and the share in their 95% bands."""
    sums, has_bands = np.zeros((3, horizon + 1)), False
    for _, ahead, error, sd in forecast_errors(filter, data, horizon):
        known, has_bands = ~np.isnan(error), sd is not None
        parts = (
            known,
            np.where(known, error, 0) ** 2,
            np.abs(error) <= Z_95 * (0 if sd is None else sd),
        )
        sums += [np.bincount(ahead, part.sum((0, 2)), horizon + 1) for part in parts]
    with np.errstate(all="ignore"):
        found = {"rmse": np.sqrt(sums[1] / sums[0]), "coverage": sums[2] / sums[0]}
    return {
        name: [float(value) if np.isfinite(value) else None for value in values[1:]]
        for name, values in found.items()
        if has_bands or name == "rmse"
    }
