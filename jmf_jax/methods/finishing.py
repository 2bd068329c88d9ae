"""What is tuned after the last gradient, on filters that keep a covariance."""

from typing import cast

import numpy as np

from jmf_jax.calibration.moments import positive
from jmf_jax.core.precision import as_device_floats
from jmf_jax.core.pytree import T, replace
from jmf_jax.estimation.groups import run_in_groups
from jmf_jax.filters.fitted_imm import FittedIMM
from jmf_jax.filters.protocol import Z_95
from jmf_jax.model.equations import state_error
from jmf_jax.training.losses import HeldOut


def with_calibrated_covariance(filter: T, held_out: HeldOut) -> T:
    """A filter is surer of itself than it should be on data that it has not seen.

    Each state's deviation is scaled to put 95% of the held-out errors within its 95% band.
    """
    if not isinstance(filter, FittedIMM):
        return filter
    sigmas = []
    for each, data in held_out:
        for _, group, estimate in run_in_groups(each, data):
            error = state_error(each.model, estimate.mean, np.asarray(group.states))
            deviation = np.sqrt(np.einsum("btii->bti", estimate.cov))
            sigmas.append((np.abs(error) / deviation).reshape(-1, deviation.shape[-1]))
    pooled = np.concatenate(sigmas)
    tails = [
        np.quantile(c[np.isfinite(c)], 0.95) if np.isfinite(c).any() else np.nan for c in pooled.T
    ]
    factor = positive(np.array(tails) / Z_95, 1.0)
    before = 0 if filter.log_inflation is None else np.asarray(filter.log_inflation)
    return cast(T, replace(filter, log_inflation=as_device_floats(before + np.log(factor))))
