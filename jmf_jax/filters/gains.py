"""Two ways to read a network's output as a gain K. Zero is a steady Kalman gain."""

from typing import Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jmf_jax._utils.linalg import matmul, matvec
from jmf_jax._utils.pytree import AnyArray, Params, pytree, static
from jmf_jax.filters.features import Row, Scales

_LARGEST_LOG = 6  # A factor of 400 either way.

Output = Float[Array, "mode output"]
Correction = Float[Array, "mode state"]


def bounded(output: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Outputs that are exponentiated must not overflow."""
    return _LARGEST_LOG * jnp.tanh(output / _LARGEST_LOG)


class Gain(Protocol):
    @property
    def outputs(self) -> int: ...

    def correct(self, params: Params, output: Output, scales: Scales, row: Row) -> Correction:
        """Each mode's K times its innovation."""

    def widened(self, reacquire: Bool[Array, ""]) -> "Gain":
        """A gain that goes by the observations alone, where this form has one."""
        return self


@pytree
class DirectGain(Gain):
    """The paper's: the network gives every entry of K."""

    steady: Float[AnyArray, "mode state obs"]

    @property
    def outputs(self) -> int:
        return self.steady[0].size

    def correct(self, params: Params, output: Output, scales: Scales, row: Row) -> Correction:
        innovation = row.observation_to_body(row.innovation) / scales.innovation
        learned = matvec(output.reshape(self.steady.shape), innovation) * scales.error[None]
        return matvec(self.steady, row.innovation) + row.state_to_map(learned)


@pytree
class FactoredGain(Gain):
    """K = K₀ + U diag(g) V, for large states. U and V are weights, and the network gives g."""

    steady: Float[AnyArray, "mode state obs"]
    rank: int = static()

    @property
    def outputs(self) -> int:
        return self.rank

    def correct(self, params: Params, output: Output, scales: Scales, row: Row) -> Correction:
        innovation = row.observation_to_body(row.innovation) / scales.innovation
        learned = matmul((1 + output) * matmul(innovation, params["V"]), params["U"])
        return matvec(self.steady, row.innovation) + row.state_to_map(learned * scales.error[None])


@pytree
class Fallback(Gain):
    """`gain`, with the network's output ignored while the track is lost."""

    gain: Gain
    lost: Bool[Array, ""]

    @property
    def outputs(self) -> int:
        return self.gain.outputs

    def correct(self, params: Params, output: Output, scales: Scales, row: Row) -> Correction:
        return self.gain.correct(params, jnp.where(self.lost, 0, output), scales, row)
