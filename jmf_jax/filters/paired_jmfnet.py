"""The paper's JMFNet, with the fitted IMM beside it to give what needs a covariance."""

import dataclasses
from typing import NamedTuple

from jaxtyping import Array, ArrayLike, Bool, PyTree

from jmf_jax.core.linalg import outer
from jmf_jax.filters.capabilities import Smoothable
from jmf_jax.filters.fitted_imm import FittedIMM, FittedState
from jmf_jax.filters.gaussian import ForwardStep
from jmf_jax.filters.jmfnet import JMFNet, JMFNetState
from jmf_jax.filters.protocol import Estimate
from jmf_jax.model.equations import state_error
from jmf_jax.model.statistics import Statistics


class PairedState(NamedTuple):
    own: JMFNetState
    fitted: FittedState


class PairedJMFNet(JMFNet, Smoothable):
    """The mean and the modes are JMFNet's. The likelihood and the smoother are the IMM's.

    The covariance is the mean squared error of JMFNet's estimate under the IMM's posterior.
    """

    fitted: FittedIMM = dataclasses.field(kw_only=True)

    @property
    def statistics(self) -> Statistics:  # type: ignore[override]
        return self.fitted.statistics

    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> PairedState:
        return PairedState(super().init(x0, P0), self.fitted.init(x0, P0))

    def step(self, state: PyTree, y: ArrayLike, u: ArrayLike | None = None) -> PyTree:
        return self.forward(state, y, u)[:2]

    def forward(
        self, state: PairedState, y: ArrayLike, u: ArrayLike | None
    ) -> tuple[PairedState, Estimate, ForwardStep]:
        own, (mean, _, mode_probs, _) = super().step(state.own, y, u)
        fitted, theirs, record = self.fitted.forward(state.fitted, y, u)
        assert theirs.cov is not None
        cov = theirs.cov + outer(state_error(self.model, mean, theirs.mean))
        estimate = Estimate(mean, cov, mode_probs, theirs.log_likelihood)
        return PairedState(own, fitted), estimate, record

    def outliers(self, state: PairedState) -> Bool[Array, "obs"]:
        return state.own.dropped
