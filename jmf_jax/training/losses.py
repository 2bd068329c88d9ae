"""What training minimises, and what validation chooses by."""

import chex
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmf_jax.core.linalg import diagonal
from jmf_jax.estimation.groups import run_in_groups
from jmf_jax.filters.protocol import Estimate, Filter
from jmf_jax.model.equations import is_seen
from jmf_jax.model.trajectories import Trajectories
from jmf_jax.training.segments import Rows

_PERTURBED_KNEE = 4.0  # Two typical errors. Past that, a staged fault counts logarithmically.


def segment_loss(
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
    error = jnp.where(labelled, estimate.mean - jnp.where(labelled, rows.states, 0), 0) / unit
    loss = tempered(error**2)
    if estimate.cov is not None:
        variance = diagonal(estimate.cov) / unit**2 + 1e-8
        loss += nll_weight * jnp.where(
            labelled, tempered(error**2 / variance) + jnp.log(variance), 0
        )
    return loss.sum(), labelled.sum(dtype=float)


def validation_loss(filter: Filter, data: Trajectories) -> float:
    """The MSE in the user's units or, without true states, the NLL of an observation."""
    total, count = 0.0, 0
    for _, group, estimate in run_in_groups(filter, data):
        if group.states is None:
            total -= float(np.sum(estimate.log_likelihood, dtype=float))
            count += int(is_seen(group.observations).sum())
        else:
            labelled = np.isfinite(group.states)
            total += float(np.sum((estimate.mean - group.states)[labelled].astype(float) ** 2))
            count += int(labelled.sum())
    return total / count if count else np.nan
