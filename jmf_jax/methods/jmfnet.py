"""JMFNet: the mode network and the gain network, trained in turn."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jmf_jax.calibration.calibration import calibrate, keeps_covariances
from jmf_jax.core.errors import InputError
from jmf_jax.core.pytree import replace
from jmf_jax.filters.gains import DirectGain, FactoredGain, Gain, WeightedGain
from jmf_jax.filters.jmfnet import JMFNet
from jmf_jax.filters.outliers import REACQUISITION_FACTOR, with_threshold
from jmf_jax.filters.paired_jmfnet import PairedJMFNet
from jmf_jax.filters.tracked_jmfnet import TrackedJMFNet
from jmf_jax.methods.config import ON_THE_IMM, TABLE_I, Config, Preset, paper_input_size
from jmf_jax.methods.finishing import with_calibrated_covariance
from jmf_jax.methods.fitted_imm import fitted_fields
from jmf_jax.methods.method import Method, Setup, Untrained, with_initial_weights
from jmf_jax.model.frames import direction_average
from jmf_jax.model.model import Model, first_mode_only
from jmf_jax.training.tunable import Tunable, no_shifts

_LARGEST_WEIGHTED_GAIN = 16  # States. Its outputs grow with their square.


def build_jmfnet(given: Setup, switching: bool = True) -> Untrained:
    config = given.config
    inputs = paper_input_size(given.model if switching else first_mode_only(given.model))
    shape: dict[str, PyTree] = {
        "mode_sizes": (config.mode_size,) * (1 + config.mode_layers) if switching else (),
        "gain_sizes": (config.hidden_size or 4 * inputs, config.hidden_size or 6 * inputs),
    }
    if config.gain == "tracked" and switching:
        return with_initial_weights(TrackedJMFNet(**fitted_fields(given), **shape), given)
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
    untrained = with_initial_weights(template, given)
    if given.model.parameters and not keeps_covariances(given.model):  # No IMM has fitted them.
        net = untrained.filter
        return untrained._replace(
            filter=Tunable(replace(net, params={}), net.params | no_shifts(net))
        )
    return untrained


def _recalibrated(given: Setup, switching: bool) -> Setup:
    """Start from the fitted IMM's parameters, and measure the scales of the modes in use."""
    model = given.model
    if model.parameters and keeps_covariances(model):
        model = given.trained["fitted-imm"]().model
    elif switching or len(model.modes) == 1:
        return given
    assumed = model if switching else first_mode_only(model)
    known = given.known if assumed.shape == model.shape else {}
    calibration = calibrate(assumed, given.data, given.validation, known, only_q=True)
    start = replace(calibration.start, usual=given.calibration.start.usual)
    return given._replace(model=model, calibration=calibration._replace(start=start))


def plain_gain(model: Model) -> str:
    """The gain of a JMFNet that keeps no covariance, as the paper's keeps none."""
    return "weighted" if max(model.shape[1:]) <= _LARGEST_WEIGHTED_GAIN else "factored"


def _gain(given: Setup) -> Gain:
    calibration, config = given.calibration, given.config
    if config.gain == "direct":
        return DirectGain(calibration.steady_gain)
    if config.gain == "factored" or (
        config.gain != "weighted" and plain_gain(given.model) == "factored"
    ):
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


def _completed(net: PyTree, config: Config, trained: Callable[[str], PyTree]) -> PyTree:
    return (
        PairedJMFNet(**vars(net) | {"fitted": trained("fitted-imm")})
        if config.gain == "paired"
        else net
    )


def _variants(model: Model, config: Config) -> Mapping[str, Preset]:
    """Both give a covariance. The tracked gain starts from the fitted IMM, so it is the safer."""
    if config.gain != "auto" or not keeps_covariances(model):
        return {}
    return {
        "tracked": {"gain": "tracked", **ON_THE_IMM},
        "paired": {"gain": "paired", "batch_size": 64},
    }


METHOD = Method(
    "jmfnet",
    build_jmfnet,
    paper=TABLE_I,
    variants=_variants,
    completed=_completed,
    builds_on=("fitted-imm",),
    finishing=(with_calibrated_covariance,),
    is_imm=lambda config: config.gain == "tracked",
    weighs_modes=True,
    complexity=3,
)
