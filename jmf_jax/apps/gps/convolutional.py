"""A network that looks both ways along a sequence."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jmf_jax.filters.networks.layers import Dense, ZeroDense


class DilatedNetwork(nn.Module):
    """Residual convolutions of width 3, each reaching twice as far as the one before.

    Rows with different `labels` belong to different sequences, and do not see each other.
    """

    channels: int
    layers: int
    outputs: int

    @nn.compact
    def __call__(
        self, features: Float[Array, "row feature"], labels: Int[Array, "row"]
    ) -> Float[Array, "row output"]:
        x = nn.relu(Dense(self.channels, name="embed")(features))
        for layer in range(self.layers):
            taps, reach = [x], 2**layer
            padded = jnp.pad(x, ((reach, reach), (0, 0)))
            around = jnp.pad(labels, reach, constant_values=-1)
            for rows in (slice(-2 * reach), slice(2 * reach, None)):
                taps.append(jnp.where((around[rows] == labels)[:, None], padded[rows], 0))
            x += nn.leaky_relu(Dense(self.channels, name=f"conv{layer}")(jnp.hstack(taps)), 0.2) / 2
        return ZeroDense(self.outputs, name="output")(nn.relu(Dense(self.channels, name="mix")(x)))
