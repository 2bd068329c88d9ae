"""How learned filters survive what their training never showed them.

An observation absurdly far from every mode's prediction is dropped. When that goes on, the filter
is the one at fault, and it jumps to the observations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jmf_jax.equations import is_seen

GATE = 100.0  # Standard deviations.
PATIENCE = 3  # Rows.
_ROWS_BETWEEN_JUMPS = 20  # A jump mends only what is observed. Ordinary updates mend the rest.
JUMP_WIDTH = 100.0  # A jump is an update whose prior is this many times wider than usual.


class Screened(NamedTuple):
    y: Float[Array, "obs"]
    strikes: Float[Array, "obs"]
    lost: Bool[Array, ""]
    jump: Bool[Array, ""]


def screen(
    strikes: Float[Array, "obs"], y: Float[Array, "obs"], sigmas: Float[Array, "mode obs"]
) -> Screened:
    """`strikes` counts each component's run of rows outside the gate."""
    far = jnp.abs(sigmas).min(0) > GATE
    strikes = jnp.where(is_seen(y), jnp.where(far, strikes + 1, 0), strikes)
    return Screened(
        y=jnp.where(far & (strikes <= PATIENCE), jnp.nan, y),
        strikes=strikes,
        lost=(far & (strikes > PATIENCE)).any(),
        jump=(far & (strikes % _ROWS_BETWEEN_JUMPS == PATIENCE + 1)).any(),
    )
