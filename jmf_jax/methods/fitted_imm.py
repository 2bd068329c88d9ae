"""The fitted IMM: Q, R, Π and the model's parameters, by gradient descent through the filter."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jmf_jax.calibration.context import pooled
from jmf_jax.calibration.guesses import FIRST_DOF
from jmf_jax.calibration.moments import positive, robust_rms
from jmf_jax.core.linalg import cholesky, diagonal, matmul, transpose, triangular
from jmf_jax.core.precision import as_device_floats
from jmf_jax.core.pytree import Params, replace
from jmf_jax.filters.fitted_imm import FittedIMM
from jmf_jax.filters.outliers import with_threshold
from jmf_jax.methods.finishing import with_calibrated_covariance
from jmf_jax.methods.method import Method, Setup, learning_parameters
from jmf_jax.model.equations import for_each_mode
from jmf_jax.model.frames import direction_average
from jmf_jax.model.noise_models import AccuracyCalibration, BodyNoise, MapBias, StudentT
from jmf_jax.model.statistics import ENTRIES, is_shared, name_ranks, stationary
from jmf_jax.training.loop import Untrained

# With fewer, the likelihood grows without bound as R shrinks onto a coarse sensor's usual reading.
_LEAST_DOF_BY_LIKELIHOOD = 4.0
_MOST_DOF = 200.0  # As good as Gaussian, and float32 still resolves its likelihood.
# Of the process noise's deviation. A drift adds up over the steps, so it must learn more slowly
# than Q. At 1 its jitter loses tracks, and at 0.1 it does not reach a large bias.
_DRIFT_UNIT = 0.25
_BIAS_UNIT = 0.25  # Of an innovation.
_BIAS_REACH = 4.0  # In the positions' standard deviations. Farther out, a trend is guesswork.
_MAP_SHARE = 0.003  # The first size of the noise that is fixed to the map, beside the body's.


def _build(given: Setup) -> Untrained:
    model, calibration, config = given.model, given.calibration, given.config
    assert calibration.statistics is not None
    statistics, known = replace(calibration.statistics, tail=None), given.known
    # Small random changes break the symmetry between modes that start alike.
    draw = np.random.default_rng(given.seed).normal
    ranks = name_ranks(model)
    for name in (n for n in "QR" if is_shared(model, n) and n not in known):
        statistics = replace(
            statistics, **{name: for_each_mode(model, getattr(statistics, name).mean(0))}
        )
    changes = {
        n: draw(0, 0.01, getattr(statistics, n).shape)[ranks] for n in ENTRIES if n not in known
    }
    if "transition" in changes:
        changes["transition"] = changes["transition"][:, ranks]
    if config.features == "body" and given.data.x0 is not None and "initial" not in known:
        changes["initial"] = np.zeros(len(ranks))
    elif "initial" not in known and "transition" in changes:
        statistics = replace(statistics, initial=None)  # It will follow from Π.
    if (axes := given.context.axes) is not None:
        turning = [n for n in "QR" if n in changes and (n == "Q" or axes.observations)]
        changes |= {f"{n}_map": np.zeros(changes[n].shape) for n in turning}
        statistics = replace(statistics, body=BodyNoise(axes, None, None))
    if config.tail == "learned" and "R" not in known:
        least = 1.0 if given.has_states else _LEAST_DOF_BY_LIKELIHOOD
        statistics = replace(statistics, tail=StudentT(*np.array([least, 0])))
        changes["tail"] = np.array([np.log((FIRST_DOF - 1) / (calibration.dof - 1)), 0])
    if config.correction == "learned" and "Q" not in known:
        changes["drift"] = np.zeros(model.shape[:2])
    if config.correction == "learned" and (bias := _bias_units(given)) is not None:
        changes["bias"] = np.zeros((len(model.observations), 1 + len(model.states)))
        statistics = replace(statistics, bias=bias)
    if statistics.accuracy is not None:
        changes["trust"] = np.zeros((2, len(model.observations)))
    gate = with_threshold(calibration.gate, config.gate)
    template = FittedIMM(model, statistics, calibration.start, gate)
    template = replace(
        template, log_inflation=np.full(len(model.states), np.log(calibration.inflation))
    )
    if calibration.inflation > 1:
        changes["inflation"] = np.zeros(1)
    untrained = Untrained(
        *as_device_floats((template, {"statistics": changes})),
        _with_statistics,
        (("statistics",),),
        config.statistics_rate,
        late=tuple(name for name in ("Q_map", "R_map", "drift", "bias") if name in changes),
        overfits=False,
    )
    return learning_parameters(untrained, given)


def _bias_units(given: Setup) -> MapBias | None:
    """The bias that weights of 1 would give. Only true positions tell a bias from the path.

    It needs a position fix. With ranges alone, a small wrong bias moves a distant target far.
    """
    axes, start = given.context.axes, given.calibration.start
    if axes is None or not axes.observations or given.data.states is None or "R" in given.known:
        return None
    position = np.isin(range(len(start.mean)), axes.states[0])
    if not np.isfinite(given.data.states[..., position]).any():
        return None
    unit = _BIAS_UNIT * np.min(given.scales.innovation, 0)
    spread = pooled(robust_rms(np.asarray(given.data.states - start.mean)), axes.states)
    spread = positive(np.where(position, spread, 1), 1.0)
    return MapBias(unit, np.outer(unit, position / spread), start.mean, _BIAS_REACH * spread)


def _with_statistics(template: FittedIMM, params: Params) -> FittedIMM:
    """The weights are changes relative to the first guess, so they have no units."""
    first, changes = template.statistics, dict(params["statistics"])
    for name in (n for n in changes if is_shared(template.model, n.removesuffix("_map"))):
        changes[name] = changes[name].mean(0, keepdims=True).repeat(len(changes[name]), 0)

    found: dict[str, Any] = {}
    for name in (n for n in "QR" if n in changes):
        if first.body is None or f"{name}_map" not in changes:
            found[name] = _changed(getattr(first, name), changes[name])
            continue
        vectors = first.body.axes.states if name == "Q" else first.body.axes.observations
        in_body = _changed(direction_average(getattr(first, name), vectors), changes[name])
        average = direction_average(in_body, vectors)
        found[name] = average + _MAP_SHARE * _changed(average, changes[f"{name}_map"])
        found["body"] = replace(found.get("body", first.body), **{name: in_body - average})
    if "transition" in changes:
        found["transition"] = jax.nn.softmax(jnp.log(first.transition) + changes["transition"])
    if "initial" in changes:
        found["initial"] = jax.nn.softmax(changes["initial"])
    elif first.initial is None:
        found["initial"] = stationary(found["transition"])
    if first.tail is not None:  # It holds the fewest degrees of freedom.
        weight, separateness = changes["tail"]
        dof = first.tail.dof + 1 / (1 / _MOST_DOF + jnp.exp(weight) / (FIRST_DOF - 1))
        # The components of a vector go wrong together, whichever way the map's axes point.
        whole = first.body is not None and [len(first.R[0])] == list(
            map(len, first.body.axes.observations)
        )
        found["tail"] = StudentT(dof, jax.nn.sigmoid(separateness) * (not whole))
    if "drift" in changes:
        found["drift"] = changes["drift"] * _DRIFT_UNIT * jnp.sqrt(diagonal(first.Q))
    if (units := first.bias) is not None:
        offset, slope = changes["bias"][:, 0], changes["bias"][:, 1:]
        found["bias"] = replace(units, offset=offset * units.offset, slope=slope * units.slope)
    if first.accuracy is not None:
        reports = np.isin(template.model.observations, list(dict(template.model.accuracy)))
        (exponent, unreported), usual = changes["trust"] * reports[None], first.accuracy.usual
        found["accuracy"] = AccuracyCalibration(
            usual, 1 + exponent / 2, usual * jnp.exp(unreported)
        )
    filter = replace(template, statistics=replace(first, **found))
    if template.log_inflation is not None and "inflation" in changes:
        filter = replace(filter, log_inflation=template.log_inflation + changes["inflation"])
    return filter


def _changed(cov: Array, change: Array) -> Array:
    factor = matmul(cholesky(cov), triangular(change))
    return matmul(factor, transpose(factor))


def fitted_fields(given: Setup) -> dict[str, Any]:
    """What a network on top of the fitted IMM takes over from it."""
    fitted, context = given.trained["fitted-imm"](), given.context
    return {**vars(fitted), "params": {}, "scales": given.scales, "context": context}


_QUICK = {"epochs": 6, "batches": 60, "batch_size": 32, "rehearsal": 0.0, "weight_decay": 0.0}
METHOD = Method(
    "fitted-imm",
    _build,
    _QUICK,
    paper={**_QUICK, "epochs": 20},  # Not in the paper, so just a longer run.
    augments=False,  # Copies made with the guessed parameters would bias them.
    needs_states=False,
    needs_covariances=True,
    finishing=(with_calibrated_covariance,),
    is_imm=lambda _: True,
    weighs_modes=True,
    renames_modes=True,
    complexity=0,
)
