"""The transition matrix over any length of time."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmf_jax._utils.linalg import matmul, total
from jmf_jax._utils.loops import bounded_while

_TERMS = 8  # A power of two.
_DOUBLINGS = 24  # Any chain has long settled after 2^24 steps.


def chain_power(
    transition: Float[Array, "mode mode"], steps: Float[Array, ""]
) -> Float[Array, "mode mode"]:
    """Π to the power `steps`, which need not be whole.

    Not every Π has a root that is a transition matrix too. Negative entries are then cut to zero.
    """
    whole = jnp.clip(jnp.floor(steps) - 1, 0, 2**_DOUBLINGS - 1)
    rest, eye = jnp.minimum(steps - whole, 2), np.eye(len(transition), dtype=transition.dtype)

    # Newton's binomial series in Π - I is exact at 0, 1 and 2 steps, and close between them.
    powers = (transition - eye)[None]
    while len(powers) < _TERMS:
        powers = jnp.concatenate([powers, matmul(powers, powers[-1:])])
    k = np.arange(_TERMS)
    weights = jnp.where(k[None] <= k[:, None], ((rest - k) / (k + 1))[None], 1).prod(1)
    part = _normalised(jnp.maximum(eye + total(weights[:, None, None] * powers, 0), 0))

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """`power` is that of 1, 2, 4... steps, and each bit of `left` adds such a block."""
        found, power, left = state
        found = jnp.where(left % 2 == 1, matmul(found, power), found)
        return found, _normalised(matmul(power, power)), jnp.floor(left / 2)

    return bounded_while(lambda s: s[2] > 0, double, (part, transition, whole), [_DOUBLINGS])[0]


def _normalised(matrix: Float[Array, "mode mode"]) -> Float[Array, "mode mode"]:
    return matrix / total(matrix, 1)[:, None]
