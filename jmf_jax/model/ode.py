"""The equations behind `motion.ode`."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jmf_jax.core.linalg import diagonal, matmul, outer, sandwich
from jmf_jax.core.pytree import choose, pytree, static
from jmf_jax.model.bounds import Interval, clipped
from jmf_jax.model.mode import Equation, Inputs, evaluate

_DOUBLINGS = 12  # The noise of up to 4,095 usual steps is added up step by step.
_TERMS = 5  # Of the series for part of a step. It is exact for up to two integrators in a chain.


@pytree
class Integrated:
    """Classical Runge-Kutta steps of dx/dt = rate(x, u, p). Its `Model` fills in the last three.

    `dt_input` is the index of the input that holds the step's duration, where rows are uneven.
    """

    rate: Equation
    steps: int = static()
    dt: float | None = static(default=None)
    dt_input: int | None = static(default=None)
    bounds: tuple[Interval, ...] = static(default=())

    def __call__(
        self, x: Float[Array, "state"], u: Inputs, p: Mapping[str, Array]
    ) -> Float[Array, "state"]:
        duration = self.dt if self.dt_input is None or u is None else u[self.dt_input]
        h = jnp.asarray(duration, x.dtype) / self.steps

        def rate(x: Array) -> Array:
            # With the wider margin, the rate has no slope at a bound. A root's would be huge.
            return evaluate(self.rate, clipped(x, self.bounds, margins=4), u, p)

        def step(x: Array, _: None) -> tuple[Array, None]:
            k1 = rate(x)
            k2 = rate(x + h / 2 * k1)
            k3 = rate(x + h / 2 * k2)
            return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3)), None

        return jax.lax.scan(step, x, length=self.steps)[0]


def carried_noise(
    F: Float[Array, "state state"], Q: Float[Array, "state state"], ratio: Float[Array, ""]
) -> Float[Array, "state state"]:
    """The noise of `ratio` usual steps, where one step has the Jacobian F and the noise Q."""
    whole, part = jnp.floor(ratio), ratio % 1
    # Newton's series in the differences F Q Fᵀ - Q gives the variances after part of a step.
    # Q's correlations are kept, so the result is always a covariance.
    weight, term, variances = part, Q, part * diagonal(Q)
    for k in range(1, _TERMS):
        weight, term = weight * (part - k) / (k + 1), sandwich(F, term) - term
        variances += weight * diagonal(term)
    share = variances / jnp.maximum(diagonal(Q), jnp.finfo(Q.dtype).tiny ** 0.5)
    noise = Q * outer(jnp.sqrt(jnp.clip(share, part**_TERMS + 1e-20, 1)))

    def double(carry: PyTree, _: None) -> tuple[PyTree, None]:
        """F and Q are those of 1, 2, 4... steps, and each bit of `left` adds such a block."""
        noise, F, Q, left = carry
        noise = jnp.where(left % 2 == 1, sandwich(F, noise) + Q, noise)
        F, Q = choose(left > 1, (matmul(F, F), sandwich(F, Q) + Q), (F, Q))
        return (noise, F, Q, jnp.floor(left / 2)), None

    counted = jnp.minimum(whole, 2**_DOUBLINGS - 1)
    noise = jax.lax.scan(double, (noise, F, Q, counted), length=_DOUBLINGS)[0][0]
    return noise * jnp.maximum(whole / (2**_DOUBLINGS - 1), 1)
