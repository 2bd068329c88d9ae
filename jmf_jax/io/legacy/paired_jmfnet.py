"""Format 4's JMFNet: the weighted gain, with the fitted IMM beside it for the covariance."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree

from jmf_jax._utils.arrays import wrap
from jmf_jax._utils.linalg import diagonal, outer
from jmf_jax._utils.precision import follows_precision
from jmf_jax._utils.pytree import pytree
from jmf_jax.filters.capabilities import Smoothable
from jmf_jax.filters.gated_imm import FittedState, GatedIMM
from jmf_jax.filters.gaussian import ForwardStep
from jmf_jax.filters.paper_jmfnet import PaperJMFNet, PaperState
from jmf_jax.filters.protocol import Estimate
from jmf_jax.model.equations import state_error
from jmf_jax.model.model import state_angles
from jmf_jax.model.statistics import Statistics

_WIDEST = 2.0  # In the IMM's standard deviations. A better estimate is seldom so far from its mean.


class PairedState(NamedTuple):
    own: PaperState
    fitted: FittedState


@pytree
class PairedJMFNet(PaperJMFNet, Smoothable):
    """The mean and the modes are JMFNet's. The likelihood and the smoother are the IMM's.

    The mean is kept near the IMM's, since on unfamiliar data the network can lose the track.
    The covariance is the mean squared error of JMFNet's estimate under the IMM's posterior.
    """

    fitted: GatedIMM = dataclasses.field(kw_only=True)

    @property
    def statistics(self) -> Statistics:  # type: ignore[override]
        return self.fitted.statistics

    @follows_precision
    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> PairedState:
        return PairedState(super().init(x0, P0), self.fitted.init(x0, P0))

    @follows_precision
    def step(self, state: PyTree, y: ArrayLike, u: ArrayLike | None = None) -> PyTree:
        return self.forward(state, y, u)[:2]

    def forward(
        self, state: PairedState, y: ArrayLike, u: ArrayLike | None
    ) -> tuple[PairedState, Estimate, ForwardStep]:
        own, (mean, _, mode_probs, _) = super().step(state.own, y, u)
        fitted, theirs, record = self.fitted.forward(state.fitted, y, u)
        assert theirs.cov is not None
        apart = state_error(self.model, mean, theirs.mean)
        most = _WIDEST * jnp.sqrt(jnp.maximum(diagonal(theirs.cov), jnp.finfo(mean.dtype).tiny))
        allowed = jnp.clip(apart, -most, most)
        mean = wrap(mean + (allowed - apart), state_angles(self.model))
        estimate = Estimate(mean, theirs.cov + outer(allowed), mode_probs, theirs.log_likelihood)
        return PairedState(own._replace(x=mean), fitted), estimate, record

    def outliers(self, state: PairedState) -> Bool[Array, "obs"]:
        return state.own.dropped
