"""What is tuned after the last gradient, on filters that keep a covariance."""

from typing import TypeVar

import numpy as np

from jmf_jax.calibration.calibration import WIDE_GATE, sample_of
from jmf_jax.calibration.moments import positive, robust_rms
from jmf_jax.core.precision import as_device_floats
from jmf_jax.core.pytree import replace
from jmf_jax.estimation.groups import run_in_groups
from jmf_jax.filters.fitted_imm import FittedIMM
from jmf_jax.filters.neural_imm import NeuralIMM
from jmf_jax.filters.protocol import Z_95
from jmf_jax.methods.method import Materials
from jmf_jax.training.losses import validation_loss

Gated = TypeVar("Gated", FittedIMM, NeuralIMM)

_TIGHTENINGS = (0.5, 0.7, 1.0)  # Below half, a gate of 5 deviations would cut into plain noise.
_AS_GOOD = 1.02  # A smaller difference in loss may be chance.


def with_tightest_gate(filter: Gated, given: Materials) -> Gated:
    """On data with outliers, narrow the gate as far as that costs nothing.

    The gate is as wide as the noisiest mode. Fitting often makes one mode far noisier than the
    guess for which the gate was chosen, and then outliers get in.
    """
    if filter.gate.sigmas >= WIDE_GATE.sigmas:
        return filter
    # Outliers are too rare for validation alone.
    parts = sample_of(filter.model, given.data), given.validation
    tried = [
        replace(filter, gate=replace(filter.gate, sigmas=factor * filter.gate.sigmas))
        for factor in _TIGHTENINGS
    ]
    costs = np.array([sum(validation_loss(each, part) for part in parts) for each in tried])
    costs[~np.isfinite(costs)] = np.inf
    return tried[np.argmax(costs <= _AS_GOOD * costs.min())] if costs.min() < np.inf else filter


def with_calibrated_covariance(filter: NeuralIMM, given: Materials) -> NeuralIMM:
    """A network is surer of itself than it should be on data that it has not seen.

    Each state's deviation is scaled to fit the validation errors: by their mean square, or by
    their 95th percentile if that asks for more.
    """
    sigmas = []
    for _, group, estimate in run_in_groups(filter, given.validation):
        deviation = np.sqrt(np.einsum("btii->bti", estimate.cov))
        sigmas.append(
            (np.abs(estimate.mean - group.states) / deviation).reshape(-1, deviation.shape[-1])
        )
    pooled = np.concatenate(sigmas)
    tails = [
        np.quantile(c[np.isfinite(c)], 0.95) if np.isfinite(c).any() else np.nan for c in pooled.T
    ]
    factor = positive(np.maximum(robust_rms(pooled), np.array(tails) / Z_95), 1.0)
    return replace(filter, log_inflation=as_device_floats(np.log(factor)))
