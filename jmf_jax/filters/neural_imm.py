"""An IMM that keeps its covariances while a network adapts its statistics at every step."""

import math
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jmf_jax._utils.linalg import triangular
from jmf_jax._utils.precision import follows_precision
from jmf_jax._utils.pytree import Params, pytree, static
from jmf_jax.filters.adaptive import AdaptiveIMM, tilted
from jmf_jax.filters.features import Memory, Row, blank_row, initial_memory
from jmf_jax.filters.gains import bounded
from jmf_jax.filters.gated_imm import FittedState
from jmf_jax.filters.gaussian import ForwardStep, Prediction, predict
from jmf_jax.filters.networks.recurrent import Hidden, NoiseNetwork, Recurrent
from jmf_jax.filters.protocol import Estimate, checked_inputs, checked_start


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
    output: Float[Array, "output"]  # The network's last.
    memory: Memory


@pytree
class BaseNeuralIMM(AdaptiveIMM):
    """The filter of `jmf.NeuralIMM`, without the means to learn it.

    With `sees_current` the network looks at an observation before weighing it. A filter trained
    by likelihood may not: it would learn to explain each observation by itself. Its `predict` and
    its likelihood come before that look, so the likelihood is a density.
    """

    sizes: tuple[int, ...] = static(kw_only=True)
    sees_current: bool = static(kw_only=True)
    cell: nn.RNNCellBase | None = static(default=None, kw_only=True)

    @follows_precision
    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> NeuralState:
        x0, P0 = checked_start(self.model, x0, P0)
        return NeuralState(
            fitted=super().init(x0, P0),
            hidden=self._network.first_hidden(self.sizes[1:]),
            output=jnp.zeros(sum(map(math.prod, self._shapes))),
            memory=initial_memory(self.model, self.scales, P0),
        )

    @follows_precision
    def predict(self, state: NeuralState, u: ArrayLike | None = None) -> Prediction:
        """The fitted IMM predicts, with the odds of switching that the last step gave."""
        u, last = checked_inputs(self.model, u), self._unpacked(state.output)
        plain = predict(
            self.model, self.statistics, state.fitted.belief, u, log_odds=last.transition
        )
        if self.sees_current:
            return plain._replace(carried=(state, u, None))
        row = self.row(plain, blank_row(self.model)[0], u)
        return self._adapted(plain, row, last)._replace(carried=(state, u, plain))

    def correct(
        self, prediction: Prediction, y: Float[Array, "obs"]
    ) -> tuple[NeuralState, Estimate, ForwardStep]:
        state, u, plain = prediction.carried
        plain = prediction if plain is None else plain
        gated = self.apply_gate(state.fitted, plain, y)
        row = self.row(plain, gated.y, u)

        # The network reads the innovations. On a lost track it is silenced and reset.
        features = self._inputs(state.memory, row, plain)
        result = self._network.apply({"params": self.params["noise"]}, state.hidden, features)
        hidden, output = jax.tree.map(lambda a: jnp.where(gated.lost, 0, a), result)

        # Its output adapts the prediction, and the fitted IMM updates.
        now = self._unpacked(output if self.sees_current else state.output)
        adapted = self._adapted(plain, row, now) if self.sees_current else prediction
        inflation = now.inflation + (0 if self.log_inflation is None else self.log_inflation)
        fitted, estimate, record = self.gated_update(adapted, gated, inflation)
        estimate = estimate._replace(log_likelihood=self.evidence(prediction, y, gated))
        memory = self.remembered(state.memory, row, fitted)
        return NeuralState(fitted, hidden, output, memory), estimate, record

    def _adapted(self, prediction: Prediction, row: Row, by: Adaptation) -> Prediction:
        R_factor = triangular(by.R_shape)[None] * jnp.exp(by.R)[..., None]
        prediction = tilted(self.adapted(prediction, row, R_factor, by.shift), row, by.modes, by.Q)
        if not self.context.offsets_observations:
            return prediction
        offset = row.observation_to_map(by.R_mean[None] * self.scales.innovation)
        return prediction._replace(expected=prediction.expected + offset)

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
    def _network(self) -> Recurrent:
        return NoiseNetwork(self.sizes[0], sum(map(math.prod, self._shapes)), self.cell)
