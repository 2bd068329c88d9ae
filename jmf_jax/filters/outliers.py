"""How much an observation counts. This is decided here for every filter, in two stages.

1. A `Gate` drops a component that is far from every mode's prediction. If that goes on for
   long, the filter has lost the track, and it reacquires it from the observations.
2. Under Student's t noise, `robust_update` widens R for a component that is merely surprising.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmf_jax._utils.linalg import diagonal, matvec, outer, solve, total
from jmf_jax._utils.pytree import pytree, replace
from jmf_jax.filters.gaussian import (
    Belief,
    Prediction,
    log_density,
    normalise,
    update,
    without_missing,
)
from jmf_jax.filters.protocol import Estimate
from jmf_jax.model.equations import innovations, is_seen
from jmf_jax.model.model import Model
from jmf_jax.model.noise_models import StudentT

REACQUISITION_FACTOR = 100.0  # Widens the prior so far that the observation alone decides.
# Reacquiring resets only the observed states. Ordinary updates in between correct the others.
_ROWS_BETWEEN_REACQUISITIONS = 20
# Taken from the log likelihood for each component outside the gate, so that fitting by
# likelihood gains nothing by dropping observations.
_GATE_PENALTY = 50.0
_PRIOR_SIGMAS = 5.0  # The gate's least width, however unsure the filter is.
_OUTLIER_FACTOR = 4.0  # An observation whose variance is widened this much is marked an outlier.
_LARGEST_NIS = 1e12  # R times this stays within float32.


class Gated(NamedTuple):
    """An observation after the gate."""

    y: Float[Array, "obs"]  # NaN where it was dropped.
    rejections: Float[Array, "2 obs"]  # Each component's run beyond each of the gate's widths.
    dropped: Bool[Array, "obs"]
    lost: Bool[Array, ""]
    reacquire: Bool[Array, ""]
    penalty: Float[Array, ""]


@pytree
class Gate:
    """Drops a component beyond `sigmas` standard deviations, for up to `patience` rows in a run.

    After that it is let in. Such a run beyond `lost_sigmas` means that the track is lost.

    `sigmas` is wide because the noise may be misjudged, so it counts in `usual` innovations at
    most. Otherwise the wide prior of a start or an outage would let a wild row in.
    """

    sigmas: Float[Array, ""]
    patience: Float[Array, ""]
    lost_sigmas: Float[Array, ""]
    usual: Float[Array, "obs"] | None = None

    def apply(
        self,
        rejections: Float[Array, "2 obs"],
        y: Float[Array, "obs"],
        innovation: Float[Array, "mode obs"],
        deviation: Float[Array, "mode obs"],
    ) -> Gated:
        """`innovation` is zero where `y` is missing."""
        widths = [self.sigmas * deviation, self.lost_sigmas * deviation]
        if self.usual is not None:
            widest = _PRIOR_SIGMAS * deviation + self.sigmas * self.usual[None]
            widths[0] = jnp.minimum(widths[0], widest)
        outside = (jnp.abs(innovation)[None] > jnp.stack(widths)).all(1)
        rejections = jnp.where(is_seen(y)[None], jnp.where(outside, rejections + 1, 0), rejections)
        overdue = rejections - jnp.round(self.patience)
        lost = outside[1] & (overdue[1] > 0)
        dropped = jnp.where(outside[1], ~lost, outside[0] & (overdue[0] <= 0))
        return Gated(
            y=jnp.where(dropped, jnp.nan, y),
            rejections=rejections,
            dropped=dropped,
            lost=lost.any(),
            reacquire=(lost & (overdue[1] % _ROWS_BETWEEN_REACQUISITIONS == 1)).any(),
            penalty=_GATE_PENALTY * (dropped | lost).sum(dtype=float),
        )


def with_threshold(gate: Gate, threshold: float | str) -> Gate:
    """`threshold` is in standard deviations, or "off", or "auto" to leave the gate as it is."""
    if threshold == "auto":
        return gate
    sigmas = np.asarray(np.inf if threshold == "off" else threshold, np.asarray(gate.sigmas).dtype)
    return replace(gate, sigmas=sigmas, lost_sigmas=sigmas, usual=None)


def robust_update(
    model: Model,
    tail: StudentT | None,
    prediction: Prediction,
    y: Float[Array, "obs"],
    seen: Bool[Array, "obs"],
    lost: Bool[Array, ""] | bool = False,
) -> tuple[Belief, Estimate, Bool[Array, "obs"]]:
    """The update, and the components that it took for outliers. With no `tail` it is Gaussian.

    A filter that has `lost` the track gives the observation its full weight.
    """
    innovation = innovations(model, y, prediction.expected)
    if tail is None:
        return *update(model, prediction, innovation, seen), jnp.zeros_like(seen)
    factors, nis, log_det = jax.vmap(_variance_factors, (None, 0, 0, None))(
        tail, _seen_cov(prediction, seen), innovation, seen
    )
    factors = jnp.where(lost, 1, factors)
    widened = prediction._replace(R=prediction.R * outer(jnp.sqrt(factors)))
    log_likelihoods = student_log_density(tail, nis, log_det, seen)
    belief, estimate = update(model, widened, innovation, seen, log_likelihoods)
    weight = total(jnp.exp(belief.log_probs)[:, None] / factors, 0)
    return belief, estimate, seen & (weight < 1 / _OUTLIER_FACTOR)


def predictive_log_density(
    model: Model,
    tail: StudentT | None,
    prediction: Prediction,
    y: Float[Array, "obs"],
    seen: Bool[Array, "obs"] | None = None,
) -> Float[Array, ""]:
    """log p(y), under the mixture of the modes' predictions.

    Many `y` that are given one `seen` share the inverse of S.
    """
    each = mode_log_densities(model, tail, prediction, y, is_seen(y) if seen is None else seen)
    return normalise(prediction.log_probs + each)[1]


def mode_log_densities(
    model: Model,
    tail: StudentT | None,
    prediction: Prediction,
    y: Float[Array, "obs"],
    seen: Bool[Array, "obs"],
) -> Float[Array, "mode"]:
    innovation, S = innovations(model, y, prediction.expected), _seen_cov(prediction, seen)
    _, inverse, log_det = jax.vmap(solve)(S, jnp.zeros_like(S[..., :1]))
    nis = jnp.minimum(jnp.abs(total(innovation * matvec(inverse, innovation), -1)), _LARGEST_NIS)
    if tail is None:
        return log_density(nis, log_det, seen)
    return student_log_density(tail, nis, log_det, seen)


def _seen_cov(prediction: Prediction, seen: Bool[Array, "obs"]) -> Float[Array, "mode obs obs"]:
    S = prediction.observation_cov
    return jax.vmap(without_missing, (0, 0, None))(S, S, seen)[1]


def student_log_density(
    tail: StudentT, nis: Array, log_det: Array, seen: Bool[Array, "obs"]
) -> Array:
    count, counts = seen.sum(dtype=float), np.arange(len(seen) + 1)
    # Tabulated for every count, so that exported C holds constants and needs no lgamma.
    log_gamma = jax.lax.lgamma((tail.dof + counts) / 2)
    constants = log_gamma - log_gamma[0] - counts / 2 * jnp.log(np.pi * tail.dof)
    constant = jnp.where(counts == count, constants, 0).sum()
    return constant - 0.5 * (log_det + (tail.dof + count) * jnp.log1p(nis / tail.dof))


def _variance_factors(
    tail: StudentT, S: Float[Array, "obs obs"], innovation: Array, seen: Bool[Array, "obs"]
) -> tuple[Float[Array, "obs"], Float[Array, ""], Float[Array, ""]]:
    """(dof + NIS) / (dof + k) for k components, with the NIS and log det S."""
    _, inverse, log_det = solve(S, innovation[:, None])
    weighted = matvec(inverse, innovation)
    nis = jnp.minimum(jnp.abs(total(innovation * weighted, 0)), _LARGEST_NIS)
    # Each component's NIS given the others, which finds one bad range among correlated ones.
    own_nis = jnp.minimum(weighted**2 / jnp.abs(diagonal(inverse)), nis)
    together = (tail.dof + nis) / (tail.dof + seen.sum(dtype=float))
    alone = (tail.dof + own_nis) / (tail.dof + 1)
    return together * jnp.exp(tail.separateness * jnp.log(alone / together)), nis, log_det
