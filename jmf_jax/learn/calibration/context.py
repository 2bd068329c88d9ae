"""Measure what the networks need in order to work in the body's frame."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jmf_jax._utils.pytree import replace
from jmf_jax._utils.robust import pooled, positive, robust_mean, robust_rms
from jmf_jax.filters.features import Context, Scales
from jmf_jax.learn.calibration.structure import Structure
from jmf_jax.model.frames import BodyAxes

_MOST_SEEN = 16  # States, and inputs. More would outnumber the innovations, and be memorised.
_OLDEST_IN_A_FORECAST, _SHORTEST_CROSSING = 3, 50  # Rows.
_RANGE = 2.0  # Standard deviations.
_SLOW_SHARE = 0.1  # Of a usual step. Below it a model with no velocity state is at rest.


def isotropic_scales(scales: Scales, structure: Structure) -> Scales:
    return replace(
        scales,
        error=pooled(scales.error, structure.state_vectors),
        innovation=pooled(scales.innovation, structure.observed_vectors),
        innovation_change=pooled(scales.innovation_change, structure.observed_vectors),
    )


def measure_context(
    structure: Structure,
    means: Float[np.ndarray, "trajectory time state"],
    inputs: Float[np.ndarray, "row input"] | None,
    error: Float[np.ndarray, "state"],
    process_noise: Float[np.ndarray, "state"],
) -> Context:
    """From a filter's estimates, with its typical error and its process noise's deviation."""
    vectors, velocity, axes = structure.state_vectors, structure.velocity, None
    error, mean = pooled(error, vectors), robust_mean(means)
    for vector in map(list, vectors):
        mean[vector] = 0
    spread, shown = pooled(robust_rms(means - mean), vectors), structure.local_states.copy()
    if velocity is not None:  # In the body's frame it is a speed along the first axis.
        speed = np.linalg.norm(means[..., list(velocity)], axis=-1, keepdims=True)
        mean[velocity[0]], shown[list(velocity[1:])] = robust_mean(speed)[0], False
        spread[velocity[0]] = robust_rms(speed - robust_mean(speed))[0]
        slow = error[velocity[0]]
    elif vectors:
        slow = _SLOW_SHARE * robust_rms(np.diff(means[..., list(vectors[0])], axis=1)).mean()
    if vectors:
        axes = BodyAxes(
            positive(slow, 1.0), vectors, structure.observed_vectors, velocity, structure.heading
        )

    states, seen_inputs = (np.flatnonzero(a)[:_MOST_SEEN] for a in (shown, structure.local_inputs))
    mean, spread = mean[states], np.maximum(spread, error)[states]
    if inputs is not None and len(seen_inputs):
        values = inputs[:, seen_inputs]
        mean = np.append(mean, robust_mean(values))
        spread = np.append(spread, positive(robust_rms(values - robust_mean(values)), np.inf))
    scaling: Any = (mean, spread) if len(mean) else (None, None)
    indices = tuple(states.tolist()), tuple(seen_inputs.tolist())
    return Context(
        axes, indices[0], indices[1], scaling[0], scaling[1], pooled(process_noise, vectors)
    )


def for_forecasts(context: Context, horizon: int) -> Context:
    """A forecast past the horizon must look like those in training, so its age is not shown.

    The corrections must be large enough to move a state across its range within the horizon.
    """
    if context.shift_unit is None or context.spread is None:
        return replace(context, oldest=_OLDEST_IN_A_FORECAST)
    unit, seen = np.array(context.shift_unit), list(context.states)
    unit[seen] = np.maximum(
        unit[seen], _RANGE * context.spread[: len(seen)] / max(horizon, _SHORTEST_CROSSING)
    )
    return replace(context, oldest=_OLDEST_IN_A_FORECAST, shift_unit=unit)
