"""Look ahead of the last observation."""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jmf_jax._utils import limits
from jmf_jax._utils.arrays import unwrap_together, wrap
from jmf_jax._utils.compiling import inside_transformation
from jmf_jax._utils.errors import InputError
from jmf_jax._utils.linalg import outer, total
from jmf_jax.filters.capabilities import IgnoresModel, Predicts, Smoothable, has_capability
from jmf_jax.filters.gaussian import collapse
from jmf_jax.filters.protocol import Filter
from jmf_jax.inference.arguments import as_rows
from jmf_jax.inference.run import apply_pass
from jmf_jax.inference.start import scan_recording
from jmf_jax.model.equations import for_each_mode, observe
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import observation_angles, with_hidden_states


class Forecast(NamedTuple):
    """The fields of an `Estimate`, and the observations to expect.

    Attributes:
        observations: [..., obs].
        observation_cov: [..., obs, obs]. None for a filter that cannot smooth.
    """

    mean: Float[Array, "*time state"]
    cov: Float[Array, "*time state state"] | None
    mode_probs: Float[Array, "*time mode"] | None
    log_likelihood: Float[Array, "*time"] | None
    var: Float[Array, "*time state"] | None
    observations: Float[Array, "*time obs"]
    observation_cov: Float[Array, "*time obs obs"] | None


def forecast(
    filter: Filter,
    ys: Float[ArrayLike, "*batch time obs"],
    x0: Float[ArrayLike, "*batch state"] | None = None,
    steps: int = 1,
    P0: Float[ArrayLike, "*batch state state"] | None = None,
    inputs: Float[ArrayLike, "*batch time_and_steps input"] | None = None,
) -> Forecast:
    """Filter `ys`, then predict the steps that follow.

    Args:
        filter: Any filter that uses its model's equations.
        ys: Observations, [time, obs] or [batch, time, obs].
        x0: As for `run`.
        steps: How many to predict.
        P0: As for `run`.
        inputs: [time + steps, input], with or without the batch.

    Returns:
        A `Forecast`, whose fields begin with [steps] or [batch, steps].

    Raises:
        InputError: If the filter cannot forecast, or as `run` does.
    """
    check_forecast(filter, steps)
    observed = as_rows("ys", ys, filter.model.observations)
    if observed.ndim < 2:
        raise InputError(
            f"ys must have shape [time, obs] or [batch, time, obs], not {observed.shape}."
        )
    limits.check(
        "the forecast", steps * observed[..., :1, :].size, limits.VALUES, "Use fewer steps."
    )
    batch = (slice(None),) * (observed.ndim - 2)
    padding = [(0, 0)] * len(batch) + [(0, steps), (0, 0)]
    unseen = (jnp if inside_transformation() else np).pad(observed, padding, constant_values=np.nan)
    estimate = apply_pass(forecast_pass, filter, unseen, x0, P0, inputs)
    ahead: Forecast = jax.tree.map(lambda leaf: leaf[(*batch, slice(-steps, None))], estimate)
    return ahead._replace(log_likelihood=None)


def check_forecast(filter: Filter, steps: int) -> None:
    if has_capability(filter, IgnoresModel):
        raise InputError(
            "A model-free network cannot forecast. Those that can are KalmanFilter, imm, particle, "
            "jmfnet, kalmannet, fitted-imm and neural-imm."
        )
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise InputError(f"steps must be a positive whole number, not {steps!r}.")


def forecast_pass(
    filter: Filter, x0: Array | None, P0: Array | None, ys: Array, us: Array | None
) -> Forecast:
    return scan_recording(filter, functools.partial(forecasting_step, filter), x0, P0, ys, us)


def forecasting_step(filter: Filter, state: PyTree, y: Array, u: Inputs) -> tuple[PyTree, Forecast]:
    """`step`, with the observation to expect. That is a forecast where `y` is missing."""
    model, angles, S = filter.model, observation_angles(filter.model).min(0), None
    if has_capability(filter, Smoothable):
        state, estimate, (prediction, belief, _) = filter.forward(state, y, u)
        # What a learned filter adds to the state's error bars belongs in the observations' too.
        carried, size = with_hidden_states(model, belief.means), len(model.states)
        own = collapse(carried, jnp.exp(belief.log_probs), *belief[:2])[1]
        added = cast(Array, estimate.cov) - own[:size, :size]
        covs = prediction.covs + jnp.pad(added, (0, len(own) - size))[None]
        S = prediction._replace(covs=covs, R=_noise_cov(filter, prediction.R)).observation_cov
    else:
        state, estimate = filter.step(state, y, u)
    if has_capability(filter, Predicts):
        probs, expected = jnp.exp(belief.log_probs), prediction.expected
    else:
        probs = jnp.eye(len(model.modes))[0] if estimate.mode_probs is None else estimate.mode_probs
        expected = observe(model, for_each_mode(model, estimate.mean), u)
    expected = unwrap_together(probs, expected, angles)
    mean = total(probs[:, None] * expected, 0)
    cov = None if S is None else total(probs[:, None, None] * (S + outer(expected - mean[None])), 0)
    return state, Forecast._make((*estimate[:4], estimate.var, wrap(mean, angles), cov))


def _noise_cov(filter: Smoothable, R: Float[Array, "mode obs obs"]) -> Float[Array, "mode obs obs"]:
    """Student's t noise has no variance up to 2 degrees of freedom, so fewer count as 2.1."""
    if (tail := filter.statistics.tail) is None:
        return R
    return R / (1 - 2 / jnp.maximum(tail.dof, 2.1))
