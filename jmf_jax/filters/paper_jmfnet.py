"""The paper's JMFNet: one network weighs the modes, and one gives each mode's Kalman gain."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jmf_jax._utils.arrays import wrap
from jmf_jax._utils.linalg import matvec, total
from jmf_jax._utils.precision import follows_precision
from jmf_jax._utils.pytree import Params, pytree, replace, static
from jmf_jax.filters.capabilities import MarksOutliers
from jmf_jax.filters.features import (
    Context,
    Memory,
    Row,
    Scales,
    blank_row,
    initial_memory,
    make_row,
    mode_nll,
    paper_features,
    prediction_shift,
    relative_features,
    remember,
)
from jmf_jax.filters.gains import FactoredGain, Fallback, Gain, bounded
from jmf_jax.filters.networks.recurrent import GainNetwork, Hidden, ModeNetwork, Recurrent
from jmf_jax.filters.outliers import Gate
from jmf_jax.filters.protocol import Estimate, checked_row, checked_start
from jmf_jax.filters.start import Start
from jmf_jax.model.equations import for_each_mode, is_seen, linearise_h, move, state_error
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, first_mode_only, state_angles, within_bounds
from jmf_jax.model.noise_models import AccuracyCalibration


class PaperState(NamedTuple):
    x: Float[Array, "state"]
    mode_hidden: Hidden
    gain_hidden: Hidden
    memory: Memory
    rejections: Float[Array, "2 obs"]
    dropped: Bool[Array, "obs"]


Step = Callable[..., tuple[PaperState, Estimate]]


def gated(step: Step) -> Step:
    """Hide outliers from `step`. On a lost track, use the steady gain and reset the GRU."""

    @functools.wraps(step)
    def guarded(
        self: "PaperJMFNet", state: PaperState, y: ArrayLike, u: ArrayLike | None = None
    ) -> tuple[PaperState, Estimate]:
        model, memory = self.assumed_model, state.memory
        y, u = checked_row(model, y, u)
        usual = (
            self.scales.innovation
            * ((1 + memory.age) * jnp.exp(memory.start_uncertainty / 2))[None]
        )
        row = self.row(state.x, y, u)
        usual *= 1 if row.noise is None else jnp.maximum(row.noise, 1)[None]
        gated = self.gate.apply(state.rejections, y, row.innovation, usual)
        y, rejections, dropped, lost, reacquire, _ = gated
        gain = Fallback(self.gain.widened(reacquire), lost)
        state, estimate = step(replace(self, gain=gain), state, y, u)
        hidden = jax.tree.map(lambda part: jnp.where(lost, 0, part), state.gain_hidden)
        return state._replace(gain_hidden=hidden, rejections=rejections, dropped=dropped), estimate

    return guarded


@pytree
class PaperJMFNet(MarksOutliers):
    """It has no variances, and gives its gain directly. `params` has "mode" and "gain".

    With no mode network it assumes the first mode, and is KalmanNet. A network's sizes are its
    embedding's, then those of its GRU layers.
    """

    model: Model
    params: Params
    gain: Gain
    scales: Scales
    start: Start
    gate: Gate
    features: str = static()
    mode_sizes: tuple[int, ...] = static()
    gain_sizes: tuple[int, ...] = static()
    accuracy: AccuracyCalibration | None
    context: Context
    mode_cell: nn.RNNCellBase | None = static(default=None)
    gain_cell: nn.RNNCellBase | None = static(default=None)

    @follows_precision
    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> PyTree:
        model = self.assumed_model
        x0, P0 = checked_start(model, x0, P0)
        return PaperState(
            x=x0,
            mode_hidden=self.mode_sizes and self._mode_network.first_hidden(self.mode_sizes[1:]),
            gain_hidden=self._gain_network.first_hidden(self.gain_sizes[1:], (len(model.modes),)),
            memory=initial_memory(model, self.scales, P0),
            rejections=jnp.zeros((2, len(model.observations))),
            dropped=jnp.zeros(len(model.observations), bool),
        )

    @follows_precision
    @gated
    def step(self, state: PaperState, y: Array, u: Inputs = None) -> tuple[PaperState, Estimate]:
        """Algorithm 1 of the paper, with its step numbers."""
        model, weights = self.assumed_model, self.params["gain"]

        # 3) Every mode predicts from the fused estimate, and 4) the networks' inputs follow.
        row = self.row(state.x, y, u)
        for_mode, for_gain = self._features(state.memory, row)

        # 2) The mode probabilities, and 5) each mode's gain.
        mode_hidden, mode_probs = self._weigh_modes(state.mode_hidden, for_mode, row)
        gain_hidden, output = self._gain_network.apply(
            {"params": weights["network"]}, state.gain_hidden, for_gain
        )

        # 6) Each mode corrects its prediction, and 7) the results are fused.
        correction = self._correction(weights, output, row)
        x = wrap(total(mode_probs[:, None] * (row.priors + correction), 0), state_angles(model))
        x = within_bounds(model, x)

        memory = remember(state.memory, row, correction, mode_probs)
        state = PaperState(x, mode_hidden, gain_hidden, memory, state.rejections, state.dropped)
        return state, Estimate(x, None, mode_probs if self.mode_sizes else None)

    def outliers(self, state: PyTree) -> Bool[Array, "obs"]:
        return state.dropped

    def initial_weights(self, key: PRNGKeyArray) -> Params:
        model, state = self.assumed_model, PaperJMFNet.init(self, self.start.mean)
        for_mode, for_gain = self._features(state.memory, self.row(state.x, *blank_row(model)))
        mode_key, gain_key, factor_key = jax.random.split(key, 3)
        gain = {"network": self._gain_network.init(gain_key, state.gain_hidden, for_gain)["params"]}
        if isinstance(self.gain, FactoredGain):
            _, states, observations = model.shape
            gain["V"] = jax.random.normal(factor_key, (observations, self.gain.rank)) / observations
            gain["U"] = jnp.zeros((self.gain.rank, states))
        if not self.mode_sizes:
            return {"gain": gain}
        return {
            "mode": self._mode_network.init(mode_key, state.mode_hidden, for_mode)["params"],
            "gain": gain,
        }

    def row(self, x: Float[Array, "state"], y: Float[Array, "obs"], u: Inputs) -> Row:
        model = self.assumed_model
        priors = move(model, for_each_mode(model, x), u)
        if state_angles(model).any():
            priors = x[None] + state_error(model, priors, x[None])
        return make_row(
            model, self.context, self.accuracy, y, u, priors, *linearise_h(model, priors, u)
        )

    def _features(self, memory: Memory, row: Row) -> tuple[Array, Array]:
        if self.features == "paper":
            return paper_features(self.assumed_model, self.scales, memory, row)
        return relative_features(self.assumed_model, self.scales, self.context, memory, row)

    def _correction(self, weights: Params, output: Array, row: Row) -> Float[Array, "mode state"]:
        """K times the innovation, after any shift of the prediction."""
        if self.context.shift_unit is None:
            return self.gain.correct(weights, output, self.scales, row)
        output, shift = jnp.split(output, [self.gain.outputs], axis=1)
        shift = prediction_shift(self.assumed_model, self.context, row, bounded(shift))
        left = jnp.where(is_seen(row.y)[None], row.innovation - matvec(row.H, shift), 0)
        return shift + self.gain.correct(
            weights, output, self.scales, row._replace(innovation=left)
        )

    def _weigh_modes(
        self, hidden: Hidden, features: Float[Array, "feature"], row: Row
    ) -> tuple[Hidden, Float[Array, "mode"]]:
        if not self.mode_sizes:
            return hidden, jnp.ones(1)
        hidden, logits = self._mode_network.apply({"params": self.params["mode"]}, hidden, features)
        if self.features != "paper":  # The network need only learn what the likelihoods miss.
            logits -= mode_nll(self.scales, row)
        return hidden, jax.nn.softmax(logits)

    @property
    def assumed_model(self) -> Model:
        return self.model if self.mode_sizes else first_mode_only(self.model)

    @property
    def _mode_network(self) -> Recurrent:
        return ModeNetwork(self.mode_sizes[0], len(self.model.modes), self.mode_cell)

    @property
    def _gain_network(self) -> Recurrent:
        shifts = 0 if self.context.shift_unit is None else len(self.model.states)
        return GainNetwork(self.gain_sizes[0], self.gain.outputs + shifts, self.gain_cell)
