"""The paper's two networks, and the neural IMM's, which has the same form."""

import flax.linen as nn
from jaxtyping import Array, Float

from jmf_jax.networks.layers import GRU, Dense, ZeroDense

Hidden = tuple[Float[Array, "*batch hidden"], ...]


class RecurrentNetwork(nn.Module):
    """A feed-forward layer, one GRU for each hidden state, and a linear output."""

    embedding: int
    outputs: int

    @nn.compact
    def __call__(
        self, hidden: Hidden, features: Float[Array, "*batch feature"]
    ) -> tuple[Hidden, Float[Array, "*batch output"]]:
        x = nn.relu(Dense(self.embedding, name="embed")(features))
        updated = []
        for layer, state in enumerate(hidden):
            x = GRU(name=f"gru{layer}")(state, x)
            updated.append(x)
        return tuple(updated), ZeroDense(self.outputs, name="output")(x)


class ModeNetwork(RecurrentNetwork):
    """Gives the logit of each mode."""


class GainNetwork(RecurrentNetwork):
    """Gives a gain for each mode. The modes are its batch: shared weights, a hidden state each."""


class NoiseNetwork(RecurrentNetwork):
    """Gives the neural IMM's changes to Q, R and the mode transitions."""
