"""Equations that only stored filters still use."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jmf_jax._utils.linalg import matvec
from jmf_jax._utils.pytree import pytree, static
from jmf_jax.model.mode import StockMotion


@pytree
class TabulatedMotion(StockMotion):
    """Format 1's stock motion, whose process noise grows in proportion to dt.

    F(dt) = T₀ + dt T₁ + dt²/2 T₂ + sin(ω dt) T₃ + (1 - cos(ω dt)) T₄.
    """

    terms: Float[Array, "5 state state"]
    turn_rate: Float[Array, ""]
    dt: float | None = static()

    def advance(self, x: Float[Array, "state"], dt: Float[Array, ""]) -> Float[Array, "state"]:
        angle = self.turn_rate * dt
        weights = [jnp.ones_like(dt), dt, dt**2 / 2, jnp.sin(angle), 2 * jnp.sin(angle / 2) ** 2]
        return matvec((jnp.stack(weights)[:, None, None] * self.terms).sum(0), x)
