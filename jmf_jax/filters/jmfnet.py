"""JMFNet: an IMM in which a recurrent network stands in for each mode's covariance.

Each mode carries a mean, its variances and the gain network's state. No covariance passes from
one step to the next, and f is never differentiated.
"""

import dataclasses
import math
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jmf_jax._utils.arrays import unwrap_together
from jmf_jax._utils.linalg import (
    diagonal,
    from_diagonal,
    matmul,
    outer,
    sandwich,
    total,
    transpose,
    triangular,
)
from jmf_jax._utils.precision import follows_precision
from jmf_jax._utils.pytree import AnyArray, Params, choose, pytree, static
from jmf_jax.filters.adaptive import AdaptiveIMM
from jmf_jax.filters.features import Row, Turn, blank_row
from jmf_jax.filters.gains import bounded
from jmf_jax.filters.gated_imm import GatedIMM
from jmf_jax.filters.gaussian import (
    IMPOSSIBLE,
    Belief,
    ForwardStep,
    Prediction,
    collapse,
    normalise,
    safe_log,
)
from jmf_jax.filters.jmfnet_features import Modes, gain_features, mode_features
from jmf_jax.filters.networks.recurrent import GainNetwork, Hidden, ModeNetwork, Recurrent
from jmf_jax.filters.protocol import Estimate, checked_inputs
from jmf_jax.model import equations, noise
from jmf_jax.model.equations import for_each_mode, state_error
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import state_angles

_WIDEST = 1e4  # A variance, over that of the training data's states. It stops growing there.
_UNCORRELATED = 1e-4  # The share of each variance that is, so that float32 can invert S.


@pytree
class Steady:
    """The fitted IMM's usual step in each mode, in the body's frame.

    Attributes:
        factor: Of the prior's correlations.
        coupling: F less the identity, by which a state's error fades, or passes to another.
        growth: What the step adds to the variances besides.
    """

    factor: Float[AnyArray, "mode state state"]
    coupling: Float[AnyArray, "mode state state"]
    growth: Float[AnyArray, "mode state"]

    def passed_on(
        self, variances: Float[AnyArray, "mode state"], ratio: Array | float
    ) -> Float[Array, "mode state"]:
        """A position that stayed sure under an unsure velocity would make the gain unstable."""
        factor = self.factor * jnp.sqrt(variances / total(self.factor**2, -1) + 1e-30)[..., None]
        return total(jnp.square(factor + ratio * matmul(self.coupling, factor)), -1)


class JMFNetState(NamedTuple):
    modes: Modes
    log_probs: Float[Array, "mode"]
    mode_hidden: Hidden
    switches: Float[Array, "mode mode"]  # Log odds that the mode network adds to Π.
    rejections: Float[Array, "2 obs"]
    outliers: Bool[Array, "obs"]


class Gain(NamedTuple):
    """The gain network's output for each mode. All zeros leaves the usual step."""

    correlations: Float[Array, "mode state state"]
    growth: Float[Array, "mode state"]  # Log scale of the deviation that the step adds.
    R: Float[Array, "mode obs"]  # Log scale of the observation noise.
    shift: Float[Array, "mode state"]  # A correction to the prediction.
    offset: Float[Array, "mode obs"]  # The part of the noise that earlier rows predict.
    inflation: Float[Array, "mode state"]  # Log scale of the reported variances.


class Mixed(NamedTuple):
    """What `predict` hands to `correct`."""

    state: JMFNetState
    modes: Modes
    spread: Float[Array, "mode other state"]  # The means about each mode's start, weighted.
    turn: Turn
    carried: Float[Array, "mode state"]  # The variances that the step passes on.
    u: Inputs


