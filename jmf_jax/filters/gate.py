"""How learned filters survive what their training never showed them.

An observation far from every mode's prediction is dropped. When that goes on, the filter
is the one at fault, and it jumps to the observations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jmf_jax.equations import is_seen
from jmf_jax.pytree import pytree

JUMP_WIDTH = 100.0  # A jump is an update whose prior is this many times wider than usual.
_ROWS_BETWEEN_JUMPS = 20  # A jump mends only what is observed. Ordinary updates mend the rest.


class Screened(NamedTuple):
    y: Float[Array, "obs"]
    strikes: Float[Array, "obs"]
    lost: Bool[Array, ""]
    jump: Bool[Array, ""]


@pytree
class Gate:
    """Drops a component beyond `sigmas` standard deviations, for up to `patience` rows in a run."""

    sigmas: Float[Array, ""]
    patience: Float[Array, ""]

    def screen(
        self, strikes: Float[Array, "obs"], y: Float[Array, "obs"], sigmas: Float[Array, "mode obs"]
    ) -> Screened:
        """`strikes` counts each component's run of rows outside the gate."""
        far = jnp.abs(sigmas).min(0) > self.sigmas
        strikes = jnp.where(is_seen(y), jnp.where(far, strikes + 1, 0), strikes)
        overdue = strikes - jnp.round(self.patience)
        lost = far & (overdue > 0)
        return Screened(
            y=jnp.where(far & ~lost, jnp.nan, y),
            strikes=strikes,
            lost=lost.any(),
            jump=(lost & (overdue % _ROWS_BETWEEN_JUMPS == 1)).any(),
        )
