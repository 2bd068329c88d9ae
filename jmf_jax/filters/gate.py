"""How learned filters survive what their training never showed them.

An observation far from every mode's prediction is dropped. When that goes on, the filter
is the one at fault, and it reacquires the track from the observations.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmf_jax.core.linalg import largest
from jmf_jax.core.pytree import pytree, replace
from jmf_jax.model.equations import is_seen

REACQUISITION_FACTOR = 100.0  # Widens the prior so far that the observation alone decides.
# Reacquiring mends only what is observed. These ordinary updates mend the rest.
_ROWS_BETWEEN_REACQUISITIONS = 20


class Screened(NamedTuple):
    y: Float[Array, "obs"]
    rejections: Float[Array, "obs"]
    dropped: Bool[Array, "obs"]
    lost: Bool[Array, ""]
    reacquire: Bool[Array, ""]


@pytree
class Gate:
    """Drops a component beyond `sigmas` standard deviations, for up to `patience` rows in a run."""

    sigmas: Float[Array, ""]
    patience: Float[Array, ""]

    def screen(
        self,
        rejections: Float[Array, "obs"],
        y: Float[Array, "obs"],
        sigmas: Float[Array, "mode obs"],
    ) -> Screened:
        """`rejections` counts each component's run of rows outside the gate."""
        far = -largest(-jnp.abs(sigmas), 0) > self.sigmas
        rejections = jnp.where(is_seen(y), jnp.where(far, rejections + 1, 0), rejections)
        overdue = rejections - jnp.round(self.patience)
        lost = far & (overdue > 0)
        return Screened(
            y=jnp.where(far & ~lost, jnp.nan, y),
            rejections=rejections,
            dropped=far & ~lost,
            lost=lost.any(),
            reacquire=(lost & (overdue % _ROWS_BETWEEN_REACQUISITIONS == 1)).any(),
        )


def with_threshold(gate: Gate, threshold: float | str) -> Gate:
    """`threshold` is in standard deviations, or "off", or "auto" to leave the gate as it is."""
    if threshold == "auto":
        return gate
    return replace(
        gate,
        sigmas=np.asarray(
            np.inf if threshold == "off" else threshold, np.asarray(gate.sigmas).dtype
        ),
    )
