"""What JMFNet's networks are shown. Their order is part of the stored format."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jmf_jax._utils.linalg import diagonal, largest, matmul, sandwich, total, transpose
from jmf_jax._utils.pytree import AnyArray
from jmf_jax.filters.adaptive import AdaptiveIMM
from jmf_jax.filters.features import FARTHEST, Row, shows_jacobian
from jmf_jax.filters.gaussian import Prediction
from jmf_jax.filters.networks.recurrent import Hidden
from jmf_jax.model.equations import for_each_mode, is_seen, state_error, step_ratio

_LARGEST = 1e6  # In typical sizes.


class Modes(NamedTuple):
    """What each mode carries. The variances and the last correction are in the body's frame."""

    means: Float[Array, "mode state"]
    variances: Float[Array, "mode state"]
    corrections: Float[Array, "mode state"]
    hidden: Hidden


def gain_features(
    net: AdaptiveIMM,
    prediction: Prediction,
    row: Row,
    mixed: Modes,
    spread: Float[Array, "mode other state"],
    growth: Float[AnyArray, "mode state"],
) -> Float[Array, "mode feature"]:
    """Nothing that depends on the place nor, given a body's frame, on the heading."""
    model, context, probs = net.model, net.context, prediction.mode_probs
    unit, usual, S = net.scales.error[None], net.scales.innovation, prediction.observation_cov
    S = S if row.frame is None else sandwich(transpose(row.frame.observation), S)
    innovation = row.observation_to_body(row.innovation)
    apart = state_error(model, row.priors, row.priors[:1])
    own = [
        innovation / usual,
        jnp.square(innovation / usual),
        innovation / jnp.sqrt(jnp.abs(diagonal(S))),
        mixed.corrections / jnp.sqrt(growth),
        row.state_to_body(apart - total(probs[:, None] * apart, 0)[None]) / unit,
        2 * spread / unit[None],
        jnp.log((mixed.variances + growth) / unit**2) / 2,
        probs,
        jnp.eye(len(probs)),
        for_each_mode(model, 1.0 - is_seen(row.y)),
        for_each_mode(model, jnp.asarray(step_ratio(model, row.u) - 1)),
    ]
    if shows_jacobian(model):
        H = row.H if row.frame is None else matmul(row.H, row.frame.state)
        own.append(H * unit[None] / usual[..., None])
    if row.noise is not None:
        own.append(for_each_mode(model, jnp.log(row.noise)))
    if row.frame is not None:
        own.append(row.frame.weight)
    if context.mean is not None and context.spread is not None:
        xs = row.state_to_body(row.priors)
        inputs = [] if row.u is None else [for_each_mode(model, row.u[i]) for i in context.inputs]
        values = jnp.stack([*(xs[:, i] for i in context.states), *inputs], 1)
        own.append(
            jnp.clip((values - context.mean[None]) / context.spread[None], -FARTHEST, FARTHEST)
        )
    features = jnp.concatenate([part.reshape(len(probs), -1) for part in own], 1)
    return jnp.arcsinh(jnp.clip(features, -_LARGEST, _LARGEST))


def mode_features(
    log_prior: Float[Array, "mode"], log_posterior: Float[Array, "mode"]
) -> Float[Array, "feature"]:
    """The modes' probabilities before and after Bayes' rule, and the evidence between the two."""
    evidence = jnp.clip(log_posterior - log_prior, -100, 100)
    evidence -= largest(evidence, 0)
    features = jnp.exp(log_posterior), jnp.exp(log_prior), evidence / (1 - evidence / 4)
    return jax.lax.stop_gradient(jnp.concatenate(features))
