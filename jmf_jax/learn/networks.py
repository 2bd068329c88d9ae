"""Make the untrained filters that hold networks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jmf_jax._utils import limits
from jmf_jax._utils.compiling import tuned_jit
from jmf_jax._utils.errors import InputError
from jmf_jax._utils.linalg import diagonal, matmul, outer, total
from jmf_jax._utils.precision import as_device_floats
from jmf_jax._utils.pytree import replace
from jmf_jax.filters.adaptive import AdaptiveIMM
from jmf_jax.filters.gains import DirectGain, FactoredGain
from jmf_jax.filters.gated_imm import GatedIMM, plain_fields
from jmf_jax.filters.gaussian import mix, normalise
from jmf_jax.filters.jmfnet import BaseJMFNet, Steady
from jmf_jax.filters.local_jmfnet import LocalJMFNet
from jmf_jax.filters.model_free import RecurrentFilter, TransformerFilter
from jmf_jax.filters.neural_imm import BaseNeuralIMM
from jmf_jax.filters.outliers import with_threshold
from jmf_jax.filters.paper_jmfnet import PaperJMFNet
from jmf_jax.filters.protocol import Estimate
from jmf_jax.inference.groups import run_in_groups
from jmf_jax.inference.start import scan_recording
from jmf_jax.learn.calibration.calibration import calibrate, sample_of
from jmf_jax.learn.calibration.regression import regression
from jmf_jax.learn.config import Config, paper_input_size
from jmf_jax.learn.setup import Setup
from jmf_jax.learn.tunable import Trainable, Tunable, no_shifts
from jmf_jax.model.constraints import constraints_of
from jmf_jax.model.equations import state_error, step_ratio
from jmf_jax.model.mode import Inputs
from jmf_jax.model.trajectories import real_rows

_PAPER_WIDTH = 64  # Of the Transformer.
_STEADY_ROWS = 2**14
_STEADY_SHARE = 0.9  # The widest priors, after starts and outages, are left out.


def jmfnet(
    cls: type[BaseJMFNet], setup: Setup, config: Config, imm: GatedIMM | None, switching: bool
) -> Trainable:
    """Without `switching` it has no mode network, and is KalmanNet."""
    inputs = paper_input_size(setup.model)
    sizes: dict[str, Any] = {
        "mode_sizes": (config.mode_size,) * (1 + config.mode_layers) if switching else (),
        "gain_sizes": (config.hidden_size or 4 * inputs, config.hidden_size or 6 * inputs),
    }
    if config.gain == "local":
        return _local_jmfnet(setup, config, sizes["mode_sizes"])
    if config.gain != "auto":
        return _paper_jmfnet(setup, config, imm, sizes)
    assert imm is not None
    fields = _on_the_imm(setup, config, imm)
    steady = _steady(setup, AdaptiveIMM(**fields))
    return drawn(cls(**fields, steady=steady, **sizes), setup.seed)


def _local_jmfnet(setup: Setup, config: Config, mode_sizes: tuple[int, ...]) -> Trainable:
    fields, statistics = setup.calibration.fields, setup.calibration.statistics
    assert fields is not None and statistics is not None
    switching, size = replace(statistics, Q=None, R=None), config.hidden_size or 24
    net = LocalJMFNet(setup.model, {}, fields, switching, 0 * fields.unit, size, mode_sizes)
    return _with_tunable_parameters(drawn(net, setup.seed))


def _with_tunable_parameters(net: Trainable) -> Trainable:
    shifts = no_shifts(net)
    return Tunable(replace(net, params={}), net.params | shifts) if shifts else net


def _paper_jmfnet(
    setup: Setup, config: Config, imm: GatedIMM | None, sizes: dict[str, Any]
) -> Trainable:
    """With the fitted IMM's parameters or, where the state is too large for one, its own."""
    model, found, data = setup.model, setup.calibration, setup.data
    if imm is not None:
        model, known = imm.model, constraints_of(setup.model, setup.known, "")
        found = calibrate(model, data.part, data.held_out, known, only_q=True)
    gain = (
        DirectGain(found.steady_gain)
        if config.gain == "direct"
        else FactoredGain(found.steady_gain, config.gain_rank)
    )
    start = replace(found.start, usual=setup.calibration.start.usual)
    measured = setup.scales(config), start, with_threshold(found.gate, config.gate)
    net = PaperJMFNet(
        model,
        {},
        gain,
        *measured,
        config.features,
        **sizes,
        accuracy=found.accuracy,
        context=setup.context(config),
    )
    net = drawn(net, setup.seed)
    return _with_tunable_parameters(net) if imm is None else net


def neural_imm(
    cls: type[BaseNeuralIMM], setup: Setup, config: Config, imm: GatedIMM
) -> BaseNeuralIMM:
    sizes = (config.hidden_size or 6 * paper_input_size(setup.model),) * 2
    net = cls(**_on_the_imm(setup, config, imm), sizes=sizes, sees_current=setup.has_states)
    return drawn(net, setup.seed)


