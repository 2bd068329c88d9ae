"""An IMM that keeps its covariances while a network adapts its statistics at every step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jmf_jax.core.linalg import outer, sandwich, triangular
from jmf_jax.core.pytree import AnyArray, Params, pytree, static
from jmf_jax.filters.capabilities import LearnedFilter, Smoothable
from jmf_jax.filters.features import (
    Memory,
    Row,
    Scales,
    blank_row,
    initial_memory,
    relative_features,
    remember,
    squash,
)
from jmf_jax.filters.fitted_imm import gated_correct, innovation_deviation
from jmf_jax.filters.gains import bounded
from jmf_jax.filters.gate import Gate
from jmf_jax.filters.gaussian import Belief, Trace, initial_belief, normalise, predict, safe_log
from jmf_jax.filters.protocol import Estimate, checked_row, checked_start
from jmf_jax.filters.start import Start
from jmf_jax.model.equations import innovations, step_ratio
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import Statistics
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
    belief: Belief
    hidden: Hidden
    adaptation: Adaptation
    memory: Memory
    rejections: Float[Array, "obs"]


@pytree
class NeuralIMM(LearnedFilter, Smoothable):
    """Made by `fit`. `statistics` are the fitted IMM's, which the network adapts.

    With `sees_current` the network looks at an observation before weighing it. A filter trained
    by likelihood may not: it would learn to explain each observation by itself.
    """

    model: Model
    statistics: Statistics
    params: Params
    scales: Scales
    start: Start
    gate: Gate
    log_inflation: Float[Array, "state"]  # Widens the reported covariance to fit validation data.
    sizes: tuple[int, ...] = static()
    sees_current: bool = static()

    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> NeuralState:
        x0, P0 = checked_start(self.model, x0, P0)
        return NeuralState(
            belief=initial_belief(self.model, x0, P0),
            hidden=tuple(jnp.zeros(size) for size in self.sizes[1:]),
            adaptation=Adaptation(*map(jnp.zeros, self._shapes)),
            memory=initial_memory(self.model, self.scales, P0),
            rejections=jnp.zeros(len(self.model.observations)),
        )

    def traced_step(
        self, state: NeuralState, y: ArrayLike, u: ArrayLike | None
    ) -> tuple[NeuralState, Estimate, Trace]:
        model, statistics = self.model, self.statistics
        y, u = checked_row(model, y, u)
        Q, R = step_ratio(model, u) * statistics.Q, statistics.R
        odds = safe_log(statistics.transition) + state.adaptation.transition
        log_transition = normalise(odds.T)[0].T
        prediction = predict(model, state.belief, log_transition, u)

        deviation = innovation_deviation(prediction, Q, R)
        screened = self.gate.screen(
            state.rejections, y, innovations(model, y, prediction.expected) / deviation
        )
        innovation = innovations(model, screened.y, prediction.expected)
        row = Row(screened.y, u, prediction.means, innovation, prediction.H)
        hidden, latest = self._adapt(state, row, deviation, screened.lost)
        now = latest if self.sees_current else state.adaptation

        unit = self.scales.innovation
        shaping = triangular(now.R_shape)[None] * (jnp.exp(now.R) * unit)[..., None] / unit[:, None]
        prediction = prediction._replace(
            log_probs=normalise(prediction.log_probs + now.modes)[0],
            expected=prediction.expected + unit * now.R_mean[None],
        )
        Q, R = Q * outer(jnp.exp(now.Q)), sandwich(shaping, R)
        belief, estimate, Q = gated_correct(model, self.start, prediction, Q, R, screened)

        correction = belief.means - prediction.means
        memory = remember(state.memory, row, correction, jnp.exp(belief.log_probs))
        log_inflation = self.log_inflation + now.inflation
        estimate = estimate._replace(cov=jnp.asarray(estimate.cov) * outer(jnp.exp(log_inflation)))
        state = NeuralState(belief, hidden, latest, memory, screened.rejections)
        return state, estimate, Trace(belief, Q, log_transition, log_inflation)

    def first_weights(self, key: PRNGKeyArray) -> Params:
        state = self.init(self.start.mean)
        inputs = self._features(state.memory, blank_row(self.model), self.scales.innovation)
        return {"noise": self._network.init(key, state.hidden, inputs)["params"]}

    def _features(self, memory: Memory, row: Row, deviation: AnyArray) -> Float[Array, "feature"]:
        shared = relative_features(self.model, self.scales, memory, row)[0]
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
