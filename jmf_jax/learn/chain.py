"""The modes as a hidden Markov chain, in NumPy, for the kinds of EM that compile nothing."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jmf_jax._utils.pytree import AnyArray

_PRIOR_SWITCHES = 0.1  # Of each kind, so that none is ruled out by chance.


class Chain(NamedTuple):
    """Each field may begin with an axis of starts."""

    labels: Float[np.ndarray, "*start trajectory time mode"]
    transition: Float[np.ndarray, "*start mode mode"]
    log_likelihood: Float[np.ndarray, "*start"]

    @property
    def shares(self) -> Float[np.ndarray, "*start mode"]:
        counts = self.labels.sum((-3, -2)) + _PRIOR_SWITCHES
        return counts / counts.sum(-1, keepdims=True)


def reestimated(
    log_emissions: Float[np.ndarray, "*start trajectory time mode"],
    transition: Float[np.ndarray, "*start mode mode"],
    real: Bool[np.ndarray, "trajectory time"],
    given: Int[AnyArray, "trajectory time"] | None = None,
) -> Chain:
    """The labels and the likelihood under this Π, and a better Π. `given` are a user's labels."""
    modes = transition.shape[-1]
    if given is not None:
        allowed = (given[..., None] < 0) | (given[..., None] == np.arange(modes))
        log_emissions = np.where(allowed, log_emissions, -np.inf)
    peaks = log_emissions.max(-1, keepdims=True)
    emissions = np.moveaxis(np.exp(log_emissions - peaks), -2, 0) + 1e-300
    forward, backward = np.empty_like(emissions), np.ones_like(emissions)
    evidence, prior = np.empty((*emissions.shape[:-1], 1)), np.full(modes, 1 / modes)
    for t, each in enumerate(emissions):
        evidence[t] = (joint := prior * each).sum(-1, keepdims=True)
        forward[t] = joint / evidence[t]
        prior = forward[t] @ transition + 1e-100
    scaled, reverse = emissions / evidence, transition.swapaxes(-1, -2)
    for t in range(len(emissions) - 1, 0, -1):
        backward[t - 1] = (scaled[t] * backward[t]) @ reverse
    forward, backward, scaled = (np.moveaxis(a, 0, -2) for a in (forward, backward, scaled))
    later = (scaled * backward * real[..., None])[..., 1:, :]
    switches = (forward[..., :-1, :].swapaxes(-1, -2) @ later).sum(
        -3
    ) * transition + _PRIOR_SWITCHES
    return Chain(
        forward * backward * real[..., None],
        switches / switches.sum(-1, keepdims=True),
        np.log(evidence).sum((0, -2, -1)) + peaks.sum((-3, -2, -1)),
    )


def smoothed(
    filtered: Float[np.ndarray, "trajectory time mode"],
    transition: Float[np.ndarray, "mode mode"],
    real: Bool[np.ndarray, "trajectory time"],
) -> Float[np.ndarray, "trajectory time mode"]:
    """A filter's probabilities, given the later rows too (Kim, J. Econometrics 60, 1994)."""
    evidence = (filtered + 1e-9) / (np.roll(filtered, 1, 1) @ transition + 1e-9)
    evidence[:, 0] = filtered[:, 0] + 1e-9
    return reestimated(np.log(evidence) * real[..., None], transition, real).labels
