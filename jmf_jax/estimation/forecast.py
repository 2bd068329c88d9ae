"""Look ahead of the last observation."""

import functools
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jmf_jax.core import limits
from jmf_jax.core.arrays import unwrap_together, wrap
from jmf_jax.core.compiling import inside_transformation
from jmf_jax.core.errors import InputError
from jmf_jax.core.linalg import outer, total
from jmf_jax.estimation.run import apply_pass, as_rows, with_frame_times
from jmf_jax.estimation.start import scan_recording
from jmf_jax.filters.capabilities import IgnoresModel, Predicts, Smoothable, has_capability
from jmf_jax.filters.gaussian import collapse
from jmf_jax.filters.protocol import Estimate, Filter
from jmf_jax.model.equations import for_each_mode, observe
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, observation_angles


@jax.tree_util.register_pytree_node_class
class Forecast(Estimate):
    """An `Estimate`, which unpacks into the same four fields, with the observations to expect.

    Attributes:
        observations: [..., obs].
        observation_cov: [..., obs, obs]. None for a filter that cannot smooth.
    """

    observations: Float[Array, "*time obs"] | None = None
    observation_cov: Float[Array, "*time obs obs"] | None = None

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], None]:
        return (*self, self.observations, self.observation_cov), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Sequence[PyTree]) -> "Forecast":
        made = cls(*parts[:4])
        made.observations, made.observation_cov = parts[4:]
        return made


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
        An `Estimate` whose fields begin with [steps] or [batch, steps]. Its `observations` and
        `observation_cov` are those to expect.

    Raises:
        InputError: If the filter cannot forecast, or as `run` does.
    """
    check_forecast(filter, steps)
    if (timed := with_frame_times(filter.model, ys, inputs)) is not inputs:
        inputs = _with_usual_steps(filter.model, np.asarray(timed), steps)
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
    return Forecast.tree_unflatten(
        None, (*ahead[:3], None, ahead.observations, ahead.observation_cov)
    )


def _with_usual_steps(model: Model, us: np.ndarray, steps: int) -> np.ndarray:
    """The inputs "dt" and "time" of the rows, and then of the steps ahead."""
    if model.dt is None:
        raise InputError("The model has no dt, so give the inputs of the steps ahead too.")
    later = us[..., -1:, :] + model.dt * np.arange(1, steps + 1)[:, None]
    return np.concatenate([us, np.where(np.isin(model.inputs, "dt"), model.dt, later)], -2)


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
        own = collapse(model, jnp.exp(belief.log_probs), *belief[:2])[1]
        covs = prediction.covs + (cast(Array, estimate.cov) - own)[None]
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
    return state, Forecast.tree_unflatten(None, (*estimate, wrap(mean, angles), cov))


def _noise_cov(filter: Smoothable, R: Float[Array, "mode obs obs"]) -> Float[Array, "mode obs obs"]:
    """Student's t noise has no variance up to 2 degrees of freedom, so fewer count as 2.1."""
    if (tail := filter.statistics.tail) is None:
        return R
    return R / (1 - 2 / jnp.maximum(tail.dof, 2.1))
