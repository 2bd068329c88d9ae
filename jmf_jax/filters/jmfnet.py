"""JMFNet: a network that weighs the modes, and one that gives each mode's Kalman gain."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jmf_jax.equations import for_each_mode, innovations, linearise_h, move
from jmf_jax.filters.features import FEATURES, Memory, Row, Scales, initial_memory, misfit, remember
from jmf_jax.filters.gains import Gain
from jmf_jax.filters.gate import Gate
from jmf_jax.filters.protocol import Estimate, checked_row, checked_start
from jmf_jax.filters.start import Start
from jmf_jax.model import Model, first_mode_only
from jmf_jax.networks.recurrent import GainNetwork, Hidden, ModeNetwork
from jmf_jax.pytree import pytree, static


class JMFNetState(NamedTuple):
    x: Float[Array, "state"]
    mode_hidden: Hidden
    gain_hidden: Hidden
    memory: Memory
    strikes: Float[Array, "obs"]


@pytree
class JMFNet:
    """Made by `fit`. With no mode network it assumes the first mode, and is KalmanNet.

    A network's sizes are its embedding's, then those of its GRU layers.
    """

    model: Model
    params: Any
    gain: Gain
    scales: Scales
    start: Start
    gate: Gate
    features: str = static()
    mode_sizes: tuple[int, ...] = static()
    gain_sizes: tuple[int, ...] = static()

    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> JMFNetState:
        model = self._assumed_model
        x0, P0 = checked_start(model, x0, P0)
        return JMFNetState(
            x=x0,
            mode_hidden=tuple(jnp.zeros(size) for size in self.mode_sizes[1:]),
            gain_hidden=tuple(jnp.zeros((len(model.modes), size)) for size in self.gain_sizes[1:]),
            memory=initial_memory(model, self.scales, P0),
            strikes=jnp.zeros(len(model.observations)),
        )

    def step(self, state: JMFNetState, y: ArrayLike, u: Any = None) -> tuple[JMFNetState, Estimate]:
        """Algorithm 1 of the paper, with its step numbers."""
        model, memory = self._assumed_model, state.memory
        y, u = checked_row(model, y, u)

        # 3) Every mode predicts from the fused estimate.
        priors = move(model, for_each_mode(model, state.x), u)
        expected, H = linearise_h(model, priors, u)
        usual = self.scales.innovation * ((1 + memory.age) * jnp.exp(memory.doubt / 2))[None]
        y, strikes, lost, jump = self.gate.screen(
            state.strikes, y, innovations(model, y, expected) / usual
        )
        row = Row(y, u, priors, innovations(model, y, expected), H)

        # 4) The networks' inputs, then 2) the mode probabilities and 5) the gains.
        for_mode, for_gain = FEATURES[self.features](model, self.scales, memory, row)
        mode_hidden, mode_probs = self._weigh_modes(state.mode_hidden, for_mode, row)
        gain_hidden, output = self._gain_network.apply(
            {"params": self.params["gain"]["network"]}, state.gain_hidden, for_gain
        )
        # A filter that has lost its track falls back on the steady gain, and forgets.
        gain_hidden, output = jax.tree.map(lambda a: jnp.where(lost, 0, a), (gain_hidden, output))

        # 6) Each mode corrects its prediction, and 7) the results are fused.
        correction = self.gain.correct(self.params["gain"], output, self.scales, row, jump)
        x = (mode_probs[:, None] * (priors + correction)).sum(0)

        memory = remember(memory, row, correction, mode_probs)
        estimate = Estimate(x, None, mode_probs if self.mode_sizes else None)
        return JMFNetState(x, mode_hidden, gain_hidden, memory, strikes), estimate

    def _weigh_modes(
        self, hidden: Hidden, features: Float[Array, "feature"], row: Row
    ) -> tuple[Hidden, Float[Array, "mode"]]:
        if not self.mode_sizes:
            return hidden, jnp.ones(1)
        hidden, logits = self._mode_network.apply({"params": self.params["mode"]}, hidden, features)
        if self.features == "relative":  # The network need only learn what the misfits miss.
            logits -= misfit(self.scales, row)
        return hidden, jax.nn.softmax(logits)

    @property
    def _assumed_model(self) -> Model:
        return self.model if self.mode_sizes else first_mode_only(self.model)

    @property
    def _mode_network(self) -> Any:
        return ModeNetwork(self.mode_sizes[0], len(self.model.modes))

    @property
    def _gain_network(self) -> Any:
        return GainNetwork(self.gain_sizes[0], self.gain.outputs)
