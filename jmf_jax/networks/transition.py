"""A mode's f, learned from data."""

from typing import Any

import flax.linen as nn
from jaxtyping import Array, Float

from jmf_jax.mode import Inputs
from jmf_jax.networks.layers import Dense, SilentDense
from jmf_jax.pytree import pytree, static


class TransitionNetwork(nn.Module):
    width: int

    @nn.compact
    def __call__(self, x: Float[Array, "*batch state"]) -> Float[Array, "*batch state"]:
        hidden = x
        for layer in range(3):
            hidden = nn.relu(Dense(self.width, name=f"hidden{layer}")(hidden))
        return SilentDense(x.shape[-1], name="output")(hidden)


@pytree
class LearnedTransition:
    """The network gives the change of state, so that untrained it predicts no change."""

    params: Any
    centre: Float[Array, "state"]
    spread: Float[Array, ""]
    width: int = static()

    def __call__(self, x: Float[Array, "state"], u: Inputs) -> Float[Array, "state"]:
        standard = (x - self.centre) / self.spread
        change: Any = TransitionNetwork(self.width).apply({"params": self.params}, standard)
        return x + self.spread * change
