"""What the networks are shown, in units taken from the training data."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jmf_jax.core.arrays import unwrap_together
from jmf_jax.core.linalg import diagonal, total
from jmf_jax.core.pytree import AnyArray, pytree
from jmf_jax.filters.gaussian import Prediction
from jmf_jax.model.equations import (
    for_each_mode,
    innovations,
    is_seen,
    linearise_h,
    move,
    state_error,
    step_ratio,
)
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, observes_linearly, state_angles
from jmf_jax.model.noise import relative_deviations
from jmf_jax.model.noise_models import AccuracyCalibration
from jmf_jax.model.statistics import Statistics

_LARGEST_JACOBIAN = 64  # Entries. More would outnumber all other features.
_START_DECAY = 0.85  # A vague start matters for the first twenty rows or so.
_LARGEST_FEATURE = 1e3  # In typical sizes. Its square is still safe in float32.
_VAGUEST = 1e4  # A start's variance, in typical ones. Training shows none wider.
_OLDEST = 300  # Rows. Longer gaps all look alike to a network.


@pytree
class Scales:
    """Typical sizes, so that the networks see numbers near 1 whatever the user's units."""

    error: Float[AnyArray, "state"]
    innovation: Float[AnyArray, "mode obs"]
    innovation_change: Float[AnyArray, "obs"]
    observation_mean: Float[AnyArray, "obs"]
    observation_spread: Float[AnyArray, "obs"]
    observation_change: Float[AnyArray, "obs"]


class Memory(NamedTuple):
    """What the features need from earlier steps."""

    y: Float[Array, "obs"]
    innovation: Float[Array, "mode obs"]
    correction: Float[Array, "mode state"]
    mode_probs: Float[Array, "mode"]
    age: Float[Array, "obs"]  # Rows since each component was last seen.
    start_uncertainty: Float[Array, ""]  # How vague the start was. It fades.


class Row(NamedTuple):
    """A step's observation and each mode's prediction of it: what features are made from."""

    y: Float[Array, "obs"]
    u: Inputs
    priors: Float[Array, "mode state"]
    innovation: Float[Array, "mode obs"]
    H: Float[Array, "mode obs state"]
    noise: Float[Array, "obs"] | None = None  # The reported deviations over the usual ones.


def predict_row(
    model: Model,
    x: Float[Array, "state"],
    y: Float[Array, "obs"],
    u: Inputs,
    trust: AccuracyCalibration | None,
) -> Row:
    priors = move(model, for_each_mode(model, x), u)
    if state_angles(model).any():
        priors = x[None] + state_error(model, priors, x[None])
    noise = None if trust is None else relative_deviations(model, trust, u)
    expected, H = linearise_h(model, priors, u)
    return Row(y, u, priors, innovations(model, y, expected), H, noise)


def row_of(
    model: Model, statistics: Statistics, prediction: Prediction, y: Array, u: Inputs
) -> Row:
    accuracy = statistics.accuracy
    noise = None if accuracy is None else relative_deviations(model, accuracy, u)
    return Row(
        y, u, prediction.means, innovations(model, y, prediction.expected), prediction.H, noise
    )


def blank_row(model: Model) -> Row:
    m, s, o = model.shape
    u = jnp.ones(len(model.inputs)) if model.inputs else None
    zeros = jnp.zeros((m, s)), jnp.zeros((m, o)), jnp.zeros((m, o, s))
    return Row(jnp.zeros(o), u, *zeros, jnp.ones(o) if model.accuracy else None)


def initial_memory(model: Model, scales: Scales, P0: Float[Array, "state state"]) -> Memory:
    modes, states, observations = model.shape
    return Memory(
        y=jnp.full(observations, jnp.nan, float),
        innovation=jnp.zeros((modes, observations)),
        correction=jnp.zeros((modes, states)),
        mode_probs=jnp.eye(modes)[0],
        age=jnp.zeros(observations),
        start_uncertainty=jnp.log1p(jnp.minimum((diagonal(P0) / scales.error**2).mean(), _VAGUEST)),
    )


