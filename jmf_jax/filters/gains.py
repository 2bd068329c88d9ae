"""Three ways to read the gain network's output as a gain K. Zero is a steady Kalman gain."""

from typing import Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jmf_jax.core.linalg import from_diagonal, matmul, matvec, solve, transpose, triangular
from jmf_jax.core.pytree import AnyArray, Params, pytree, replace, static
from jmf_jax.filters.features import Row, Scales
from jmf_jax.filters.gaussian import without_missing
from jmf_jax.model.equations import is_seen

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
class WeightedGain(Gain):
    """K = A Aᵀ Hᵀ (H A Aᵀ Hᵀ + B Bᵀ)⁻¹, where the network gives the factors A and B.

    It gives them in the body's frame. Such a K follows a nonlinear h, handles missing components,
    and never overshoots.
    """

    state_factor: Float[AnyArray, "mode state state"]
    noise_factor: Float[AnyArray, "mode obs obs"]
    reacquisition_sd: Float[AnyArray, "state"]

    @property
    def outputs(self) -> int:
        return self.state_factor[0].size + self.noise_factor[0].size

    def correct(self, params: Params, output: Output, scales: Scales, row: Row) -> Correction:
        a, b = jnp.split(bounded(output), [self.state_factor[0].size], axis=1)
        A = matmul(self.state_factor, triangular(a.reshape(self.state_factor.shape)))
        B = matmul(self.noise_factor, triangular(b.reshape(self.noise_factor.shape)))
        if row.frame is not None:
            A, B = matmul(row.frame.state, A), matmul(row.frame.observation, B)
        B = B if row.noise is None else row.noise[None, :, None] * B

        def one(A: Array, B: Array, H: Array, innovation: Array) -> Float[Array, "state"]:
            HA, R = without_missing(matmul(H, A), matmul(B, transpose(B)), is_seen(row.y))
            weights = solve(matmul(HA, transpose(HA)) + R, innovation[:, None]).x
            return matvec(A, matvec(transpose(HA), weights[:, 0]))

        return jax.vmap(one)(A, B, row.H, row.innovation)

    def widened(self, reacquire: Bool[Array, ""]) -> Gain:
        wide = from_diagonal(self.reacquisition_sd)[None]
        return replace(self, state_factor=jnp.where(reacquire, wide, self.state_factor))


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
