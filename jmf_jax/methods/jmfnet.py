"""JMFNet: the mode network and the gain network, trained in turn."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jmf_jax.calibration.calibration import calibrate, keeps_covariances
from jmf_jax.core.errors import InputError
from jmf_jax.filters.gains import DirectGain, FactoredGain, Gain, WeightedGain
from jmf_jax.filters.jmfnet import JMFNet
from jmf_jax.filters.outliers import REACQUISITION_FACTOR, with_threshold
from jmf_jax.filters.tracked_jmfnet import TrackedJMFNet
from jmf_jax.methods.config import TABLE_I, Preset, paper_input_size
from jmf_jax.methods.finishing import with_calibrated_covariance
from jmf_jax.methods.fitted_imm import fitted_fields
from jmf_jax.methods.method import Method, Setup, learning_parameters, with_initial_weights
from jmf_jax.model.frames import direction_average
from jmf_jax.model.model import Model, first_mode_only
from jmf_jax.training.loop import Untrained

_MANY_RECORDINGS = 20
_LARGEST_WEIGHTED_GAIN = 16  # States. Its outputs grow with their square.


def build_jmfnet(given: Setup, switching: bool = True) -> Untrained:
    config, groups = given.config, ("mode", "gain") if switching else ("gain",)
    inputs = paper_input_size(given.model if switching else first_mode_only(given.model))
    shape: dict[str, Any] = {
        "mode_sizes": (config.mode_size,) * (1 + config.mode_layers) if switching else (),
        "gain_sizes": (config.hidden_size or 4 * inputs, config.hidden_size or 6 * inputs),
    }
    if config.gain == "tracked" and switching:
        tracked = TrackedJMFNet(**fitted_fields(given), **shape)
        return with_initial_weights(tracked, given, *groups)._replace(predictive=False)
    given = _recalibrated(given, switching)
    calibration = given.calibration
    measured = given.scales, calibration.start, with_threshold(calibration.gate, config.gate)
    template = JMFNet(
        given.model,
        {},
        _gain(given),
        *measured,
        config.features,
        **shape,
        accuracy=calibration.accuracy,
        context=given.context,
    )
    untrained = learning_parameters(with_initial_weights(template, given, *groups), given)
    # A mode network that sees the innovations is inside the recursion.
    return untrained._replace(shared_gradient=config.features != "paper")


def _recalibrated(given: Setup, switching: bool) -> Setup:
    """Start from the fitted IMM's parameters, and measure the scales of the modes in use."""
    model = given.model
    if model.parameters and keeps_covariances(model):
        model = given.trained["fitted-imm"]().model
    elif switching or len(model.modes) == 1:
        return given
    assumed = model if switching else first_mode_only(model)
    lacks_modes = assumed.shape != model.shape
    known = {} if lacks_modes else given.known
    return given._replace(
        model=model,
        calibration=calibrate(assumed, given.data, given.validation, known, lacks_modes),
    )


def _gain(given: Setup) -> Gain:
    calibration, config = given.calibration, given.config
    small = max(given.model.shape[1:]) <= _LARGEST_WEIGHTED_GAIN
    if config.gain == "direct":
        return DirectGain(calibration.steady_gain)
    if config.gain == "factored" or (config.gain == "auto" and not small):
        return FactoredGain(calibration.steady_gain, config.gain_rank)
    if calibration.noise_cov is None or calibration.prior_cov is None:
        raise InputError("The state is too large for a weighted gain. Use the factored one.")
    covs = [calibration.prior_cov, calibration.noise_cov]
    if (axes := given.context.axes) is not None:
        pairs = zip(covs, (axes.states, axes.observations))
        covs = [np.asarray(direction_average(jnp.asarray(c), v), float) for c, v in pairs]
    A, B = (np.linalg.cholesky(cov + 1e-5 * cov * np.eye(cov.shape[1])) for cov in covs)
    return WeightedGain(
        A, B, REACQUISITION_FACTOR * given.scales.error * calibration.start.observed
    )


def _defaults(model: Model, recordings: int) -> Preset:
    """Programs rely on a JMFNet of few recordings having a covariance, so it keeps one."""
    tracked = recordings < _MANY_RECORDINGS and keeps_covariances(model)
    return {"gain": "tracked", "batches": 100, "weight_decay": 5.0} if tracked else {}


METHOD = Method(
    "jmfnet",
    build_jmfnet,
    quick={"stall": 0.015},
    paper=TABLE_I,
    defaults=_defaults,
    builds_on=("fitted-imm",),
    finishing=(with_calibrated_covariance,),
    is_imm=lambda config: config.gain == "tracked",
    weighs_modes=True,
    complexity=2,
)
