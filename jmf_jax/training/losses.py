"""What training minimises, and what validation chooses by."""

import warnings
from collections.abc import Sequence

import chex
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmf_jax.core.linalg import diagonal
from jmf_jax.estimation.groups import run_in_groups
from jmf_jax.filters.protocol import Estimate, Filter
from jmf_jax.model.equations import is_seen, state_error
from jmf_jax.model.model import Model
from jmf_jax.model.trajectories import Trajectories
from jmf_jax.training.segments import Rows

_PERTURBED_KNEE = 4.0  # Two typical errors. Past that, a staged fault counts logarithmically.

HeldOut = Sequence[tuple[Filter, Trajectories]]  # Filters, each with data that it has not seen.


def segment_loss(
    model: Model,
    estimate: Estimate,
    rows: Rows,
    unit: Float[Array, "state"],
    perturbed: Bool[Array, "slot"],
    distance: bool,
    tempering: float,
    nll_weight: float,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The summed loss of a batch, and the number of its terms.

    With true states it is the squared error in units of the typical error, plus some of their NLL
    where the filter has a covariance. Without, it is the NLL of the observations.
    """
    if rows.states is None:
        assert estimate.log_likelihood is not None
        return -estimate.log_likelihood.sum(), is_seen(rows.observations).sum(dtype=float)

    def tempered(square: Array) -> Array:
        """Errors in an outage, real or staged, are huge and unavoidable. They must not rule."""
        ordinary = tempering * jnp.log1p(square / tempering) if tempering else square
        return jnp.where(
            perturbed[:, None, None],
            _PERTURBED_KNEE * jnp.log1p(square / _PERTURBED_KNEE),
            ordinary,
        )

    chex.assert_equal_shape([estimate.mean, rows.states])
    labelled, unit = jnp.isfinite(rows.states), unit[None, None]
    error = (
        jnp.where(
            labelled, state_error(model, estimate.mean, jnp.where(labelled, rows.states, 0)), 0
        )
        / unit
    )
    # Pseudo-Huber: in a few recordings one fault of a sensor would rule a sum of squares.
    loss = 2 * jnp.sqrt(1 + error**2) - 2 if distance else tempered(error**2)
    if estimate.cov is not None:
        variance = diagonal(estimate.cov) / unit**2 + 1e-8
        loss += nll_weight * jnp.where(
            labelled, tempered(error**2 / variance) + jnp.log(variance), 0
        )
    return loss.sum(), labelled.sum(dtype=float)


def recording_losses(held_out: HeldOut) -> Float[np.ndarray, "recording 2"]:
    """Each recording's summed loss, and the number of its terms.

    The loss is the squared error in the user's units or, without true states, the NLL of the
    observations. Folds are judged by each row's root mean square error instead: in a few
    recordings, luck in one outage would decide the sum of squares.
    """
    sums, root = [], len(held_out) > 1
    for filter, data in held_out:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            for _, group, estimate in run_in_groups(filter, data):
                if group.states is None:
                    total = -estimate.log_likelihood.sum(1, dtype=float)
                    counted = is_seen(group.observations)
                else:
                    counted = np.isfinite(group.states)
                    error = state_error(filter.model, estimate.mean.astype(float), group.states)
                    squares = np.where(counted, error**2, 0).sum(2)
                    total = (np.sqrt(squares * counted.sum(2)) if root else squares).sum(1)
                sums.append(np.stack([total, counted.sum((1, 2))], axis=1))
    return np.concatenate(sums)


def loss_name(held_out: HeldOut) -> str:
    if held_out[0][1].states is None:
        return "observation NLL"
    return "mean error" if len(held_out) > 1 else "MSE"


def validation_loss(held_out: HeldOut) -> float:
    """The mean over all terms, or inf."""
    total, count = recording_losses(held_out).sum(0)
    return float(total / count) if count and np.isfinite(total) else np.inf
