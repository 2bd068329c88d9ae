"""One scorer for every filter and baseline."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, PyTree

from jmf_jax._utils.arrays import as_array
from jmf_jax._utils.errors import InputError
from jmf_jax._utils.pytree import AnyArray, replace
from jmf_jax.filters.capabilities import NeedsTrueMode, has_capability
from jmf_jax.filters.protocol import Z_95, DiagonalEstimate, Estimate, Filter
from jmf_jax.inference.forecast import Forecast
from jmf_jax.inference.groups import run_in_groups
from jmf_jax.model.equations import is_seen, state_error
from jmf_jax.model.model import Model, state_angles
from jmf_jax.model.trajectories import Trajectories, checked_data

Scores = dict[str, float | None]
# Named groups of state components, each scored apart as "mse_<name>".
Subsets = Mapping[str, Bool[np.ndarray, "state"]]


def score_filter(filter: Filter, data: Trajectories, subsets: Subsets | None = None) -> Scores:
    groups = (
        (group, near_the_truth(filter.model, estimate, group.states))
        for _, group, estimate in run_in_groups(filter, _as_given_to(filter, data))
    )
    return score_estimates(groups, subsets)


def near_the_truth(model: Model, estimate: PyTree, states: AnyArray | None) -> Estimate:
    """Put each angle on the true one's branch, so that a plain difference is its error."""
    if states is None or not state_angles(model).any():
        return estimate
    near = states + state_error(model, np.asarray(estimate.mean), np.asarray(states))
    return estimate._replace(mean=np.where(np.isfinite(states), near, estimate.mean))


def _as_given_to(filter: Filter, data: Trajectories) -> Trajectories:
    if not has_capability(filter, NeedsTrueMode):
        return data
    told = np.maximum(np.asarray(data.modes), 0)[..., None].astype(np.float32)
    return replace(
        data, inputs=told if data.inputs is None else np.concatenate([data.inputs, told], axis=-1)
    )


def score_estimates(
    groups: Iterable[tuple[Trajectories, Estimate]], subsets: Subsets | None = None
) -> Scores:
    """Means over trajectories, steps and components. Unlabelled states count for nothing.

    An estimate that is not finite gives None for the scores that it spoils, never a smaller sum.
    """
    totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
    with np.errstate(all="ignore"):
        for data, estimate in groups:
            for name, pair in _sums(data, estimate, subsets or {}).items():
                totals[name] += pair
    means = {name: total / count for name, (total, count) in totals.items() if count}
    return {name: float(mean) if np.isfinite(mean) else None for name, mean in means.items()}


def _sums(data: Trajectories, estimate: PyTree, subsets: Subsets) -> dict[str, tuple[float, float]]:
    sums = {}
    if data.modes is not None and estimate.mode_probs is not None:
        known = np.asarray(data.modes) >= 0
        sums["mode_accuracy"] = (
            (estimate.mode_probs.argmax(-1) == data.modes)[known].sum(),
            known.sum(),
        )
    labelled = (
        np.zeros(estimate.mean.shape, bool) if data.states is None else np.isfinite(data.states)
    )
    if not labelled.any():
        if estimate.log_likelihood is not None:
            seen = is_seen(data.observations).sum()
            sums["observation_nll"] = -estimate.log_likelihood.sum(dtype=float), seen
        return sums

    error = np.where(labelled, estimate.mean.astype(float) - data.states, 0)
    count = labelled.sum()
    sums["mse"] = (error**2).sum(), count
    for name, subset in subsets.items():
        sums[f"mse_{name}"] = (error[..., subset] ** 2).sum(), labelled[..., subset].sum()
    if estimate.var is not None:
        rows = labelled.any(-1)
        error, labelled, var = error[rows], labelled[rows], estimate.var[rows].astype(float)
        deviation = np.sqrt(var)
        if estimate.cov is None:
            nees, log_det = (terms[labelled].sum() for terms in (error**2 / var, np.log(var)))
        else:
            nees, log_det = _gaussian_terms(error, estimate.cov[rows].astype(float), labelled)
        sums["nll"] = (nees + log_det + count * np.log(2 * np.pi)) / 2, count
        sums["nees"] = nees, count
        sums["coverage"] = (np.abs(error) <= Z_95 * deviation)[labelled].sum(), count
    return sums


def _gaussian_terms(
    error: Float[np.ndarray, "row state"], cov: np.ndarray, labelled: np.ndarray
) -> tuple[float, float]:
    """The sums of eᵀ P⁻¹ e and of log det P, over the labelled components."""
    cov = np.where(labelled[:, :, None] & labelled[:, None], cov, np.eye(cov.shape[-1]))
    sign, log_det = np.linalg.slogdet(cov)
    if not (sign > 0).all():
        return np.inf, np.inf
    return (error * np.linalg.solve(cov, error[..., None])[..., 0]).sum(), log_det.sum()


def score(
    estimate: Estimate | DiagonalEstimate | Forecast,
    states: ArrayLike | Trajectories,
    *,
    model: Model | None = None,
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
    estimate, data = as_batches(estimate, states, model)
    scores = score_estimates(
        [(data, estimate if model is None else near_the_truth(model, estimate, data.states))]
    )
    if not scores:
        raise InputError("There is nothing to score against: every true state is missing.")
    return scores


def as_batches(
    estimate: Estimate | DiagonalEstimate | Forecast, states: Any, model: Model | None
) -> tuple[Estimate, Trajectories]:
    """Both as batches, in NumPy."""
    if not isinstance(estimate, Estimate | DiagonalEstimate | Forecast):
        raise InputError("The first argument must be an Estimate, as run returns.")
    batch = (None,) if np.ndim(estimate.mean) == 2 else ()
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
