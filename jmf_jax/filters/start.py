"""What a learned filter knows of where recordings begin."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jmf_jax.core.linalg import from_diagonal
from jmf_jax.core.pytree import AnyArray, pytree, static


@pytree
class Start:
    """Where the training data's states lie, and which of them the observations depend on.

    `depends_on[i, j]` is 1 where observation i depends on state j.
    `needed` observations fix all of those states.
    """

    mean: Float[AnyArray, "state"]
    spread: Float[AnyArray, "state"]
    noise: Float[AnyArray, "obs"]
    depends_on: Float[AnyArray, "obs state"]
    needed: int = static()

    @property
    def cov(self) -> Float[Array, "state state"]:
        return from_diagonal(jnp.square(self.spread))

    @property
    def observed(self) -> Bool[PyTree, "state"]:
        return (self.depends_on > 0).any(0)
