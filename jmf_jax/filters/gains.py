"""Three ways to read the gain network's output as a gain K. Zero is a steady Kalman gain."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jmf_jax.equations import is_seen
from jmf_jax.filters.features import Row, Scales
from jmf_jax.filters.gaussian import without_missing
from jmf_jax.linalg import from_diagonal, matmul, matvec, solve, transpose, triangular
from jmf_jax.pytree import pytree, static

Output = Float[Array, "mode output"]
Correction = Float[Array, "mode state"]


def bounded(output: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Outputs that are exponentiated must not overflow."""
    return 6 * jnp.tanh(output / 6)


@pytree
class DirectGain:
    """The paper's: the network gives every entry of K."""

    steady: Float[Array, "mode state obs"]

    @property
    def outputs(self) -> int:
        return self.steady[0].size

    def correct(
        self, params: Any, output: Output, scales: Scales, row: Row, jump: Bool[Array, ""]
    ) -> Correction:
        learned = matvec(output.reshape(self.steady.shape), row.innovation / scales.innovation)
        return matvec(self.steady, row.innovation) + scales.error[None] * learned


@pytree
class WeightedGain:
    """K = A Aᵀ Hᵀ (H A Aᵀ Hᵀ + B Bᵀ)⁻¹, where the network gives the factors A and B.

    Such a K follows a nonlinear h, handles missing components, and never overshoots.
    """

    state_factor: Float[Array, "mode state state"]
    noise_factor: Float[Array, "mode obs obs"]
    jump_width: Float[Array, "state"]

    @property
    def outputs(self) -> int:
        return self.state_factor[0].size + self.noise_factor[0].size

    def correct(
        self, params: Any, output: Output, scales: Scales, row: Row, jump: Bool[Array, ""]
    ) -> Correction:
        a, b = jnp.split(bounded(output), [self.state_factor[0].size], axis=1)
        A = matmul(self.state_factor, triangular(a.reshape(self.state_factor.shape)))
        B = matmul(self.noise_factor, triangular(b.reshape(self.noise_factor.shape)))
        A = jnp.where(jump, from_diagonal(self.jump_width)[None], A)

        def one(A: Array, B: Array, H: Array, innovation: Array) -> Float[Array, "state"]:
            HA, R = without_missing(matmul(H, A), matmul(B, transpose(B)), is_seen(row.y))
            weights = solve(matmul(HA, transpose(HA)) + R, innovation[:, None]).x
            return matvec(A, matvec(transpose(HA), weights[:, 0]))

        return jax.vmap(one)(A, B, row.H, row.innovation)


@pytree
class FactoredGain:
    """K = K₀ + U diag(g) V, for large states. U and V are weights, and the network gives g."""

    steady: Float[Array, "mode state obs"]
    rank: int = static()

    @property
    def outputs(self) -> int:
        return self.rank

    def correct(
        self, params: Any, output: Output, scales: Scales, row: Row, jump: Bool[Array, ""]
    ) -> Correction:
        projected = matmul(row.innovation / scales.innovation, params["V"])
        learned = matmul((1 + output) * projected, params["U"])
        return matvec(self.steady, row.innovation) + scales.error[None] * learned


Gain = DirectGain | WeightedGain | FactoredGain
