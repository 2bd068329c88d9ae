"""What the networks are shown, in units taken from the training data."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jmf_jax._utils.arrays import unwrap_together
from jmf_jax._utils.linalg import diagonal, matmul, matvec, sandwich, total, transpose
from jmf_jax._utils.pytree import AnyArray, pytree, static
from jmf_jax.model.equations import for_each_mode, innovations, is_seen, step_ratio
from jmf_jax.model.frames import BodyAxes, Frame, to_body
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, observes_linearly, state_angles
from jmf_jax.model.noise import relative_deviations
from jmf_jax.model.noise_models import AccuracyCalibration

_LARGEST_JACOBIAN = 64  # Entries. More would outnumber all other features.
_START_DECAY = 0.85  # An uncertain start matters for the first twenty rows or so.
_LARGEST_FEATURE = 1e3  # In typical sizes. Its square is still safe in float32.
_WIDEST_START = 1e4  # A start's variance, in typical ones. Training shows none wider.
FARTHEST = 3.0  # Standard deviations.


@pytree
class Scales:
    """Typical sizes, so that the networks see numbers near 1 whatever the user's units."""

    error: Float[AnyArray, "state"]
    innovation: Float[AnyArray, "mode obs"]
    innovation_change: Float[AnyArray, "obs"]
    observation_mean: Float[AnyArray, "obs"]
    observation_spread: Float[AnyArray, "obs"]
    observation_change: Float[AnyArray, "obs"]


@pytree
class Context:
    """What a network sees and does beyond the innovations. The default has no body's frame.

    Attributes:
        axes: Define the body's frame, in which it then sees and acts.
        states: Indices of the states that it sees: those that tell no place or heading.
        inputs: Indices of the inputs that it sees.
        mean: Of those states, in the body's frame, and then of those inputs.
        spread: Likewise.
        shift_unit: The size of the correction that it may add to each state's prediction.
        offsets_observations: Whether the neural IMM may add an offset to the observations.
        oldest: Rows since an observation, past which all gaps look alike to it.
    """

    axes: BodyAxes | None = None
    states: tuple[int, ...] = static(default=())
    inputs: tuple[int, ...] = static(default=())
    mean: Float[AnyArray, "seen"] | None = None
    spread: Float[AnyArray, "seen"] | None = None
    shift_unit: Float[AnyArray, "state"] | None = None
    offsets_observations: bool = static(default=True)
    oldest: int = static(default=300)

    def turn(self, model: Model, xs: Float[Array, "mode state"], u: Inputs) -> "Turn":
        return Turn(None if self.axes is None else self.axes.frame(model, xs, u).state)


class Turn(NamedTuple):
    """Each mode's rotation from the body's frame to the map's. With none, it costs nothing."""

    rotation: Float[Array, "mode state state"] | None

    def to_map(self, covs: Float[Array, "mode state state"]) -> Float[Array, "mode state state"]:
        return covs if self.rotation is None else sandwich(self.rotation, covs)

    def to_body(self, covs: Float[Array, "mode state state"]) -> Float[Array, "mode state state"]:
        return covs if self.rotation is None else sandwich(transpose(self.rotation), covs)


class Memory(NamedTuple):
    """What the features need from earlier steps."""

    y: Float[Array, "obs"]
    innovation: Float[Array, "mode obs"]
    correction: Float[Array, "mode state"]
    mode_probs: Float[Array, "mode"]
    age: Float[Array, "obs"]  # Rows since each component was last seen.
    start_uncertainty: Float[Array, ""]  # How uncertain the start was. It fades.


class Row(NamedTuple):
    """A step's observation and each mode's prediction of it: what features are made from."""

    y: Float[Array, "obs"]
    u: Inputs
    priors: Float[Array, "mode state"]
    innovation: Float[Array, "mode obs"]
    H: Float[Array, "mode obs state"]
    noise: Float[Array, "obs"] | None  # The reported deviations over the usual ones.
    frame: Frame | None

    def state_to_body(self, x: Float[Array, "mode state"]) -> Float[Array, "mode state"]:
        return x if self.frame is None else to_body(self.frame.state, x)

    def state_to_map(self, x: Float[Array, "mode state"]) -> Float[Array, "mode state"]:
        return x if self.frame is None else matvec(self.frame.state, x)

    def observation_to_body(self, y: Float[Array, "mode obs"]) -> Float[Array, "mode obs"]:
        return y if self.frame is None else to_body(self.frame.observation, y)

    def observation_to_map(self, y: Float[Array, "mode obs"]) -> Float[Array, "mode obs"]:
        return y if self.frame is None else matvec(self.frame.observation, y)


