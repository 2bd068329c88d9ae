"""The detections of one scan, which may each have a time of their own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmf_jax._utils.arrays import wrap
from jmf_jax._utils.linalg import matmul
from jmf_jax.apps.multitarget.mixtures import NEGLIGIBLE
from jmf_jax.filters.gaussian import Prediction
from jmf_jax.model.equations import is_seen, linearise_f, linearise_h, observe
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, observation_angles


class Detection(NamedTuple):
    y: Float[Array, "*detection obs"]
    age: Float[Array, "*detection"] | None  # In seconds before the scan's time.


def in_order(
    ys: Float[Array, "detection obs"], ages: Float[Array, "detection"] | None
) -> tuple[Detection, Bool[Array, "detection"]]:
    """Sorted, so that the order of a scan's rows decides no tie. Padding gets finite values."""
    seen = is_seen(ys)
    order = jnp.lexsort(jax.lax.stop_gradient(jnp.where(seen, ys, jnp.inf)).T)
    real = seen.any(1)[order]
    ys = jnp.where(real[:, None], ys[order], jnp.where(real[0], ys[order[0]], 1)[None])
    return Detection(ys, None if ages is None else jnp.where(real, ages[order], 0)), real


def at_age(
    model: Model, prediction: Prediction, age: Float[Array, ""] | None, u: Inputs
) -> Prediction:
    """The prediction of a reading that was taken earlier. It ignores the process noise since."""
    if age is None or u is None:
        return prediction
    back = jnp.where(np.isin(model.inputs, "dt"), -age, u - age * np.isin(model.inputs, "time"))
    then, F = linearise_f(model, prediction.means, back)
    expected, H = linearise_h(model, then, back)
    bias = prediction.expected - observe(model, prediction.means, u)
    return prediction._replace(expected=expected + bias, H=matmul(H, F))


def average(
    model: Model, scan: Detection, weights: Float[Array, "detection"], near: Detection
) -> Detection:
    """The weighted mean, with angles on the branch of `near`."""
    weights /= weights.sum() + NEGLIGIBLE**0.5
    ys, y = (jnp.where(is_seen(each), each, jnp.nan) for each in (scan.y, near.y))
    offsets = wrap(jnp.nan_to_num(ys - y[None]), np.max(observation_angles(model), 0))
    age = None
    if scan.age is not None and near.age is not None:
        age = near.age + (weights * (scan.age - near.age)).sum()
    return Detection(near.y + (weights[:, None] * offsets).sum(0), age)
