"""What training minimises, and what validation chooses by."""

import warnings
from typing import Any

import chex
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmf_jax.core.linalg import diagonal
from jmf_jax.core.pytree import AnyArray
from jmf_jax.estimation.groups import run_in_groups
from jmf_jax.filters.protocol import Estimate, Filter
from jmf_jax.model.equations import is_seen, state_error
from jmf_jax.model.model import Model
from jmf_jax.model.trajectories import Trajectories
from jmf_jax.training.segments import Rows

_MARGIN = 0.02  # A share of the loss, or nats for each observation. Less is not worth having.
# Likewise. The standard error over two or three recordings is too rough to veto so large a gain.
_SURE_GAIN = 0.1
_LABEL_WEIGHT = 3.0
_LEAST_PROBABILITY = 1e-3  # In validation, so that a few confident mistakes do not decide it.
_NO_KNEE = 1e12  # In squared typical errors.
_PERTURBED_KNEE = 4.0  # Two typical errors. Past that, a staged fault counts logarithmically.


def segment_loss(
    model: Model,
    estimate: Estimate,
    rows: Rows,
    unit: Float[Array, "state"],
    perturbed: Bool[Array, "slot"],
    tempering: float,
    nll_weight: float,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The summed loss of a batch, and the number of its terms.

    With true states it is the squared error in units of the typical error, plus some of their NLL
    where the filter has a covariance. Without, it is the NLL of the observations.
    """
    if rows.states is None:
        nll = jnp.zeros(()) if estimate.log_likelihood is None else -estimate.log_likelihood.sum()
        return nll, is_seen(rows.observations).sum(dtype=float)

    def tempered(square: Array) -> Array:
        """The errors of a staged fault are huge and unavoidable, so they count for still less."""
        staged = _PERTURBED_KNEE * jnp.log1p(square / _PERTURBED_KNEE)
        return jnp.where(
            perturbed[:, None, None], staged, pseudo_huber(square, tempering or _NO_KNEE)
        )

    chex.assert_equal_shape([estimate.mean, rows.states])
    labelled, unit = jnp.isfinite(rows.states), unit[None, None]
    error = (
        jnp.where(
            labelled, state_error(model, estimate.mean, jnp.where(labelled, rows.states, 0)), 0
        )
        / unit
    )
    loss = tempered(error**2)
    if estimate.cov is not None:
        variance = diagonal(estimate.cov) / unit**2 + 1e-8
        loss += nll_weight * jnp.where(
            labelled, tempered(error**2 / variance) + jnp.log(variance), 0
        )
    return loss.sum(), labelled.sum(dtype=float)


def pseudo_huber(square: Any, knee: Any) -> Any:
    """A squared error up to `knee`, and growing as the error's size beyond.

    In real recordings one long fault of a sensor would otherwise decide the sum.
    """
    return 2 * square / (1 + (1 + square / knee) ** 0.5)


def label_loss(estimate: Estimate, rows: Rows) -> Float[Array, ""]:
    """The cross-entropy of the labelled modes, summed as if each row had all of its terms."""
    assert estimate.mode_probs is not None and rows.modes is not None
    terms = (rows.observations if rows.states is None else rows.states).shape[-1]
    return _LABEL_WEIGHT * terms * _cross_entropy(jnp, estimate.mode_probs, rows.modes, 1e-20).sum()


def _cross_entropy(xp: Any, probs: Any, modes: Any, floor: float) -> Any:
    is_true = modes[..., None] == np.arange(probs.shape[-1])[None, None]
    return -xp.where(is_true, xp.log(probs + floor), 0).sum(-1)


def recording_losses(
    filter: Filter, data: Trajectories, knee: Float[np.ndarray, "state"]
) -> Float[np.ndarray, "recording 2"]:
    """Each recording's summed loss, and the number of its terms.

    The loss is the NLL of the modes, if the data have any. Otherwise it is `pseudo_huber` of the
    errors in the user's units or, without true states, the NLL of the observations.
    """
    sums = np.zeros((len(data), 2))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for chosen, group, estimate in run_in_groups(filter, data):
            if group.modes is not None:
                total = _cross_entropy(
                    np, estimate.mode_probs, group.modes, _LEAST_PROBABILITY
                ).sum(1)
                counted = (group.modes >= 0)[..., None]
            elif group.states is None:
                total = -estimate.log_likelihood.sum(1, dtype=float)
                counted = is_seen(group.observations)
            else:
                counted = np.isfinite(group.states)
                error = state_error(filter.model, estimate.mean.astype(float), group.states)
                total = pseudo_huber(np.where(counted, error**2, 0), knee).sum((1, 2))
            sums[chosen] = np.stack([total, counted.sum((1, 2))], axis=1)
    return sums


def loss_name(data: Trajectories) -> str:
    if data.modes is not None:
        return "mode NLL"
    return "observation NLL" if data.states is None else "error"


def is_likelihood(data: Trajectories) -> bool:
    """Whether the loss is that of the observations, whose zero is arbitrary."""
    return data.states is None and data.modes is None


def mean_loss(sums: Float[np.ndarray, "recording 2"]) -> float:
    """The mean over all terms, or inf."""
    total, count = sums.sum(0)
    return float(total / count) if count and np.isfinite(total) else np.inf


def loss_knee(tempering: float, unit: Float[AnyArray, "state"]) -> Float[np.ndarray, "state"]:
    return (tempering or _NO_KNEE) * np.square(unit, dtype=float)


def clearly_better(
    new: Float[np.ndarray, "recording 2"], old: Float[np.ndarray, "recording 2"], data: Trajectories
) -> bool:
    """By the standard error over the recordings, kept between a margin and a sure gain."""
    gains = (old - new)[:, 0] / max(old[:, 1].sum(), 1)
    chance = np.sqrt(len(gains)) * gains.std(ddof=1) if len(gains) > 1 else 0
    unit = 1 if is_likelihood(data) else mean_loss(old)
    return bool(gains.sum() > np.clip(chance, _MARGIN * unit, _SURE_GAIN * unit))
