"""An IMM that keeps its covariances while a network adapts its statistics at every step."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jmf_jax.core.linalg import triangular
from jmf_jax.core.pytree import Params, pytree, static
from jmf_jax.filters.adaptive import AdaptiveIMM
from jmf_jax.filters.features import Memory, Row, blank_row, initial_memory
from jmf_jax.filters.fitted_imm import FittedState
from jmf_jax.filters.gains import bounded
from jmf_jax.filters.gaussian import ForwardStep, Prediction, predict
from jmf_jax.filters.protocol import Estimate, checked_row, checked_start
from jmf_jax.networks.layers import Network
from jmf_jax.networks.recurrent import Hidden, NoiseNetwork


class Adaptation(NamedTuple):
    """The network's output, in the body's frame. All zeros leaves the fitted IMM."""

    Q: Float[Array, "mode state"]  # Log scale of each component's process noise.
    R: Float[Array, "mode obs"]  # Log scale of each component's observation noise.
    R_shape: Float[Array, "obs obs"]  # Correlations between those components.
    R_mean: Float[Array, "obs"]  # The part of the noise that earlier rows predict.
    modes: Float[Array, "mode"]  # Log odds of each mode in this step.
    transition: Float[Array, "mode mode"]  # Log odds of each switch in the next.
    inflation: Float[Array, "state"]  # Log scale of the reported standard deviations.
    shift: Float[Array, "mode state"]  # A correction to the prediction.


class NeuralState(NamedTuple):
    fitted: FittedState
    hidden: Hidden
    adaptation: Adaptation
    memory: Memory


@pytree
class NeuralIMM(AdaptiveIMM):
    """Made by `fit`.

    With `sees_current` the network looks at an observation before weighing it. A filter trained
    by likelihood may not: it would learn to explain each observation by itself.
    """

    sizes: tuple[int, ...] = static(kw_only=True)
    sees_current: bool = static(kw_only=True)

    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> NeuralState:
        x0, P0 = checked_start(self.model, x0, P0)
        return NeuralState(
            fitted=super().init(x0, P0),
            hidden=tuple(jnp.zeros(size) for size in self.sizes[1:]),
            adaptation=Adaptation(*map(jnp.zeros, self._shapes)),
            memory=initial_memory(self.model, self.scales, P0),
        )

    def forward(
        self, state: NeuralState, y: ArrayLike, u: ArrayLike | None
    ) -> tuple[NeuralState, Estimate, ForwardStep]:
        y, u = checked_row(self.model, y, u)
        # 1) The fitted IMM predicts, with the odds of switching that the last step gave.
        belief, log_odds = state.fitted.belief, state.adaptation.transition
        prediction = predict(self.model, self.statistics, belief, u, log_odds=log_odds)
        gated = self.apply_gate(state.fitted, prediction, y)
        row = self.row(prediction, gated.y, u)

        # 2) The network reads the innovations. On a lost track it is silenced and reset.
        features = self._inputs(state.memory, row, prediction)
        result = self._network.apply({"params": self.params["noise"]}, state.hidden, features)
        hidden, output = jax.tree.map(lambda a: jnp.where(gated.lost, 0, a), result)
        latest = self._unpacked(output)
        now = latest if self.sees_current else state.adaptation

        # 3) Its output adapts the prediction, and 4) the fitted IMM updates.
        R_factor = triangular(now.R_shape)[None] * jnp.exp(now.R)[..., None]
        prediction = self.adapted(prediction, row, now.modes, now.Q, R_factor, now.shift)
        if self.context.offsets_observations:
            offset = row.observation_to_map(now.R_mean[None] * self.scales.innovation)
            prediction = prediction._replace(expected=prediction.expected + offset)
        inflation = now.inflation + (0 if self.log_inflation is None else self.log_inflation)
        fitted, estimate, record = self.correct(prediction, gated, inflation)
        memory = self.remembered(state.memory, row, fitted)
        return NeuralState(fitted, hidden, latest, memory), estimate, record

    def initial_weights(self, key: PRNGKeyArray) -> Params:
        state, (y, u) = self.init(self.start.mean), blank_row(self.model)
        prediction = predict(self.model, self.statistics, state.fitted.belief, u)
        features = self._inputs(state.memory, self.row(prediction, y, u), prediction)
        return {"noise": self._network.init(key, state.hidden, features)["params"]}

    def _inputs(self, memory: Memory, row: Row, prediction: Prediction) -> Float[Array, "feature"]:
        of_all_modes, _, own = self.features(memory, row, prediction)
        return jnp.concatenate([of_all_modes, own.ravel()])

    def _unpacked(self, output: Float[Array, "output"]) -> Adaptation:
        ends = np.cumsum([math.prod(shape) for shape in self._shapes])
        return Adaptation(*map(jnp.reshape, jnp.split(bounded(output), ends[:-1]), self._shapes))

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        m, s, o = self.model.shape
        return [(m, s), (m, o), (o, o), (o,), (m,), (m, m), (s,), (m, self.shifted_states)]

    @property
    def _network(self) -> Network:
        return NoiseNetwork(self.sizes[0], sum(map(math.prod, self._shapes)))
