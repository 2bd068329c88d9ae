"""A filter's state for a target that has been detected once."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmf_jax._utils.linalg import diagonal, from_diagonal, matmul, solve, total, transpose
from jmf_jax.filters.capabilities import Predicts
from jmf_jax.filters.gaussian import Prediction
from jmf_jax.filters.locating import locate
from jmf_jax.filters.start import Start
from jmf_jax.model import equations
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import first_mode_only, is_timed, observes_linearly

_WIDE = 30.0  # Of the noise. The detection then all but decides what it observes.
_DAMPING = 1e-4
_UNSEEN = 100.0  # A state that does not move the next detection starts with so many steps' Q.


def first_predictions(
    filter: Predicts, ys: Float[Array, "detection obs"], u: Inputs, reach: Float[Array, ""]
) -> Prediction:
    """For each detection, a vague prediction that is centred on it, and ready for its update.

    A state that moves the observed ones, such as a velocity, is as near zero as the detection
    allows. Its deviation would move the next detection by `reach` deviations of the noise.
    """
    model, size = first_mode_only(filter.model), len(filter.model.states)
    timed = is_timed(model)
    usual = equations.with_usual_dt(model, u) if timed and u is not None else u
    anywhere = jnp.linspace(0.3, 0.7, size)
    typical = filter.predict(filter.init(anywhere), usual)
    noise = jnp.sqrt(diagonal(typical.R)[0])
    depends_on = (typical.H[0] != 0).astype(float)

    def first(y: Array) -> tuple[Array, Array]:
        extent = jnp.abs(jnp.nan_to_num(y)).max() + jnp.abs(typical.expected).max() + 1
        vague = Start(jnp.zeros(size), jnp.full(size, extent), noise, depends_on, 0)
        x = locate(model, vague, y, u, iterations=2 if observes_linearly(model) else 12)
        H = equations.linearise_h(model, x[None], u)[1][0] / noise[:, None]
        coupling = equations.linearise_f(model, x[None], usual)[1][0] * (1 - jnp.eye(size))
        now, next = total(H**2, 0), total(matmul(H, coupling) ** 2, 0)
        # A range rate, for one, shows only a part of the velocity. The other part becomes zero.
        spread = jax.lax.rsqrt(jnp.where(next > 0, next, 1))
        scaled = H * equations.is_seen(y)[:, None] * (next > 0)[None]
        cross = scaled * spread[None] ** 2
        S = matmul(cross, transpose(scaled)) + _DAMPING * jnp.eye(len(y))
        least = matmul(transpose(cross), solve(S, matmul(scaled, x[:, None])).x)[:, 0]
        return jnp.where(next > 0, least, x), jnp.stack([now, next])

    # The gradient may change how vague the start is, but not where it lies.
    xs, effects = jax.lax.stop_gradient(jax.vmap(first)(ys))
    now, next = effects[:, 0], effects[:, 1]
    variances = jnp.where(
        next > 0,
        reach**2 / jnp.where(next > 0, next, 1),
        jnp.where(
            now > 0,
            (_WIDE + reach) ** 2 / jnp.where(now > 0, now, 1),
            _UNSEEN * diagonal(typical.Q)[:1],
        ),
    )
    instant = u * ~np.isin(model.inputs, "dt") if timed and u is not None else u
    return jax.vmap(lambda x, v: filter.predict(filter.init(x, from_diagonal(v)), instant))(
        xs, variances
    )
