"""An IMM that keeps its covariances while a network adapts its statistics at every step."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jmf_jax.core.linalg import outer, sandwich, triangular
from jmf_jax.core.pytree import AnyArray, Params, pytree, static
from jmf_jax.filters.features import (
    FEATURES,
    Memory,
    Row,
    Scales,
    blank_row,
    initial_memory,
    remember,
    row_of,
    squash,
)
from jmf_jax.filters.fitted_imm import FittedIMM, FittedState
from jmf_jax.filters.gains import bounded
from jmf_jax.filters.gaussian import ForwardStep, normalise, predict
from jmf_jax.filters.protocol import Estimate, checked_row, checked_start
from jmf_jax.model.equations import state_error
from jmf_jax.networks.layers import Network
from jmf_jax.networks.recurrent import Hidden, NoiseNetwork


class Adaptation(NamedTuple):
    """The network's output. All zeros leaves the fitted IMM."""

    Q: Float[Array, "mode state"]  # Log scale of each component's process noise.
    R: Float[Array, "mode obs"]  # Log scale of each component's observation noise.
    R_shape: Float[Array, "obs obs"]  # Correlations between those components.
    R_mean: Float[Array, "obs"]  # The part of the noise that earlier rows predict.
    modes: Float[Array, "mode"]  # Log odds of each mode in this step.
    transition: Float[Array, "mode mode"]  # Log odds of each switch in the next.
    inflation: Float[Array, "state"]  # Log scale of the reported standard deviations.


class NeuralState(NamedTuple):
    fitted: FittedState
    hidden: Hidden
    adaptation: Adaptation
    memory: Memory


@pytree
class NeuralIMM(FittedIMM):
    """Made by `fit`. `statistics` are the fitted IMM's, which the network adapts.

    With `sees_current` the network looks at an observation before weighing it. A filter trained
    by likelihood may not: it would learn to explain each observation by itself.
    """

    _: dataclasses.KW_ONLY
    params: Params
    scales: Scales
    sizes: tuple[int, ...] = static()
    sees_current: bool = static()
    features: str = static()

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
        model = self.model
        y, u = checked_row(model, y, u)
        prediction = predict(
            model, self.statistics, state.fitted.belief, u, log_odds=state.adaptation.transition
        )
        gated, deviation = self.apply_gate(state.fitted, prediction, y)
        row = row_of(model, self.statistics, prediction, gated.y, u)
        hidden, latest = self._adapt(state, row, deviation, gated.lost)
        now = latest if self.sees_current else state.adaptation

        unit = self.scales.innovation
        shaping = triangular(now.R_shape)[None] * (jnp.exp(now.R) * unit)[..., None] / unit[:, None]
        prediction = prediction._replace(
            log_probs=normalise(prediction.log_probs + now.modes)[0],
            expected=prediction.expected + unit * now.R_mean[None],
            Q=prediction.Q * outer(jnp.exp(now.Q)),
            R=sandwich(shaping, prediction.R),
        )
        inflation = (
            now.inflation if self.log_inflation is None else self.log_inflation + now.inflation
        )
        fitted, estimate, trace = self.correct(prediction, gated, inflation)

        correction = state_error(model, fitted.belief.means, prediction.means)
        memory = remember(state.memory, row, correction, jnp.exp(fitted.belief.log_probs))
        return NeuralState(fitted, hidden, latest, memory), estimate, trace

    def outliers(self, state: NeuralState) -> Bool[Array, "obs"]:
        return state.fitted.outliers

    def initial_weights(self, key: PRNGKeyArray) -> Params:
        state = self.init(self.start.mean)
        inputs = self._features(state.memory, blank_row(self.model), self.scales.innovation)
        return {"noise": self._network.init(key, state.hidden, inputs)["params"]}

    def _features(self, memory: Memory, row: Row, deviation: AnyArray) -> Float[Array, "feature"]:
        shared = FEATURES[self.features](self.model, self.scales, memory, row)[0]
        own = jnp.stack([row.innovation / deviation, jnp.log(deviation / self.scales.innovation)])
        return jnp.concatenate([shared, squash(own).ravel()])

    def _adapt(
        self, state: NeuralState, row: Row, deviation: Array, lost: Array
    ) -> tuple[Hidden, Adaptation]:
        features = self._features(state.memory, row, deviation)
        result = self._network.apply({"params": self.params["noise"]}, state.hidden, features)
        # A filter that has lost its track falls back on the fitted statistics, and forgets.
        hidden, output = jax.tree.map(lambda a: jnp.where(lost, 0, a), result)
        ends = np.cumsum([np.prod(shape) for shape in self._shapes])
        parts = jnp.split(bounded(output), ends[:-1])
        return hidden, Adaptation(*map(jnp.reshape, parts, self._shapes))

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        m, s, o = self.model.shape
        return [(m, s), (m, o), (o, o), (o,), (m,), (m, m), (s,)]

    @property
    def _network(self) -> Network:
        return NoiseNetwork(self.sizes[0], int(sum(np.prod(shape) for shape in self._shapes)))