def recurrent(cell: str, setup: Setup, config: Config) -> RecurrentFilter:
    model, found, units = setup.model, setup.calibration, config.hidden_size
    guess, scales = regression(model, setup.data.part, setup.data.held_out, found.scales)
    sizes = units or 8 * paper_input_size(model), units or 12 * paper_input_size(model)
    return drawn(RecurrentFilter(model, {}, guess, scales, found.start, cell, sizes), setup.seed)


def transformer(setup: Setup, config: Config) -> TransformerFilter:
    model, found, width = setup.model, setup.calibration, config.hidden_size or _PAPER_WIDTH
    if width % config.heads:
        raise InputError(f"hidden_size ({width}) must be a multiple of heads ({config.heads}).")
    guess, scales = regression(model, setup.data.part, setup.data.held_out, found.scales)
    shape = width, config.heads, config.head_size, config.context, config.dropout
    return drawn(TransformerFilter(model, {}, guess, scales, found.start, *shape), setup.seed)


def drawn(template: PyTree, seed: int) -> PyTree:
    """With the weights of its `initial_weights`."""
    template, key = as_device_floats(template), jax.random.key(seed)
    count = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(_weights, template, key)))
    limits.check(
        "the number of weights", count, limits.WEIGHTS, "Use a factored gain or fewer units."
    )
    return replace(template, params=as_device_floats(_weights(template, key)))


_weights = tuned_jit(lambda template, key: template.initial_weights(key))


def _on_the_imm(setup: Setup, config: Config, imm: GatedIMM) -> dict[str, Any]:
    return plain_fields(imm) | {
        "params": {},
        "scales": setup.scales(config),
        "context": setup.context(config),
    }


def _steady(setup: Setup, imm: AdaptiveIMM) -> Steady:
    """Each mode's mean prior and growth, over the rows that it explains."""
    sample = sample_of(setup.model, setup.data.part, _STEADY_ROWS)
    parts = [
        [array[real_rows(group)] for array in found[:3]]
        for _, group, found in run_in_groups(as_device_floats(imm), sample, _priors_pass)
    ]
    growth, covs, weights = (np.nan_to_num(np.concatenate(each)) for each in zip(*parts))
    growth = growth.reshape(*weights.shape, -1, covs.shape[-1])
    width = np.log(np.abs(np.einsum("tmii->tmi", covs)) + 1e-30).sum(-1)
    weights = weights * (width <= np.quantile(width, _STEADY_SHARE, 0)) + 1e-12
    growth, covs = (
        np.einsum("tm,tm...->m...", weights / weights.sum(0), a) for a in (growth, covs)
    )
    variances = np.einsum("mii->mi", covs) + np.square(1e-6 * setup.calibration.scales.error)[None]
    correlations = np.where(np.eye(covs.shape[1]), 1.001, covs / np.sqrt(outer(variances)))
    whole, least, carried = growth[:, :3].swapaxes(0, 1)
    steady = Steady(np.linalg.cholesky(correlations), growth[:, 3:], whole)
    rest = whole - (np.asarray(steady.passed_on(np.abs(carried), 1.0)) - carried)
    return replace(steady, growth=np.maximum(np.maximum(rest, least), 1e-6 * variances))


def _priors_pass(
    imm: AdaptiveIMM, x0: Array | None, P0: Array | None, ys: Array, us: Inputs
) -> Estimate:
    """In place of the mean: what a step adds to the variances, Q's part, the variances, and F."""
    model, plain = imm.model, GatedIMM(**plain_fields(imm))

    def step(state: PyTree, y: Array, u: Inputs) -> tuple[PyTree, Estimate]:
        before, (after, _, (prior, belief, _)) = state.belief, plain.forward(state, y, u)
        to_body = imm.context.turn(model, prior.means, u).to_body
        weights = jnp.exp(normalise(before.log_probs[:, None] + prior.log_transition)[0]).T
        apart = state_error(
            model, before.means[None], mix(model, before, prior.log_transition).means[:, None]
        )
        spread = total(weights[..., None, None] * outer(apart), 1)
        covs = to_body(prior.covs + prior.Q)
        carried = diagonal(to_body(before.covs))
        growth = diagonal(covs - to_body(spread)) - matmul(weights, carried)
        rows = jnp.stack([growth, diagonal(to_body(prior.Q)), matmul(weights, carried)], 1)
        coupling = to_body(prior.F) - jnp.eye(covs.shape[1])[None]
        both = jnp.concatenate([rows, coupling / jnp.maximum(step_ratio(model, u), 1e-6)], 1)
        return after, Estimate(both.reshape(-1), covs, jnp.exp(belief.log_probs))

    return scan_recording(plain, step, x0, P0, ys, us)
