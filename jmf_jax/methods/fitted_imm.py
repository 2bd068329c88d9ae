"""The fitted IMM: Q, R, Π and the model's parameters, by gradient descent through the filter."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jmf_jax.calibration.search import FIRST_DOF
from jmf_jax.core.linalg import cholesky, diagonal, matmul, sandwich, transpose, triangular
from jmf_jax.core.precision import as_device_floats
from jmf_jax.core.pytree import Params, replace
from jmf_jax.filters.fitted_imm import FittedIMM
from jmf_jax.filters.outliers import with_threshold
from jmf_jax.methods.config import SCARCE
from jmf_jax.methods.finishing import with_calibrated_covariance
from jmf_jax.methods.method import Method, Setup, learning_parameters
from jmf_jax.model.axes import find_axes
from jmf_jax.model.mode import StockMotion
from jmf_jax.model.model import Model
from jmf_jax.model.noise_models import AccuracyCalibration, StudentT
from jmf_jax.model.statistics import ENTRIES
from jmf_jax.training.loop import Untrained

_MOST_DOF = 200.0  # As good as Gaussian, and float32 still resolves its likelihood.
# Of the process noise's deviation. A drift adds up over the steps, so it must learn more slowly
# than Q. At 1 its jitter loses tracks, and at 0.1 it does not reach a large bias.
_DRIFT_UNIT = 0.25


def _build(given: Setup) -> Untrained:
    model, calibration, config = given.model, given.calibration, given.config
    statistics, known = calibration.statistics, given.known
    assert statistics is not None
    # Small random changes break the symmetry between modes that start alike.
    draw = np.random.default_rng(given.seed).normal
    changes = {n: draw(0, 0.01, getattr(statistics, n).shape) for n in ENTRIES if n not in known}
    if config.tail == "learned" and "R" not in known:
        changes["tail"] = np.array([np.log((FIRST_DOF - 1) / (calibration.dof - 1)), 0])
    if config.correction == "learned" and "Q" not in known:
        changes["drift"] = np.zeros(model.shape[:2])
    if statistics.accuracy is not None:
        changes["trust"] = np.zeros((2, len(model.observations)))
    gate = with_threshold(calibration.gate, config.gate)
    template = FittedIMM(model, replace(statistics, tail=None), calibration.start, gate)
    if calibration.inflation > 1:
        template = replace(
            template, log_inflation=np.full(len(model.states), np.log(calibration.inflation))
        )
        changes["inflation"] = np.zeros(1)
    isotropic = config.features == "invariant" and _turns_freely(model) and "Q" not in known
    untrained = Untrained(
        *as_device_floats((template, {"statistics": changes})),
        _with_isotropic_statistics if isotropic else _with_statistics,
        (("statistics",),),
        config.statistics_rate,
        shrinks=False,  # Its weights are few, and their start is only a guess.
    )
    return learning_parameters(untrained, given)


def _with_statistics(template: FittedIMM, params: Params) -> FittedIMM:
    """The weights are changes relative to the first guess, so they have no units."""
    first, changes = template.statistics, params["statistics"]

    def changed(cov: Array, change: Array) -> Array:
        factor = matmul(cholesky(cov), triangular(change))
        return matmul(factor, transpose(factor))

    found: dict[str, Any] = {
        n: changed(getattr(first, n), changes[n]) for n in "QR" if n in changes
    }
    if "transition" in changes:
        found["transition"] = jax.nn.softmax(jnp.log(first.transition) + changes["transition"])
    if "tail" in changes:
        weight, separateness = changes["tail"]
        dof = 1 + 1 / (1 / _MOST_DOF + jnp.exp(weight) / (FIRST_DOF - 1))
        found["tail"] = StudentT(dof, jax.nn.sigmoid(separateness))
    if "drift" in changes:
        found["drift"] = changes["drift"] * _DRIFT_UNIT * jnp.sqrt(diagonal(first.Q))
    if first.accuracy is not None:
        reports = np.isin(template.model.observations, list(dict(template.model.accuracy)))
        (exponent, unreported), usual = changes["trust"] * reports[None], first.accuracy.usual
        found["accuracy"] = AccuracyCalibration(
            usual, 1 + exponent / 2, usual * jnp.exp(unreported)
        )
    filter = replace(template, statistics=replace(first, **found))
    if template.log_inflation is not None:
        filter = replace(filter, log_inflation=template.log_inflation + changes["inflation"])
    return filter


def _turns_freely(model: Model) -> bool:
    """Whether the motions are the same in every direction of the plane."""
    stock = all(isinstance(mode.f, StockMotion) for mode in model.modes)
    axes = find_axes(model.states)[:2]
    return stock and len(axes) == 2 and [i is None for i in axes[0]] == [i is None for i in axes[1]]


def _with_isotropic_statistics(template: FittedIMM, params: Params) -> FittedIMM:
    """A few routes say little of other directions, so Q is averaged over four quarter turns."""
    filter, turn = _with_statistics(template, params), np.eye(len(template.model.states))
    for pair in zip(*find_axes(template.model.states)[:2]):
        if None not in pair:
            turn[np.ix_(pair, pair)] = [[0, -1], [1, 0]]
    turns = jnp.asarray(np.stack([np.linalg.matrix_power(turn, n) for n in range(4)]))
    Q = sandwich(turns[:, None], filter.statistics.Q[None]).mean(0)
    return replace(filter, statistics=replace(filter.statistics, Q=Q))


def fitted_fields(given: Setup) -> dict[str, Any]:
    """What a network on top of the fitted IMM takes over from it."""
    return dict(vars(given.trained["fitted-imm"]()))


_QUICK = {"epochs": 8, "batches": 75, "batch_size": 32, "rehearsal": 0.0, "weight_decay": 0.0}
METHOD = Method(
    "fitted-imm",
    _build,
    _QUICK,
    paper={**_QUICK, "epochs": 20},  # Not in the paper, so just a longer run.
    scarce={**SCARCE, "correction": "off"},
    needs_states=False,
    needs_covariances=True,
    finishing=(with_calibrated_covariance,),
    follows_memory=lambda _: True,
    complexity=0,
)