def remember(memory: Memory, row: Row, correction: Array, mode_probs: Array) -> Memory:
    seen = is_seen(row.y)
    return Memory(
        y=jnp.where(seen, row.y, memory.y),
        innovation=jnp.where(seen[None], row.innovation, memory.innovation),
        correction=correction,
        mode_probs=mode_probs,
        age=jnp.where(seen, 0, memory.age + 1),
        start_uncertainty=_START_DECAY * memory.start_uncertainty,
    )


def squash(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Linear near zero and a square root far out: magnitudes survive, outliers do not swamp."""
    x = jnp.clip(x, -_LARGEST_FEATURE, _LARGEST_FEATURE)
    return x / jnp.sqrt(jnp.sqrt(1 + x * x))


def mode_nll(scales: Scales, row: Row) -> Float[Array, "mode"]:
    """Each mode's negative log likelihood, roughly, under heavy-tailed noise of the usual size."""
    sigmas = jnp.clip(row.innovation / scales.innovation, -_LARGEST_FEATURE, _LARGEST_FEATURE)
    log_size = jnp.log(scales.innovation / scales.innovation.min(0, keepdims=True))
    width = total(jnp.where(is_seen(row.y)[None], log_size, 0), -1)
    return width + 4 * jnp.log1p(total(jnp.square(sigmas), -1) / max(8, 2 * len(row.y)))


def paper_features(
    model: Model, scales: Scales, memory: Memory, row: Row
) -> tuple[Float[Array, "obs"], Float[Array, "mode feature"]]:
    """For the mode network y alone. For the gain network, the paper's I and the one-hot mode."""
    seen, both = is_seen(row.y), is_seen(row.y) & is_seen(memory.y)
    y = jnp.where(seen, row.y, jnp.where(is_seen(memory.y), memory.y, scales.observation_mean))
    change = (y - jnp.where(both, memory.y, y)) / scales.observation_change
    for_gain = [
        for_each_mode(model, change),
        row.innovation / scales.innovation,
        memory.correction / scales.error[None],
        jnp.eye(len(model.modes)),
    ]
    return (y - scales.observation_mean) / scales.observation_spread, jnp.concatenate(for_gain, 1)


def relative_features(
    model: Model, scales: Scales, memory: Memory, row: Row, directions: bool = True
) -> tuple[Float[Array, "all_features"], Float[Array, "mode feature"]]:
    """Differences only, so a filter trained in one place works in any other.

    The mode network gets the features of all modes, the gain network those of one. Without
    `directions` they see nothing in the state's frame, so they cannot tell where a route leads.
    """
    seen, nlls = is_seen(row.y), mode_nll(scales, row)
    change = jnp.where(seen[None], row.innovation - memory.innovation, 0)
    in_state_frame = (
        _about_their_mean(model, row.priors) / scales.error[None],
        memory.correction / scales.error[None],
    )
    own = [
        row.innovation / scales.innovation,
        change / scales.innovation_change[None],
        *(in_state_frame if directions else ()),
        nlls[:, None],
        nlls[:, None] - nlls.mean(),
        memory.mode_probs[:, None],
    ]
    if directions and not observes_linearly(model) and row.H[0].size <= _LARGEST_JACOBIAN:
        slopes = row.H * scales.error[None, None] / scales.innovation[..., None]
        own.append(slopes.reshape(len(slopes), -1))
    of_modes = squash(jnp.concatenate(own, axis=1))
    timing = jnp.stack(
        [memory.start_uncertainty / 2, squash(jnp.asarray(step_ratio(model, row.u) - 1))]
    )
    shared = jnp.concatenate([1.0 - seen, jnp.log1p(jnp.minimum(memory.age, _OLDEST)), timing])
    if row.noise is not None:
        shared = jnp.concatenate([shared, jnp.log(row.noise)])
    for_gain = [of_modes, for_each_mode(model, shared), jnp.eye(len(model.modes))]
    return jnp.concatenate([of_modes.ravel(), shared]), jnp.concatenate(for_gain, axis=1)


def _about_their_mean(model: Model, xs: Float[Array, "mode state"]) -> Float[Array, "mode state"]:
    xs = unwrap_together(jnp.ones(len(xs)), xs, state_angles(model))
    return xs - total(xs, 0)[None] / len(xs)


FEATURES: dict[str, Callable[..., tuple[Array, Array]]] = {
    "paper": paper_features,
    "relative": relative_features,
    "invariant": functools.partial(relative_features, directions=False),
}
