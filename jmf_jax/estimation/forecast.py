"""Look ahead of the last observation."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jmf_jax.core import limits
from jmf_jax.core.compiling import inside_transformation
from jmf_jax.core.errors import InputError
from jmf_jax.estimation.run import as_rows, run
from jmf_jax.filters.capabilities import IgnoresModel, has_capability
from jmf_jax.filters.protocol import Estimate, Filter


def forecast(
    filter: Filter,
    ys: Float[ArrayLike, "*batch time obs"],
    x0: Float[ArrayLike, "*batch state"] | None = None,
    steps: int = 1,
    P0: Float[ArrayLike, "*batch state state"] | None = None,
    inputs: Float[ArrayLike, "*batch time_and_steps input"] | None = None,
) -> Estimate:
    """Filter `ys`, then predict the steps that follow.

    Args:
        filter: Any filter that uses its model's equations.
        ys: Observations, [time, obs] or [batch, time, obs].
        x0: As for `run`.
        steps: How many to predict.
        P0: As for `run`.
        inputs: [time + steps, input], with or without the batch.

    Returns:
        An `Estimate` whose fields begin with [steps] or [batch, steps].

    Raises:
        InputError: If the filter cannot forecast, or as `run` does.
    """
    if has_capability(filter, IgnoresModel):
        raise InputError(
            "A model-free network cannot forecast. Those that can are KalmanFilter, imm, particle, "
            "jmfnet, kalmannet, fitted-imm and neural-imm."
        )
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise InputError(f"steps must be a positive whole number, not {steps!r}.")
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
    estimate = run(filter, unseen, x0, P0, inputs)._replace(log_likelihood=None)
    return jax.tree.map(lambda leaf: leaf[(*batch, slice(-steps, None))], estimate)
