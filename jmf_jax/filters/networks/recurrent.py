"""The paper's two networks, and the neural IMM's, which has the same form."""

from typing import Protocol

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jmf_jax.filters.networks.layers import GRU, Dense, Network, ZeroDense

Hidden = tuple[PyTree, ...]  # Each layer's carry.


class Recurrent(Network, Protocol):
    def first_hidden(self, sizes: tuple[int, ...], batch: tuple[int, ...] = ()) -> Hidden: ...


class RecurrentNetwork(nn.Module):
    """A feed-forward layer, one GRU for each hidden state, and a linear output.

    A `cell` takes the place of the GRUs. With `skip`, the output reads the first layer too.
    """

    embedding: int
    outputs: int
    cell: nn.RNNCellBase | None = None
    skip: bool = False

    @nn.nowrap
    def first_hidden(self, sizes: tuple[int, ...], batch: tuple[int, ...] = ()) -> Hidden:
        """`sizes` are those of the GRUs."""
        if self.cell is None:
            return tuple(jnp.zeros((*batch, size)) for size in sizes)
        carry = self.cell.initialize_carry(jax.random.key(0), (*batch, self.embedding))
        return (jax.tree.map(lambda part: part.astype(float), carry),)

    @nn.compact
    def __call__(
        self, hidden: Hidden, features: Float[Array, "*batch feature"]
    ) -> tuple[Hidden, Float[Array, "*batch output"]]:
        x = first = (nn.silu if self.skip else nn.relu)(
            Dense(self.embedding, name="embed")(features)
        )
        updated = []
        for layer, state in enumerate(hidden):
            if self.cell is None:
                state = x = GRU(name=f"gru{layer}")(state, x)
            else:
                with jax.default_matmul_precision("highest"):
                    state, x = self.cell(state, x)  # type: ignore[operator]
            updated.append(state)
        x = jnp.concatenate([x, first], -1) if self.skip else x
        return tuple(updated), ZeroDense(self.outputs, name="output")(x)


class ModeNetwork(RecurrentNetwork):
    """Gives the logit of each mode."""


class GainNetwork(RecurrentNetwork):
    """Gives a gain for each mode. The modes are its batch: shared weights, a hidden state each."""


class NoiseNetwork(RecurrentNetwork):
    """Gives the neural IMM's changes to Q, R and the mode transitions."""
