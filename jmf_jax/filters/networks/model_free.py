"""Networks that map observations to states with no model: GRU, LSTM and causal Transformer."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jmf_jax.filters.networks.layers import Dense, ZeroDense
from jmf_jax.filters.networks.recurrent import Hidden

Cache = tuple[Float[Array, "context width"], ...]


class LSTMNetwork(nn.Module):
    embedding: int
    outputs: int

    @nn.compact
    def __call__(
        self, hidden: Hidden, features: Float[Array, "feature"]
    ) -> tuple[Hidden, Float[Array, "output"]]:
        cell, output = hidden
        x = nn.relu(Dense(self.embedding, name="embed")(features))
        gates = Dense(4 * len(cell), name="gates")(jnp.concatenate([x, output]))
        write, forget, new, read = jnp.split(gates, 4)
        cell = nn.sigmoid(forget + 1) * cell + nn.sigmoid(write) * jnp.tanh(new)
        output = nn.sigmoid(read) * jnp.tanh(cell)
        return (cell, output), ZeroDense(self.outputs, name="output")(output)


class TransformerNetwork(nn.Module):
    """A causal encoder. `cache` holds each layer's inputs for the steps before `position`."""

    heads: int
    head_width: int
    outputs: int
    dropout: float

    @nn.compact
    def __call__(
        self, cache: Cache, position: Int[Array, ""], features: Float[Array, "time feature"]
    ) -> tuple[Cache, Float[Array, "time output"]]:
        context, width = cache[0].shape
        steps = position + jnp.arange(len(features))
        remembered = position + jnp.arange(-context, len(features))
        age = steps[:, None] - remembered[None]
        visible = (age >= 0) & (age <= context) & (remembered >= 0)[None]
        drop = nn.Dropout(self.dropout, deterministic=not self.has_rng("dropout"))

        x = Dense(width, name="embed")(features) + _sinusoids(steps, width)
        updated = []
        for layer, past in enumerate(cache):
            normed = nn.LayerNorm(name=f"norm{layer}")(x)
            history = jnp.concatenate([past, normed])
            attention = nn.MultiHeadAttention(self.heads, precision="highest", name=f"heads{layer}")
            x += drop(attention(normed, history, mask=visible[None]))
            normed = nn.LayerNorm(name=f"renorm{layer}")(x)
            widened = nn.relu(Dense(self.head_width, name=f"widen{layer}")(normed))
            x += drop(Dense(width, name=f"narrow{layer}")(widened))
            updated.append(history[-context:])
        for layer in range(2):
            x = nn.relu(Dense(self.head_width, name=f"readout{layer}")(x))
        return tuple(updated), ZeroDense(self.outputs, name="output")(x)


def _sinusoids(steps: Int[Array, "time"], width: int) -> Float[Array, "time width"]:
    column = np.arange(width)[None]
    return jnp.sin(steps[:, None] / 10_000 ** (2 * (column // 2) / width) + column % 2 * np.pi / 2)
