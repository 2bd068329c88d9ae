"""What the training of a tracker of many targets minimises."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jmf_jax._utils.pytree import AnyArray, pytree
from jmf_jax.apps.multitarget.scan_update import CONFIRMED, Targets
from jmf_jax.learn.tunable import Trainable
from jmf_jax.model.equations import state_error
from jmf_jax.model.model import Model

_SHARPNESS = 2.0  # On the log odds of existence. The report's threshold would have no gradient.


@pytree
class SceneLoss:
    """For each scan: its negative log likelihood, and a smooth GOSPA in squared cutoffs.

    The likelihood sums over the associations, so every detection counts by its soft weight.

    Attributes:
        volumes: Of the space in which each sensor detects.
        likelihood_weight: Of the first term.
        gospa_weight: Of the second, where there is a truth.
        cutoff: GOSPA's.
    """

    volumes: Float[AnyArray, "sensor"]
    likelihood_weight: float
    gospa_weight: float
    cutoff: float

    def __call__(self, tunable: Trainable, windows: PyTree) -> Float[Array, ""]:
        """`windows` are the arguments of `step` and the true states, as [window, scan, ...]."""
        tracker = tunable.tracker()

        def step(state: PyTree, scan: PyTree) -> tuple[PyTree, Array]:
            ys, u, sensor, ages, truth = scan
            after, found = tracker.step(state, ys, u, sensor, ages)
            # False alarms and new targets are Poisson processes, so their means count against it.
            detection = tracker.detection[sensor]
            new = tracker.birth[sensor] * after.undetected * detection / (1 - detection)
            nll = self.volumes[sensor] * (tracker.clutter[sensor] + new) - found.log_likelihood
            error = 0.0 if truth is None else self._smooth_gospa(tracker.model, found, truth)
            return after, self.likelihood_weight * nll + self.gospa_weight * error

        return jax.vmap(lambda window: jax.lax.scan(step, tracker.init(), window)[1])(
            windows
        ).mean()

    def _smooth_gospa(
        self, model: Model, found: Targets, truth: Float[Array, "target state"]
    ) -> Array:
        """Each target and estimate costs a half. A target's best estimate earns up to 1 back."""
        known = jnp.isfinite(truth)
        offsets = jnp.where(
            known[:, None],
            state_error(model, found.mean[None], jnp.where(known, truth, 0)[:, None]),
            0,
        )
        near = 1 - jnp.minimum(jnp.square(offsets / self.cutoff).sum(-1), 1)
        odds = found.existence**_SHARPNESS
        shown = odds / (odds + (1 - found.existence) ** _SHARPNESS)
        shown *= found.confirmed | (found.existence <= CONFIRMED)  # A part of a body is not shown.
        earned = jnp.where(known.any(1), (shown[None] * near).max(1), 0)
        return (known.any(1).sum() + shown.sum()) / 2 - earned.sum()
