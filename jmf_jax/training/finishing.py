"""What is tuned after the last gradient, on filters that keep a covariance."""

from typing import TypeVar

import numpy as np

from jmf_jax.filters.dataset import run_in_groups
from jmf_jax.filters.fitted_imm import FittedIMM
from jmf_jax.filters.neural_imm import NeuralIMM
from jmf_jax.filters.protocol import Z_95
from jmf_jax.pytree import replace
from jmf_jax.training.calibration import WIDE_GATE, as_device_floats, sample_of
from jmf_jax.training.losses import validation_loss
from jmf_jax.training.moments import positive, typical
from jmf_jax.trajectories import Trajectories

Gated = TypeVar("Gated", FittedIMM, NeuralIMM)

_TIGHTENINGS = (0.5, 0.7, 1.0)
_AS_GOOD = 1.02


def with_tightest_gate(filter: Gated, data: Trajectories, validation: Trajectories) -> Gated:
    """On data with outliers, narrow the gate as far as that costs nothing.

    The gate is as wide as the noisiest mode. Fitting often makes one mode far noisier than the
    guess for which the gate was chosen, and then outliers get in.
    """
    if filter.gate.sigmas >= WIDE_GATE.sigmas:
        return filter
    parts = sample_of(filter.model, data), validation  # Outliers are too rare for validation alone.
    tried = [
        replace(filter, gate=replace(filter.gate, sigmas=factor * filter.gate.sigmas))
        for factor in _TIGHTENINGS
    ]
    costs = np.array([sum(validation_loss(each, part) for part in parts) for each in tried])
    costs[~np.isfinite(costs)] = np.inf
    return tried[np.argmax(costs <= _AS_GOOD * costs.min())] if costs.min() < np.inf else filter


def with_honest_widths(filter: NeuralIMM, validation: Trajectories) -> NeuralIMM:
    """A network is surer of itself than it should be on data that it has not seen.

    Each state's deviation is scaled to fit the validation errors: by their mean square, or by
    their 95th percentile if that asks for more.
    """
    sigmas = []
    for _, group, estimate in run_in_groups(filter, validation):
        deviation = np.sqrt(np.einsum("btii->bti", estimate.cov))
        sigmas.append(
            (np.abs(estimate.mean - group.states) / deviation).reshape(-1, deviation.shape[-1])
        )
    pooled = np.concatenate(sigmas)
    tails = [
        np.quantile(c[np.isfinite(c)], 0.95) if np.isfinite(c).any() else np.nan for c in pooled.T
    ]
    factor = positive(np.maximum(typical(pooled), np.array(tails) / Z_95), 1.0)
    return replace(filter, log_width=as_device_floats(np.log(factor)))
