"""JMFNet with the tracked gain: one that starts from a covariance, which it carries along."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jmf_jax._utils.linalg import triangular
from jmf_jax._utils.precision import follows_precision
from jmf_jax._utils.pytree import Params, pytree, static
from jmf_jax.filters.adaptive import AdaptiveIMM, tilted
from jmf_jax.filters.features import Memory, Row, blank_row, initial_memory
from jmf_jax.filters.gains import bounded
from jmf_jax.filters.gated_imm import FittedState
from jmf_jax.filters.gaussian import ForwardStep, Prediction, fuse, predict
from jmf_jax.filters.networks.layers import Network
from jmf_jax.filters.networks.recurrent import GainNetwork, Hidden, ModeNetwork
from jmf_jax.filters.protocol import Estimate, checked_inputs, checked_start


class TrackedState(NamedTuple):
    fitted: FittedState
    mode_hidden: Hidden
    gain_hidden: Hidden
    memory: Memory


@pytree
class TrackedJMFNet(AdaptiveIMM):
    """Made by `fit`. Every mode predicts from the fused estimate, as in the paper's Algorithm 1.

    The mode network tilts the modes' odds, and the gain network rescales each mode's Q and R, and
    so its gain. With both outputs zero this is the fitted first-order pseudo-Bayesian filter.
    """

    mode_sizes: tuple[int, ...] = static(kw_only=True)
    gain_sizes: tuple[int, ...] = static(kw_only=True)

    @follows_precision
    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> TrackedState:
        x0, P0 = checked_start(self.model, x0, P0)
        return TrackedState(
            super().init(x0, P0),
            tuple(jnp.zeros(size) for size in self.mode_sizes[1:]),
            tuple(jnp.zeros((len(self.model.modes), size)) for size in self.gain_sizes[1:]),
            initial_memory(self.model, self.scales, P0),
        )

    @follows_precision
    def predict(self, state: TrackedState, u: ArrayLike | None = None) -> Prediction:
        # 1) Every mode predicts from the fused estimate.
        u = checked_inputs(self.model, u)
        prediction = predict(self.model, self.statistics, state.fitted.belief, u, mixing=fuse)
        return prediction._replace(carried=(state, u))

    def correct(
        self, prediction: Prediction, y: Float[Array, "obs"]
    ) -> tuple[TrackedState, Estimate, ForwardStep]:
        state, u = prediction.carried
        gated = self.apply_gate(state.fitted, prediction, y)
        row = self.row(prediction, gated.y, u)

        # 2) The two networks read the innovations. On a lost track they are silenced and reset.
        for_mode, for_gain = self._inputs(state.memory, row, prediction)
        results = (
            self._mode_network.apply({"params": self.params["mode"]}, state.mode_hidden, for_mode),
            self._gain_network.apply({"params": self.params["gain"]}, state.gain_hidden, for_gain),
        )
        (mode_hidden, logits), (gain_hidden, output) = jax.tree.map(
            lambda a: jnp.where(gated.lost, 0, a), results
        )

        # 3) Their outputs adapt the prediction, and 4) the fitted IMM updates.
        _, states, observations = self.model.shape
        q, r, shift = jnp.split(bounded(output), [states, states + observations**2], axis=1)
        R_factor = triangular(r.reshape(prediction.R.shape))
        adapted = tilted(self.adapted(prediction, row, R_factor, shift), row, logits, q)
        fitted, estimate, record = self.gated_update(adapted, gated, self.log_inflation)
        estimate = estimate._replace(log_likelihood=self.evidence(prediction, y, gated))
        memory = self.remembered(state.memory, row, fitted)
        return TrackedState(fitted, mode_hidden, gain_hidden, memory), estimate, record

    def initial_weights(self, key: PRNGKeyArray) -> Params:
        state = self.init(self.start.mean)
        y, u = blank_row(self.model)
        keys = jax.random.split(key)
        prediction = predict(self.model, self.statistics, state.fitted.belief, u)
        for_mode, for_gain = self._inputs(state.memory, self.row(prediction, y, u), prediction)
        return {
            "mode": self._mode_network.init(keys[0], state.mode_hidden, for_mode)["params"],
            "gain": self._gain_network.init(keys[1], state.gain_hidden, for_gain)["params"],
        }

    def _inputs(self, memory: Memory, row: Row, prediction: Prediction) -> tuple[Array, Array]:
        for_mode, for_gain, parts = self.features(memory, row, prediction)
        own = jnp.hstack(list(parts))
        return jnp.concatenate([for_mode, own.ravel()]), jnp.hstack([for_gain, own])

    @property
    def _mode_network(self) -> Network:
        return ModeNetwork(self.mode_sizes[0], len(self.model.modes))

    @property
    def _gain_network(self) -> Network:
        _, states, observations = self.model.shape
        return GainNetwork(self.gain_sizes[0], states + observations**2 + self.shifted_states)
