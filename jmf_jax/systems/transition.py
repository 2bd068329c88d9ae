"""A mode's f, learned from data."""

import flax.linen as nn
from jaxtyping import Array, Float, PyTree

from jmf_jax._utils.pytree import Params, pytree, static
from jmf_jax.filters.networks.layers import Dense, ZeroDense
from jmf_jax.model.mode import Inputs


class TransitionNetwork(nn.Module):
    width: int

    @nn.compact
    def __call__(self, x: Float[Array, "*batch state"]) -> Float[Array, "*batch state"]:
        hidden = x
        for layer in range(3):
            hidden = nn.relu(Dense(self.width, name=f"hidden{layer}")(hidden))
        return ZeroDense(x.shape[-1], name="output")(hidden)


@pytree
class LearnedTransition:
    """The network gives the change of state, so that untrained it predicts no change."""

    params: Params
    centre: Float[Array, "state"]
    spread: Float[Array, ""]
    width: int = static()

    def __call__(self, x: Float[Array, "state"], u: Inputs) -> Float[Array, "state"]:
        standard = (x - self.centre) / self.spread
        change: PyTree = TransitionNetwork(self.width).apply({"params": self.params}, standard)
        return x + self.spread * change
