"""What the neural IMM and JMFNet share: a fitted IMM whose step a network adapts."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jmf_jax._utils.linalg import diagonal, from_diagonal, matvec, sandwich, transpose
from jmf_jax._utils.pytree import Params, pytree
from jmf_jax.filters.features import (
    Context,
    Memory,
    Row,
    Scales,
    make_row,
    prediction_shift,
    relative_features,
    remember,
    squash,
)
from jmf_jax.filters.gated_imm import FittedState, GatedIMM
from jmf_jax.filters.gaussian import Prediction, normalise
from jmf_jax.model.equations import state_error
from jmf_jax.model.mode import Inputs


@pytree
class AdaptiveIMM(GatedIMM):
    """`statistics` are the fitted IMM's. A state holds that filter's as its field `fitted`."""

    _: dataclasses.KW_ONLY
    params: Params
    scales: Scales
    context: Context

    def outliers(self, state: PyTree) -> Bool[Array, "obs"]:
        return state.fitted.outliers

    def row(self, prediction: Prediction, y: Float[Array, "obs"], u: Inputs) -> Row:
        predicted = prediction.means, prediction.expected, prediction.H
        return make_row(self.model, self.context, self.statistics.accuracy, y, u, *predicted)

    def features(
        self, memory: Memory, row: Row, prediction: Prediction
    ) -> tuple[
        Float[Array, "all_features"], Float[Array, "mode feature"], Float[Array, "2 mode obs"]
    ]:
        """`relative_features`, then each innovation over its deviation, and that deviation."""
        S = prediction.observation_cov
        S = S if row.frame is None else sandwich(transpose(row.frame.observation), S)
        deviation = jnp.sqrt(jnp.abs(diagonal(S)) + jnp.finfo(S.dtype).tiny)
        sigmas = row.observation_to_body(row.innovation) / deviation
        own = squash(jnp.stack([sigmas, jnp.log(deviation / self.scales.innovation)]))
        return *relative_features(self.model, self.scales, self.context, memory, row), own

    def adapted(
        self,
        prediction: Prediction,
        row: Row,
        R_factor: Float[Array, "mode obs obs"],
        shift: Float[Array, "mode state"],
    ) -> Prediction:
        """In the body's frame, rescale the observation noise and move the means."""
        unit = self.scales.innovation
        L = R_factor * unit[..., None] / unit[:, None]
        L = L if row.frame is None else sandwich(row.frame.observation, L)
        if self.context.shift_unit is not None:
            shift = prediction_shift(self.model, self.context, row, shift)
            prediction = prediction._replace(
                means=prediction.means + shift,
                expected=prediction.expected + matvec(prediction.H, shift),
            )
        return prediction._replace(R=sandwich(L, prediction.R))

    def remembered(self, memory: Memory, row: Row, fitted: FittedState) -> Memory:
        correction = state_error(self.model, fitted.belief.means, row.priors)
        return remember(memory, row, correction, jnp.exp(fitted.belief.log_probs))

    @property
    def shifted_states(self) -> int:
        return 0 if self.context.shift_unit is None else len(self.model.states)


def tilted(
    prediction: Prediction,
    row: Row,
    log_odds: Float[Array, "mode"],
    log_Q: Float[Array, "mode state"],
) -> Prediction:
    """With other odds for the modes, and the process noise rescaled in the body's frame."""
    D = from_diagonal(jnp.exp(log_Q))
    D = D if row.frame is None else sandwich(row.frame.state, D)
    log_probs = normalise(prediction.log_probs + log_odds)[0]
    return prediction._replace(log_probs=log_probs, Q=sandwich(D, prediction.Q))
