"""The gain of the default JMFNet in formats 1 to 4."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jmf_jax._utils.linalg import from_diagonal, matmul, matvec, solve, transpose, triangular
from jmf_jax._utils.pytree import AnyArray, Params, pytree, replace
from jmf_jax.filters.features import Row, Scales
from jmf_jax.filters.gains import Correction, Gain, Output, bounded
from jmf_jax.filters.gaussian import without_missing
from jmf_jax.model.equations import is_seen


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
