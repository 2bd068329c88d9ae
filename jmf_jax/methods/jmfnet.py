"""JMFNet: the mode network and the gain network, trained in turn."""

import numpy as np

from jmf_jax.core.errors import InputError
from jmf_jax.filters.gains import DirectGain, FactoredGain, Gain, WeightedGain
from jmf_jax.filters.gate import REACQUISITION_FACTOR
from jmf_jax.filters.jmfnet import JMFNet
from jmf_jax.methods.config import TABLE_I, paper_input_size
from jmf_jax.methods.method import Materials, Method, with_first_weights
from jmf_jax.model.model import first_mode_only
from jmf_jax.training.loop import Untrained

_LARGEST_WEIGHTED_GAIN = 16  # States. Its outputs grow with their square.


def build_jmfnet(given: Materials, switching: bool = True) -> Untrained:
    model, calibration, config = given.model, given.calibration, given.config
    inputs = paper_input_size(model if switching else first_mode_only(model))
    mode_sizes = (config.mode_size,) * (1 + config.mode_layers) if switching else ()
    gain_sizes = (config.hidden_size or 4 * inputs, config.hidden_size or 6 * inputs)
    measured = calibration.scales, calibration.start, calibration.gate
    template = JMFNet(model, {}, _gain(given), *measured, config.features, mode_sizes, gain_sizes)
    untrained = with_first_weights(template, given, *(["mode"] if switching else []), "gain")
    # A mode network that sees the innovations is inside the recursion.
    return untrained._replace(shared_gradient=config.features != "paper")


def _gain(given: Materials) -> Gain:
    calibration, config = given.calibration, given.config
    small = max(given.model.shape[1:]) <= _LARGEST_WEIGHTED_GAIN
    if config.gain == "direct":
        return DirectGain(calibration.steady_gain)
    if config.gain == "factored" or (config.gain == "auto" and not small):
        return FactoredGain(calibration.steady_gain, config.gain_rank)
    if calibration.statistics is None or calibration.prior_cov is None:
        raise InputError("The state is too large for a weighted gain. Use the factored one.")
    covs = calibration.prior_cov, np.asarray(calibration.statistics.R, float)
    A, B = (np.linalg.cholesky(cov + 1e-5 * cov * np.eye(cov.shape[1])) for cov in covs)
    return WeightedGain(
        A, B, REACQUISITION_FACTOR * calibration.scales.error * calibration.start.observed
    )


METHOD = Method("jmfnet", build_jmfnet, paper=TABLE_I)
