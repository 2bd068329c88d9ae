"""More training data from the same recordings: mirror images, and errors moved between stretches.

A network that sees the same few recordings again and again memorises their noise.
"""

import jax
import numpy as np
from jaxtyping import Array, Float

from jmf_jax._utils.arrays import wrap
from jmf_jax._utils.compiling import over_rows
from jmf_jax._utils.pytree import replace
from jmf_jax._utils.robust import positive, robust_mean, robust_rms
from jmf_jax.filters.capabilities import Smoothable, has_capability
from jmf_jax.filters.protocol import Filter
from jmf_jax.inference.horizon import thinning
from jmf_jax.learn.calibration.calibration import Calibration
from jmf_jax.learn.calibration.structure import evaluated
from jmf_jax.learn.segments import ErrorPool, Rows, TrainingSet
from jmf_jax.model.equations import for_each_mode, is_seen
from jmf_jax.model.frames import BodyAxes
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, named_inputs, observation_angles
from jmf_jax.model.noise_models import MapBias
from jmf_jax.model.trajectories import Trajectories, real_rows

_LEAST_TRUTH = 0.9  # Share of the rows. Rows without it lose their observations in a swap.
_TYPICAL = 3.0  # Errors are capped at so many of their usual size, for fitting their trend.
_OUTLIER_SAMPLES, _ROWS_PER_OUTLIER, _LONGEST_OUTLIER = 512, 400, 20


def augmented(
    filter: Filter, calibration: Calibration, data: Trajectories
) -> tuple[TrainingSet, list[str]]:
    """The recordings with what the model and the truth allow, and the names of those additions."""
    has_weights = named_inputs(filter.model, data.inputs) is not data.inputs
    if (structure := calibration.structure) is None or has_weights:
        return TrainingSet(data), []
    model, data = filter.model, jax.tree.map(np.asarray, data)
    if model.inputs and data.inputs is None:
        data = replace(data, inputs=np.full((*data.observations.shape[:2], 1), model.dt))
    # A mirror image turns the other way, so it would need other labels.
    image = (
        None
        if structure.mirror is None or data.modes is not None
        else _mirrored(filter, calibration, data)
    )
    if image is not None:
        data = jax.tree.map(lambda *both: np.concatenate(both), data, image)
    rows = _with_pooled_errors(filter, calibration, data)
    added = {"mirror images": image, "swapped errors": rows}
    names = [name for name, addition in added.items() if addition is not None]
    return TrainingSet(data, rows, 1 if image is None else 2), names


def thinned(data: Trajectories, spacing: int) -> TrainingSet:
    copies = list(thinning(data, spacing))
    return TrainingSet(jax.tree.map(lambda *each: np.concatenate(each), *copies), None, len(copies))


def _true_observations(
    filter: Filter, calibration: Calibration, data: Trajectories
) -> np.ndarray | None:
    """What the filter expects at the true states, if these are known and all modes agree."""
    if data.states is None:
        return None
    known = np.isfinite(data.states)
    usable = np.asarray(known[..., np.asarray(calibration.start.observed)].all(-1))
    if usable.sum() < _LEAST_TRUTH * np.sum(data.lengths):
        return None
    xs = np.where(known, data.states, calibration.start.mean)
    ys = evaluated(filter.model, xs, data.inputs)[1]
    if has_capability(filter, Smoothable) and filter.statistics.bias is not None:
        ys = ys + _biases(filter.statistics.bias, xs)[:, :, None]
    if (robust_rms(np.ptp(ys, axis=2)[usable]) > np.min(calibration.scales.innovation, 0)).any():
        return None
    return np.where(usable[..., None], ys[:, :, 0], np.nan)


def _errors(model: Model, data: Trajectories, ideal: np.ndarray) -> np.ndarray:
    ys = np.where(is_seen(data.observations), data.observations, np.nan)
    return wrap(ys - ideal, observation_angles(model)[0])


