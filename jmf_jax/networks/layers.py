"""The layers that the recurrent networks share."""

import functools

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

# A network's output multiplies positions, so it may not drop to TF32 either.
Dense = functools.partial(nn.Dense, precision="highest")
# A filter whose network says nothing is a stable one, so training starts there.
SilentDense = functools.partial(Dense, kernel_init=nn.initializers.zeros)


class GRU(nn.Module):
    """The cell of `torch.nn.GRU`. Two products serve all gates, where Flax's cell takes six."""

    @nn.compact
    def __call__(
        self, hidden: Float[Array, "*batch hidden"], x: Float[Array, "*batch feature"]
    ) -> Float[Array, "*batch hidden"]:
        size = hidden.shape[-1]
        x_reset, x_keep, x_new = jnp.split(Dense(3 * size, name="input")(x), 3, axis=-1)
        h_reset, h_keep, h_new = jnp.split(Dense(3 * size, name="hidden")(hidden), 3, axis=-1)
        new = jnp.tanh(x_new + nn.sigmoid(x_reset + h_reset) * h_new)
        return new + nn.sigmoid(x_keep + h_keep) * (hidden - new)