def make_row(
    model: Model,
    context: Context,
    accuracy: AccuracyCalibration | None,
    y: Float[Array, "obs"],
    u: Inputs,
    priors: Float[Array, "mode state"],
    expected: Float[Array, "mode obs"],
    H: Float[Array, "mode obs state"],
) -> Row:
    noise = None if accuracy is None else relative_deviations(model, accuracy, u)
    frame = None if context.axes is None else context.axes.frame(model, priors, u)
    return Row(y, u, priors, innovations(model, y, expected), H, noise, frame)


def prediction_shift(
    model: Model, context: Context, row: Row, output: Float[Array, "mode state"]
) -> Float[Array, "mode state"]:
    """A network's correction to each mode's prediction, in the map's frame."""
    assert context.shift_unit is not None
    shift = row.state_to_map(output * context.shift_unit[None]) * step_ratio(model, row.u)
    return shift if row.frame is None else shift * row.frame.weight[:, None]


def initial_memory(model: Model, scales: Scales, P0: Float[Array, "state state"]) -> Memory:
    modes, states, observations = model.shape
    return Memory(
        y=jnp.full(observations, jnp.nan, float),
        innovation=jnp.zeros((modes, observations)),
        correction=jnp.zeros((modes, states)),
        mode_probs=jnp.eye(modes)[0],
        age=jnp.zeros(observations),
        start_uncertainty=jnp.log1p(
            jnp.minimum((diagonal(P0) / scales.error**2).mean() if states else 0.0, _WIDEST_START)
        ),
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
    model: Model, scales: Scales, context: Context, memory: Memory, row: Row
) -> tuple[Float[Array, "all_features"], Float[Array, "mode feature"]]:
    """Nothing that depends on the place, nor, given a body's frame, on the heading.

    The mode network gets the features of all modes, and the gain network those of one.
    """
    seen, nlls = is_seen(row.y), mode_nll(scales, row)
    change = jnp.where(seen[None], row.innovation - memory.innovation, 0)
    own = [
        row.observation_to_body(row.innovation) / scales.innovation,
        row.observation_to_body(change) / scales.innovation_change[None],
        row.state_to_body(_about_their_mean(model, row.priors)) / scales.error[None],
        row.state_to_body(memory.correction) / scales.error[None],
        nlls[:, None],
        nlls[:, None] - nlls.mean(),
        memory.mode_probs[:, None],
    ]
    if shows_jacobian(model):
        H = row.H if row.frame is None else matmul(row.H, row.frame.state)
        slopes = H * scales.error[None, None] / scales.innovation[..., None]
        own.append(slopes.reshape(len(slopes), -1))
    of_modes = squash(jnp.concatenate(own, axis=1))
    timing = [memory.start_uncertainty / 2, squash(jnp.asarray(step_ratio(model, row.u) - 1))]
    shared = jnp.concatenate(
        [
            1.0 - seen,
            jnp.log1p(jnp.minimum(memory.age, context.oldest)),
            jnp.stack(timing),
            *([] if row.noise is None else [jnp.log(row.noise)]),
            *_context_features(context, memory, row),
        ]
    )
    for_gain = [of_modes, for_each_mode(model, shared), jnp.eye(len(model.modes))]
    return jnp.concatenate([of_modes.ravel(), shared]), jnp.concatenate(for_gain, axis=1)


def shows_jacobian(model: Model) -> bool:
    _, states, observations = model.shape
    return not observes_linearly(model) and states * observations <= _LARGEST_JACOBIAN


def _context_features(context: Context, memory: Memory, row: Row) -> list[Float[Array, "feature"]]:
    features = [] if row.frame is None else [row.frame.weight[:1]]
    if context.mean is not None and context.spread is not None:
        x = total(memory.mode_probs[:, None] * row.state_to_body(row.priors), 0)
        inputs = [] if row.u is None else [row.u[i] for i in context.inputs]
        standard = (
            jnp.stack([*(x[i] for i in context.states), *inputs]) - context.mean
        ) / context.spread
        # Values beyond those of the training data would send the network where it has not been.
        features.append(jnp.clip(standard, -FARTHEST, FARTHEST))
    return features


def _about_their_mean(model: Model, xs: Float[Array, "mode state"]) -> Float[Array, "mode state"]:
    xs = unwrap_together(jnp.ones(len(xs)), xs, state_angles(model))
    return xs - total(xs, 0)[None] / len(xs)


def blank_row(model: Model) -> tuple[Float[Array, "obs"], Inputs]:
    """An observation and inputs of the right shapes, for initialising a network."""
    return jnp.zeros(len(model.observations)), jnp.ones(len(model.inputs)) if model.inputs else None
