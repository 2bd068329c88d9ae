"""What each mode leaves unexplained, with no filter run."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmf_jax._utils.compiling import over_rows
from jmf_jax._utils.robust import positive, robust_rms
from jmf_jax.model import equations
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model


@over_rows
def residuals(
    model: Model, before: Array, x: Array, y: Array, u: Inputs
) -> tuple[Array, Array, Array]:
    """Under each mode: the process noise, the observation noise, and the one-step innovation."""
    priors = equations.move(model, equations.for_each_mode(model, before), u)

    def unexplained(xs: Array) -> Array:
        innovation = equations.innovations(model, y, equations.observe(model, xs, u))
        return jnp.where(equations.is_seen(y)[None], innovation, jnp.nan)

    return (
        equations.state_error(model, equations.for_each_mode(model, x), priors),
        unexplained(equations.for_each_mode(model, x)),
        unexplained(priors),
    )


def best_mode(noise: Float[np.ndarray, "*rows mode n"]) -> Float[np.ndarray, "*rows n"]:
    """Each row's residual under the mode that explains it best."""
    unit = positive(robust_rms(np.abs(noise).min(-2)), 1.0)
    best = np.nansum((noise / unit) ** 2, -1).argmin(-1)
    return np.take_along_axis(noise, best[..., None, None], -2)[..., 0, :]
