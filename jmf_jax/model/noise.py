"""Evaluate Q, R and Π for one step."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmf_jax.core.linalg import outer, sandwich
from jmf_jax.core.pytree import choose
from jmf_jax.model import equations
from jmf_jax.model.mode import Inputs, evaluate
from jmf_jax.model.model import Model, is_timed, within_bounds
from jmf_jax.model.noise_models import AccuracyCalibration
from jmf_jax.model.statistics import Statistics, in_full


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
    if not callable(statistics.Q) or u is None or not is_timed(model):
        return scaled
    # A function that reads dt has allowed for the step's duration already.
    usual = entry_at(model, statistics, "Q", xs, equations.with_usual_dt(model, u))
    reads_dt = (jnp.abs(Q - usual) > 1e-5 * jnp.abs(usual)).any((1, 2), keepdims=True)
    return jnp.where(reads_dt & ~jnp.asarray(equations.is_instant(model, u)), Q, scaled)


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
    """Π for a step from `xs`. No mode changes between two rows of one instant."""
    stay = jnp.asarray(np.eye(len(model.modes)), float)
    given = entry_at(model, statistics, "transition", xs, u)
    return choose(equations.is_instant(model, u), stay, given)
