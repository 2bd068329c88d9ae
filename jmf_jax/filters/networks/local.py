"""The gain network of a grid. All cells share it, and each sees only its neighbours."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from jmf_jax.filters.networks.layers import GRU, Dense, ZeroDense


class LocalGainNetwork(nn.Module):
    outputs: int

    @nn.compact
    def __call__(
        self,
        hidden: Float[Array, "mode cell hidden"],
        states: Float[Array, "mode cell n"],
        neighbours: Float[Array, "mode cell m"],
        others: Float[Array, "mode cell k"],
    ) -> tuple[Float[Array, "mode cell hidden"], Float[Array, "mode cell output"]]:
        size = hidden.shape[-1]
        # Errors move by the Jacobian, which depends on the state. So the two are multiplied.
        moved = Dense(size, name="of_states")(states) * Dense(size, name="of_neighbours")(
            neighbours
        )
        features = jnp.concatenate([states, neighbours, others, moved], -1)
        x = nn.silu(Dense(size, name="embed")(features))
        hidden = GRU(name="gru")(hidden, x)
        return hidden, ZeroDense(self.outputs, name="output")(jnp.concatenate([hidden, x], -1))
