"""What a learned filter knows of where recordings begin."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jmf_jax._utils.linalg import from_diagonal
from jmf_jax._utils.pytree import AnyArray, pytree, static


@pytree
class TrainingSummary:
    """What a filter's training data were like, for `check` to compare other data with.

    Attributes:
        innovation: The least, the median and the most of the recordings' typical innovations.
        change: An observation's typical change from one row to the next.
        repeats: The longest run of one value in each observation.
        rows: The median length of a recording.
        centre: Of each estimated state, then of each input.
        reach: How far from that they went. It is infinite for a position or a time.
    """

    innovation: Float[AnyArray, "3 obs"]
    change: Float[AnyArray, "obs"]
    repeats: Float[AnyArray, "obs"]
    rows: Float[AnyArray, ""]
    centre: Float[AnyArray, "column"]
    reach: Float[AnyArray, "column"]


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
    usual: TrainingSummary | None = None

    @property
    def cov(self) -> Float[Array, "state state"]:
        return from_diagonal(jnp.square(self.spread))

    @property
    def observed(self) -> Bool[PyTree, "state"]:
        return (self.depends_on > 0).any(0)
