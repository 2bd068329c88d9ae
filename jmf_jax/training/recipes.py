"""Each learned filter before training: its networks' sizes, first weights and scaling."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jmf_jax import limits
from jmf_jax.compiling import tuned_jit
from jmf_jax.errors import InputError
from jmf_jax.filters import features, model_free
from jmf_jax.filters.fitted_imm import FittedIMM
from jmf_jax.filters.gains import DirectGain, FactoredGain, Gain, WeightedGain
from jmf_jax.filters.gate import JUMP_WIDTH
from jmf_jax.filters.jmfnet import JMFNet
from jmf_jax.filters.neural_imm import NeuralIMM
from jmf_jax.linalg import cholesky, matmul, transpose, triangular
from jmf_jax.model import Model, first_mode_only
from jmf_jax.pytree import replace
from jmf_jax.training.calibration import Calibration, as_device_floats
from jmf_jax.training.config import Config

Params = dict[str, Any]

_LARGEST_WEIGHTED_GAIN = 16
_PAPER_TRANSFORMER_WIDTH = 64


class Untrained(NamedTuple):
    """`build(template, params)` is the filter. Each key of `params` is one ALS phase."""

    template: Any
    params: Params
    build: Callable[[Any, Params], Any]


def jmfnet(
    model: Model, calibration: Calibration, config: Config, key: PRNGKeyArray, switching: bool
) -> Untrained:
    assumed = model if switching else first_mode_only(model)
    inputs = _paper_input_size(assumed)
    paper_sizes = (4 * inputs, 6 * inputs)
    template = JMFNet(
        model,
        None,
        _gain(model, calibration, config),
        calibration.scales,
        calibration.start,
        calibration.gate,
        config.features,
        (config.mode_size,) * (1 + config.mode_layers) if switching else (),
        (config.hidden_size,) * 2 if config.hidden_size else paper_sizes,
    )
    return _initialised(_jmfnet_weights, template, key)


def _jmfnet_weights(filter: JMFNet, key: PRNGKeyArray) -> Params:
    model, state = filter._assumed_model, filter.init(filter.start.mean)
    describe = features.FEATURES[filter.features]
    for_mode, for_gain = describe(model, filter.scales, state.memory, _blank_row(model))
    mode_key, gain_key, factor_key = jax.random.split(key, 3)
    gain = {"network": filter._gain_network.init(gain_key, state.gain_hidden, for_gain)["params"]}
    if isinstance(filter.gain, FactoredGain):
        _, states, observations = model.shape
        gain["V"] = jax.random.normal(factor_key, (observations, filter.gain.rank)) / observations
        gain["U"] = jnp.zeros((filter.gain.rank, states))
    if not filter.mode_sizes:
        return {"gain": gain}
    mode = filter._mode_network.init(mode_key, state.mode_hidden, for_mode)["params"]
    return {"mode": mode, "gain": gain}


def _gain(model: Model, calibration: Calibration, config: Config) -> Gain:
    steady: Any = calibration.steady_gain
    small = max(model.shape[1:]) <= _LARGEST_WEIGHTED_GAIN
    if config.gain == "direct":
        return DirectGain(steady)
    if config.gain == "factored" or (config.gain == "auto" and not small):
        return FactoredGain(steady, config.gain_rank)
    if calibration.statistics is None or calibration.prior_cov is None:
        raise InputError("The state is too large for a weighted gain. Use the factored one.")
    covs = calibration.prior_cov, np.asarray(calibration.statistics.R, float)
    factors: Any = [np.linalg.cholesky(cov + 1e-5 * cov * np.eye(cov.shape[1])) for cov in covs]
    jump_width = JUMP_WIDTH * calibration.scales.error * calibration.start.revealed
    return WeightedGain(factors[0], factors[1], jump_width)


def fitted_imm(model: Model, calibration: Calibration, seed: int) -> Untrained:
    statistics: Any = calibration.statistics
    template = FittedIMM(model, statistics, calibration.start, calibration.gate)
    # A little noise lets modes that start alike part ways.
    draw = np.random.default_rng(seed).normal
    changes = {name: draw(0, 0.01, np.shape(leaf)) for name, leaf in vars(statistics).items()}
    return Untrained(
        as_device_floats(template), as_device_floats({"statistics": changes}), _with_statistics
    )


def _with_statistics(template: FittedIMM, params: Params) -> FittedIMM:
    """The weights are changes relative to the first guess, so they have no units."""
    first, changes = template.statistics, params["statistics"]

    def changed(cov: Array, change: Array) -> Array:
        factor = matmul(cholesky(cov), triangular(change))
        return matmul(factor, transpose(factor))

    statistics = replace(
        first,
        Q=changed(first.Q, changes["Q"]),
        R=changed(first.R, changes["R"]),
        transition=jax.nn.softmax(jnp.log(first.transition) + changes["transition"]),
    )
    return replace(template, statistics=statistics)


def neural_imm(
    fitted: FittedIMM, calibration: Calibration, config: Config, key: PRNGKeyArray, labelled: bool
) -> Untrained:
    sizes = (config.hidden_size or 6 * _paper_input_size(fitted.model),) * 2
    unwidened: Any = np.zeros(len(fitted.model.states))
    template = NeuralIMM(
        fitted.model,
        fitted.statistics,
        None,
        calibration.scales,
        fitted.start,
        calibration.gate,
        unwidened,
        sizes,
        labelled,
    )
    return _initialised(_neural_weights, template, key)


def _neural_weights(filter: NeuralIMM, key: PRNGKeyArray) -> Params:
    state = filter.init(filter.start.mean)
    inputs = filter._features(state.memory, _blank_row(filter.model), filter.scales.innovation)
    return {"noise": filter._network.init(key, state.hidden, inputs)["params"]}


def without_model(
    name: str,
    model: Model,
    guess: model_free.Regression,
    calibration: Calibration,
    config: Config,
    key: PRNGKeyArray,
) -> Untrained:
    shared = model, None, guess, calibration.scales, calibration.start
    if name != "transformer":
        inputs = _paper_input_size(model)
        sizes = (config.hidden_size or 8 * inputs, config.hidden_size or 12 * inputs)
        return _initialised(
            _model_free_weights, model_free.RecurrentFilter(*shared, name, sizes), key
        )
    width = config.hidden_size or _PAPER_TRANSFORMER_WIDTH
    if width % config.heads:
        raise InputError(f"hidden_size ({width}) must be a multiple of heads ({config.heads}).")
    shape = width, config.heads, config.head_size, config.context, config.dropout
    return _initialised(_model_free_weights, model_free.TransformerFilter(*shared, *shape), key)


def _model_free_weights(filter: Any, key: PRNGKeyArray) -> Params:
    state, row = filter.init(filter.start.mean), _blank_row(filter.model)
    inputs = model_free.read(filter, state.reading, row.y, row.u)[1][0]
    if isinstance(filter, model_free.RecurrentFilter):
        return {"net": filter._network.init(key, state.hidden, inputs)["params"]}
    return {"net": filter._network.init(key, state.cache, state.position, inputs[None])["params"]}


def _paper_input_size(model: Model) -> int:
    modes, states, observations = model.shape
    return 2 * observations + states + modes


def _blank_row(model: Model) -> features.Row:
    m, s, o = model.shape
    u = jnp.ones(len(model.inputs)) if model.inputs else None
    return features.Row(jnp.zeros(o), u, jnp.zeros((m, s)), jnp.zeros((m, o)), jnp.zeros((m, o, s)))


def _with_weights(template: Any, params: Params) -> Any:
    return replace(template, params=params)


def _initialised(weights: Callable[..., Params], template: Any, key: PRNGKeyArray) -> Untrained:
    template = as_device_floats(template)
    traced = jax.jit(weights).trace(template, key)
    count = sum(leaf.size for leaf in jax.tree.leaves(traced.out_info))
    limits.check(
        "the number of weights", count, limits.WEIGHTS, "Use a factored gain or fewer units."
    )
    return Untrained(template, as_device_floats(tuned_jit(weights)(template, key)), _with_weights)