@pytree
class BaseJMFNet(AdaptiveIMM):
    """The filter of `jmf.JMFNet`, without the means to learn it.

    With one mode and no mode network it is KalmanNet. A network's sizes are its embedding's, then
    those of its GRU layers. Its likelihood comes from before the networks have seen the row.
    """

    _: dataclasses.KW_ONLY
    steady: Steady
    mode_sizes: tuple[int, ...] = static()
    gain_sizes: tuple[int, ...] = static()
    mode_cell: nn.RNNCellBase | None = static(default=None)
    gain_cell: nn.RNNCellBase | None = static(default=None)

    @follows_precision
    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> JMFNetState:
        (means, covs, log_probs, _), rejections, outliers = super().init(x0, P0)
        variances = diagonal(covs)
        for vector in self.context.axes.states if self.context.axes else ():
            # The heading may not be known yet, so all axes get the same.
            own = np.isin(range(means.shape[1]), vector)[None]
            variances = jnp.where(own, total(variances * own, 1)[:, None] / len(vector), variances)
        hidden = self._gain_network.first_hidden(self.gain_sizes[1:], (len(means),))
        mode_hidden = self.mode_sizes and self._mode_network.first_hidden(self.mode_sizes[1:])
        modes, switches = Modes(means, variances, 0 * means, hidden), jnp.zeros((len(means),) * 2)
        return JMFNetState(modes, log_probs, mode_hidden, switches, rejections, outliers)

    @follows_precision
    def predict(self, state: JMFNetState, u: ArrayLike | None = None) -> Prediction:
        model, statistics, u = self.model, self.statistics, checked_inputs(self.model, u)

        # 1) Mix the modes' means, and all else that they carry.
        transition = noise.transition_matrix(model, statistics, state.modes.means, u)
        log_transition = normalise((safe_log(transition) + state.switches).T)[0].T
        log_weights, log_probs = normalise(state.log_probs[:, None] + log_transition)
        means = unwrap_together(jnp.exp(state.log_probs), state.modes.means, state_angles(model))
        offsets = state.modes._replace(means=means - means[:1])
        modes = jax.tree.map(lambda part: _mixed(jnp.exp(log_weights.T), part), offsets)
        spread = jnp.exp(log_weights.T / 2)[..., None] * (
            offsets.means[None] - modes.means[:, None]
        )

        # 2) Each mode predicts, with its usual prior.
        moved = equations.move(model, means[:1] + modes.means, u)
        means = noise.with_drift(model, statistics, moved, u)
        expected, H = equations.linearise_h(model, means, u)
        carried = self.steady.passed_on(modes.variances, equations.step_ratio(model, u))
        mixed = Mixed(state, modes, spread, self.context.turn(model, means, u), carried, u)
        covs = self._prior(mixed, self.steady.factor, 1.0)
        return Prediction(
            *(means, covs, log_probs, log_transition),
            F=for_each_mode(model, jnp.eye(means.shape[1])),
            Q=0 * covs,
            expected=noise.with_bias(statistics, expected, means),
            H=jax.lax.stop_gradient(H),
            R=noise.observation_cov(model, statistics, means, u),
            carried=mixed,
        )

    def correct(
        self, prediction: Prediction, y: Float[Array, "obs"]
    ) -> tuple[JMFNetState, Estimate, ForwardStep]:
        mixed: Mixed = prediction.carried
        gated = self.apply_gate(mixed.state, prediction, y)
        row = self.row(prediction, gated.y, mixed.u)

        # 3) The gain network reshapes each mode's prior and noise, and so its gain. On a lost
        # track it is silenced and reset.
        weights, features = {"params": self.params["gain"]}, self._features(prediction, row)
        result = self._gain_network.apply(weights, mixed.modes.hidden, features)
        hidden, output = jax.tree.map(lambda a: jnp.where(gated.lost, 0, a), result)
        gain = self._unpacked(output)
        fitted, _, record = self.gated_update(self._adapted(prediction, row, gain), gated, None)

        # 4) The mode network amends Bayes' rule, and 5) the modes' estimates are fused.
        mode_hidden, belief, switches = self._weigh_modes(mixed.state, prediction, fitted.belief)
        probs = jnp.exp(belief.log_probs)
        mean, cov = collapse(self.model, probs, belief.means, belief.covs)
        cov = _inflated(cov, probs, mixed.turn, jnp.exp(gain.inflation / 2))
        cov *= outer(jnp.exp(jnp.asarray(self.log_inflation)))

        widest = _WIDEST * jnp.square(self.start.spread)[None]
        variances = jnp.minimum(jnp.abs(diagonal(mixed.turn.to_body(belief.covs))), widest)
        corrections = row.state_to_body(state_error(self.model, belief.means, prediction.means))
        modes = Modes(belief.means, variances, corrections, hidden)
        state = JMFNetState(modes, belief.log_probs, mode_hidden, switches, *fitted[1:])
        estimate = Estimate(mean, cov, probs, self.evidence(prediction, y, gated))
        state, estimate = self._restarted_unless_finite(state, estimate)
        shown = estimate._replace(mode_probs=estimate.mode_probs if self.mode_sizes else None)
        return state, shown, record._replace(belief=belief)

    def outliers(self, state: JMFNetState) -> Bool[Array, "obs"]:
        return state.outliers

    def smoother(self) -> GatedIMM:
        """Smoothing needs covariances, so it uses this filter's statistics and not its networks."""
        return GatedIMM(self.model, self.statistics, self.start, self.gate, self.log_inflation)

    def initial_weights(self, key: PRNGKeyArray) -> Params:
        state, (y, u) = self.init(self.start.mean), blank_row(self.model)
        prediction, (mode_key, gain_key) = self.predict(state, u), jax.random.split(key)
        features = self._features(prediction, self.row(prediction, y, u))
        weights = {"gain": self._gain_network.init(gain_key, state.modes.hidden, features)}
        if self.mode_sizes:
            features = mode_features(state.log_probs, state.log_probs)
            weights["mode"] = self._mode_network.init(mode_key, state.mode_hidden, features)
        return {name: variables["params"] for name, variables in weights.items()}

    def _prior(
        self, mixed: Mixed, factor: Float[AnyArray, "mode state state"], growth: Array | float
    ) -> Float[Array, "mode state state"]:
        """This factor's correlations on the carried and grown variances, and the modes' spread."""
        ratio = equations.step_ratio(self.model, mixed.u)
        variances = mixed.carried + (ratio * growth + 1e-6) * self.steady.growth
        shape = matmul(factor, factor.swapaxes(1, 2))
        own = shape * outer(jnp.sqrt(variances / diagonal(shape)))
        own = mixed.turn.to_map(own + from_diagonal(_UNCORRELATED * variances))
        return own + matmul(transpose(mixed.spread), mixed.spread)

    def _adapted(self, prediction: Prediction, row: Row, by: Gain) -> Prediction:
        factor = matmul(self.steady.factor, triangular(by.correlations))
        covs = self._prior(prediction.carried, factor, jnp.exp(2 * by.growth))
        shaped = self.adapted(prediction, row, from_diagonal(jnp.exp(by.R)), by.shift)
        if self.context.offsets_observations and self.shifted_states:
            offset = row.observation_to_map(by.offset * self.scales.innovation)
            shaped = shaped._replace(expected=shaped.expected + offset)
        return shaped._replace(covs=covs)

    def _weigh_modes(
        self, state: JMFNetState, prior: Prediction, belief: Belief
    ) -> tuple[Hidden, Belief, Float[Array, "mode mode"]]:
        if not self.mode_sizes:
            return state.mode_hidden, belief, state.switches
        weights = {"params": self.params["mode"]}
        features = mode_features(prior.log_probs, belief.log_probs)
        hidden, output = self._mode_network.apply(weights, state.mode_hidden, features)
        odds = bounded(output).reshape(-1, len(self.model.modes))
        return hidden, belief._replace(log_probs=normalise(belief.log_probs + odds[0])[0]), odds[1:]

    def _restarted_unless_finite(
        self, state: JMFNetState, estimate: Estimate
    ) -> tuple[JMFNetState, Estimate]:
        """From all that the training data say. The next observations then find the track."""
        cold = BaseJMFNet.init(self, self.start.mean, self.start.cov)
        unknown = Estimate(
            cold.modes.means[0],
            self.start.cov,
            jnp.exp(cold.log_probs),
            jnp.array(IMPOSSIBLE, float),
        )
        finite = jnp.isfinite(total(estimate.mean + total(state.modes.variances, 0), 0))
        return choose(finite, (state, estimate), (cold, unknown))

    def _features(self, prediction: Prediction, row: Row) -> Float[Array, "mode feature"]:
        mixed = prediction.carried
        spread = jax.vmap(row.state_to_body, 1, 1)(mixed.spread)
        return gain_features(self, prediction, row, mixed.modes, spread, self.steady.growth)

    def _unpacked(self, output: Float[Array, "mode output"]) -> Gain:
        ends = np.cumsum([math.prod(shape) for shape in self._shapes])
        parts = jnp.split(bounded(output), ends[:-1], 1)
        return Gain(*(part.reshape(-1, *shape) for part, shape in zip(parts, self._shapes)))

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        _, s, o = self.model.shape
        return [(s, s), (s,), (o,), (s,), (o,), (s,)]

    @property
    def _gain_network(self) -> Recurrent:
        outputs = sum(map(math.prod, self._shapes))
        return GainNetwork(self.gain_sizes[0], outputs, self.gain_cell, skip=True)

    @property
    def _mode_network(self) -> Recurrent:
        modes = len(self.model.modes)
        return ModeNetwork(self.mode_sizes[0], modes + modes**2, self.mode_cell, skip=True)


def _inflated(
    cov: Float[Array, "state state"],
    probs: Float[Array, "mode"],
    turn: Turn,
    scales: Float[Array, "mode state"],
) -> Float[Array, "state state"]:
    """By the modes' mean of these factors, which are in the body's frame."""
    if turn.rotation is None:
        return cov * outer(total(probs[:, None] * scales, 0))
    return sandwich(total(probs[:, None, None] * turn.to_map(from_diagonal(scales)), 0), cov)


def _mixed(weights: Float[Array, "mode mode"], part: Float[Array, "mode *rest"]) -> Array:
    return matmul(weights, part.reshape(len(part), -1)).reshape(part.shape).astype(part.dtype)
