"""JMFNet for scarce data: its gain starts from that of a covariance which it carries along."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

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
from jmf_jax.filters.gaussian import (
    ForwardStep,
    fuse,
    normalise,
    predict,
)
from jmf_jax.filters.protocol import Estimate, checked_row, checked_start
from jmf_jax.model.equations import state_error
from jmf_jax.networks.layers import Network
from jmf_jax.networks.recurrent import GainNetwork, Hidden, ModeNetwork


class TrackedState(NamedTuple):
    fitted: FittedState
    mode_hidden: Hidden
    gain_hidden: Hidden
    memory: Memory


@pytree
class TrackedJMFNet(FittedIMM):
    """Made by `fit`. Every mode predicts from the fused estimate, as in Algorithm 1.

    The mode network tilts the modes' odds, and the gain network rescales each mode's Q and R, and
    so its gain. With both silent this is the fitted first-order pseudo-Bayesian filter.
    """

    _: dataclasses.KW_ONLY
    params: Params
    scales: Scales
    features: str = static()
    mode_sizes: tuple[int, ...] = static()
    gain_sizes: tuple[int, ...] = static()

    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> TrackedState:
        x0, P0 = checked_start(self.model, x0, P0)
        return TrackedState(
            super().init(x0, P0),
            tuple(jnp.zeros(size) for size in self.mode_sizes[1:]),
            tuple(jnp.zeros((len(self.model.modes), size)) for size in self.gain_sizes[1:]),
            initial_memory(self.model, self.scales, P0),
        )

    def forward(
        self, state: TrackedState, y: ArrayLike, u: ArrayLike | None
    ) -> tuple[TrackedState, Estimate, ForwardStep]:
        y, u = checked_row(self.model, y, u)
        prediction = predict(self.model, self.statistics, state.fitted.belief, u, mixing=fuse)
        gated, deviation = self.apply_gate(state.fitted, prediction, y)
        row = row_of(self.model, self.statistics, prediction, gated.y, u)
        for_mode, for_gain = self._features(state.memory, row, deviation)
        results = (
            self._mode_network.apply({"params": self.params["mode"]}, state.mode_hidden, for_mode),
            self._gain_network.apply({"params": self.params["gain"]}, state.gain_hidden, for_gain),
        )
        (mode_hidden, logits), (gain_hidden, output) = jax.tree.map(
            lambda a: jnp.where(gated.lost, 0, a), results
        )

        q, r = jnp.split(bounded(output), [len(self.model.states)], axis=1)
        unit = self.scales.innovation
        shaping = triangular(r.reshape(prediction.R.shape)) * unit[..., None] / unit[:, None]
        prediction = prediction._replace(
            log_probs=normalise(prediction.log_probs + logits)[0],
            Q=prediction.Q * outer(jnp.exp(q)),
            R=sandwich(shaping, prediction.R),
        )
        fitted, estimate, trace = self.correct(prediction, gated, self.log_inflation)
        correction = state_error(self.model, fitted.belief.means, prediction.means)
        memory = remember(state.memory, row, correction, jnp.exp(fitted.belief.log_probs))
        return TrackedState(fitted, mode_hidden, gain_hidden, memory), estimate, trace

    def outliers(self, state: TrackedState) -> Bool[Array, "obs"]:
        return state.fitted.outliers

    def initial_weights(self, key: PRNGKeyArray) -> Params:
        state, keys = self.init(self.start.mean), jax.random.split(key)
        inputs = self._features(state.memory, blank_row(self.model), self.scales.innovation)
        return {
            "mode": self._mode_network.init(keys[0], state.mode_hidden, inputs[0])["params"],
            "gain": self._gain_network.init(keys[1], state.gain_hidden, inputs[1])["params"],
        }

    def _features(self, memory: Memory, row: Row, deviation: AnyArray) -> tuple[Array, Array]:
        for_mode, for_gain = FEATURES[self.features](self.model, self.scales, memory, row)
        own = squash(
            jnp.hstack([row.innovation / deviation, jnp.log(deviation / self.scales.innovation)])
        )
        return jnp.concatenate([for_mode, own.ravel()]), jnp.hstack([for_gain, own])

    @property
    def _mode_network(self) -> Network:
        return ModeNetwork(self.mode_sizes[0], len(self.model.modes))

    @property
    def _gain_network(self) -> Network:
        _, states, observations = self.model.shape
        return GainNetwork(self.gain_sizes[0], states + observations**2)