def _mirrored(filter: Filter, calibration: Calibration, data: Trajectories) -> Trajectories | None:
    model, structure = filter.model, calibration.structure
    assert structure is not None and structure.mirror is not None
    signs, flips = structure.mirror, np.ones(len(model.observations))
    flips[[vector[1] for vector in structure.observed_vectors]] = -1
    states, x0 = jax.tree.map(lambda a: (a * signs).astype(a.dtype), (data.states, data.x0))
    image = replace(data, states=states, x0=x0)
    if (ideal := _true_observations(filter, calibration, data)) is not None:
        ys = _true_observations(filter, calibration, image)
        return (
            None
            if ys is None
            else replace(image, observations=ys + flips * _errors(model, data, ideal))
        )
    # With no truth to observe anew, h itself must be symmetric.
    x = (calibration.start.mean + calibration.start.spread)[None, None]
    u = None if data.inputs is None else data.inputs[:1, :1]
    there, here = (evaluated(model, each, u)[1] for each in (x * signs, x))
    symmetric = (np.abs(there - flips * here) < 0.1 * calibration.scales.innovation).all()
    return replace(image, observations=data.observations * flips) if symmetric else None


def _with_pooled_errors(
    filter: Filter, calibration: Calibration, data: Trajectories
) -> Rows | None:
    """Split the observations into their true values and a pool of errors to draw from.

    An error that depends on the state, as a lag's does on the velocity, stays with the value.
    """
    if (ideal := _true_observations(filter, calibration, data)) is None:
        return None
    assert calibration.structure is not None and data.states is not None
    model = filter.model
    errors = _errors(model, data, ideal)
    xs = np.nan_to_num(data.states - robust_mean(np.asarray(data.states)))
    real = real_rows(data)
    local = xs[..., calibration.structure.local_states]
    trend = local @ np.linalg.lstsq(local[real], _capped(errors[real]))[0]
    errors, turns = errors - trend, None
    if (axes := calibration.context.axes) is not None and axes.observations:
        rotation = _rotations((model, axes), np.nan_to_num(data.states), data.inputs)
        in_body = np.einsum("btij,bti->btj", rotation, np.nan_to_num(errors)) + 0 * errors
        if _log_volume(in_body[real]) < _log_volume(errors[real]) - 0.1:  # They follow the body.
            errors, turns = in_body, rotation
    inputs, described = None, calibration.structure.sensor_inputs
    if described.any():
        inputs = np.where(described, np.asarray(data.inputs)[real], np.inf)
    pool = ErrorPool._make((errors[real], inputs, _outliers(errors[real])))
    return Rows._make((ideal + trend, data.states, data.inputs, turns, data.modes, pool))


def _outliers(errors: Float[np.ndarray, "row obs"]) -> Float[np.ndarray, "sample row obs"]:
    """Recordings hold too few outliers to learn from, so add them again at other sizes."""
    excess, rng = np.nan_to_num(errors) - _capped(errors), np.random.default_rng(0)
    weights = np.minimum(np.abs(excess) / positive(robust_rms(errors), 1.0), 100).sum(1) + 1e-9
    centres = rng.choice(len(errors), (_OUTLIER_SAMPLES, 1), p=weights / weights.sum())
    offsets = np.arange(_ROWS_PER_OUTLIER) - _ROWS_PER_OUTLIER // 2
    near = np.abs(offsets) < rng.integers(1, _LONGEST_OUTLIER // 2, centres.shape)
    factors = near * 2 ** rng.uniform(-2, 1, centres.shape)
    return factors[..., None] * excess[(centres + offsets) % len(errors)]


def _capped(errors: Float[np.ndarray, "row obs"]) -> Float[np.ndarray, "row obs"]:
    most = _TYPICAL * np.nan_to_num(robust_rms(errors))
    return np.clip(np.nan_to_num(errors), -most, most)


def _log_volume(errors: Float[np.ndarray, "row obs"]) -> float:
    """Lower in the frame in which the errors are more elongated."""
    capped = _capped(errors)
    return float(np.linalg.slogdet(capped.T @ capped + 1e-12 * np.eye(capped.shape[1]))[1])


_biases = over_rows(MapBias.at)


@over_rows
def _rotations(known: tuple[Model, BodyAxes], x: Array, u: Inputs) -> Array:
    model, axes = known
    return axes.frame(model, for_each_mode(model, x), u).observation[0]
