"""Evaluate Q, R and Π for one step."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jmf_jax._utils.linalg import outer, sandwich
from jmf_jax._utils.pytree import choose
from jmf_jax.model import equations
from jmf_jax.model.mode import Inputs, evaluate
from jmf_jax.model.model import Model, is_timed, within_bounds
from jmf_jax.model.noise_models import AccuracyCalibration
from jmf_jax.model.statistics import Statistics, in_full
from jmf_jax.model.switching import chain_power


def entry_at(
    model: Model, statistics: Statistics, name: str, xs: Float[Array, "mode state"], u: Inputs
) -> Float[Array, "mode *shape"]:
    """Q, R or Π as the user gave it. A function gives each mode's part at that mode's state."""
    if not callable(entry := getattr(statistics, name)):
        return entry
    values, u = equations.scope_of(model).values, equations.finite_inputs(model, u)
    with jax.default_matmul_precision("highest"):
        parts = [in_full(model, name, evaluate(entry, x, u, values))[j] for j, x in enumerate(xs)]
    return jnp.stack(parts)


def process_cov(
    model: Model, statistics: Statistics, xs: Float[Array, "mode state"], u: Inputs
) -> Float[Array, "mode state state"]:
    """Q for a step from `xs`, over that step's duration."""
    Q, body = entry_at(model, statistics, "Q", xs, u), statistics.body
    if body is not None and body.Q is not None:
        frame = body.axes.frame(model, xs, u)
        Q += frame.weight[:, None, None] * sandwich(frame.state, body.Q)
    scaled = equations.process_noise(model, Q, xs, u)
    return _unless_it_reads_dt(model, statistics, "Q", xs, u, Q, scaled)


def with_drift(
    model: Model, statistics: Statistics, moved: Float[Array, "mode state"], u: Inputs
) -> Float[Array, "mode state"]:
    """Add the mean of the process noise to f's result, and keep that within the bounds."""
    if statistics.drift is not None:
        moved += equations.step_ratio(model, u) * statistics.drift
    return within_bounds(model, moved)


def with_bias(
    statistics: Statistics, expected: Float[Array, "mode obs"], xs: Float[Array, "mode state"]
) -> Float[Array, "mode obs"]:
    """Add the mean of the observation noise to h's result."""
    return expected if statistics.bias is None else expected + jax.vmap(statistics.bias.at)(xs)


def observation_cov(
    model: Model, statistics: Statistics, xs: Float[Array, "mode state"], u: Inputs
) -> Float[Array, "mode obs obs"]:
    """D R D at the predicted states `xs`, where D holds any reported standard deviations."""
    R, body = entry_at(model, statistics, "R", xs, u), statistics.body
    if body is not None and body.R is not None:
        frame = body.axes.frame(model, xs, u)
        R += frame.weight[:, None, None] * sandwich(frame.observation, body.R)
    if (weights := equations.reading_weights(model, u)) is not None:
        R *= outer(weights**-0.5)[None]
    if not model.accuracy:
        return R
    if (accuracy := statistics.accuracy) is not None:
        return R * outer(relative_deviations(model, accuracy, u) * accuracy.usual)[None]
    reported = equations.reported_deviations(model, u)
    return R * outer(jnp.where(equations.is_seen(reported), reported, 1))[None]


def relative_deviations(
    model: Model, accuracy: AccuracyCalibration, u: Inputs
) -> Float[Array, "obs"]:
    """This row's calibrated standard deviations over the usual ones."""
    reported = equations.reported_deviations(model, u)
    known = equations.is_seen(reported) & (reported > 0)
    log_ratio = accuracy.exponent * jnp.log(jnp.where(known, reported / accuracy.usual, 1))
    return jnp.where(known, jnp.exp(log_ratio), accuracy.unreported / accuracy.usual)


def transition_matrix(
    model: Model, statistics: Statistics, xs: Float[Array, "mode state"], u: Inputs
) -> Float[Array, "mode mode"]:
    """Π for a step from `xs`, over that step's duration. At one instant no mode changes."""
    given = entry_at(model, statistics, "transition", xs, u)
    ratio = equations.step_ratio(model, u)
    if len(given) == 1 or isinstance(ratio, float):
        scaled = given
    else:
        scaled = chain_power(given, ratio)
        scaled = _unless_it_reads_dt(model, statistics, "transition", xs, u, given, scaled)
    return choose(equations.is_instant(model, u), jnp.eye(len(given)), scaled)


def _unless_it_reads_dt(
    model: Model,
    statistics: Statistics,
    name: str,
    xs: Array,
    u: Inputs,
    given: Array,
    scaled: Array,
) -> Array:
    """A function that reads dt has allowed for the step's duration already."""
    if not callable(getattr(statistics, name)) or u is None or not is_timed(model):
        return scaled
    usual = entry_at(model, statistics, name, xs, equations.with_usual_dt(model, u))
    differs = (jnp.abs(given - usual) > 1e-5 * jnp.abs(usual)).any((-2, -1), keepdims=True)
    return jnp.where(differs & ~jnp.asarray(equations.is_instant(model, u)), given, scaled)
