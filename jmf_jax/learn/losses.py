"""What training minimises."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jmf_jax._utils.arrays import wrap
from jmf_jax._utils.errors import InputError
from jmf_jax._utils.linalg import diagonal, from_diagonal, outer, solve
from jmf_jax._utils.loops import scan_rows
from jmf_jax._utils.pytree import AnyArray, ArrayType, choose, pytree, static
from jmf_jax.filters.protocol import Filter
from jmf_jax.inference.forecast import forecasting_step
from jmf_jax.inference.run import process_rows, run
from jmf_jax.learn.segments import Carried, Segment
from jmf_jax.learn.tunable import Trainable, as_filter, prior_cost
from jmf_jax.model.equations import is_seen, resolve_inputs, state_error
from jmf_jax.model.model import observation_angles, state_angles
from jmf_jax.model.trajectories import Trajectories

_MOST_CORRELATED = 0.99  # So that float32 can invert the correlations.
NO_KNEE = 1e12  # In squared typical errors.
_PERTURBED_KNEE = 4.0  # Two typical errors. Past that, a rehearsal's errors count logarithmically.


def plain_loss(filter: Filter, batch: Trajectories) -> Float[Array, ""]:
    """The MSE of the known states or, with none, the NLL of the observations."""
    estimate = run(filter, batch.observations, batch.x0, inputs=batch.inputs)
    if batch.states is not None:
        known = jnp.isfinite(batch.states)
        error = state_error(filter.model, estimate.mean, jnp.where(known, batch.states, 0))
        return jnp.square(jnp.where(known, error, 0)).sum() / jnp.maximum(known.sum(), 1)
    if estimate.log_likelihood is None:
        raise InputError(
            "This filter has no likelihood, so it needs true states or a loss of your own."
        )
    return -estimate.log_likelihood.mean()


@pytree
class SegmentLoss:
    """The loss of `fit`, for each term of a full batch.

    With true states it is their squared error in typical errors, plus some of their NLL where the
    filter has a covariance. Without, it is the same for the observations that the filter had to
    forecast or, if there are none, the NLL of the observations.

    Attributes:
        unit: The typical error of each state, or of each forecast observation.
        terms: How many terms a row has, on average.
        prior_weight: Of the parameters' prior, against one term.
        label_weight: Of the labels' cross-entropy, for each component.
        tempering: See `pseudo_huber`.
        nll_weight: Of the NLL, beside the squared error.
        correlations: Whether that NLL covers the errors' correlations too.
    """

    unit: Float[AnyArray, "n"]
    terms: float
    prior_weight: float
    label_weight: float
    tempering: float = static()
    nll_weight: float = static()
    correlations: bool = static(default=False)

    def __call__(self, tunable: Trainable, batch: Segment) -> tuple[Float[Array, ""], Carried]:
        filter, carried = as_filter(tunable), batch.carried
        assert carried is not None
        alive = batch.restart | carried.alive
        fresh = jax.vmap(filter.init)(batch.x0, from_diagonal(batch.sd**2))
        states = jax.vmap(choose)(batch.restart | ~alive, fresh, carried.state)

        def one(state: PyTree, ys: Array, us: PyTree, seed: Array) -> PyTree:
            if batch.states is not None or batch.hidden is None:
                return process_rows(filter, state, ys, us, jax.random.key(seed))
            rows = ys, resolve_inputs(filter.model, us, ys.shape[:1])
            return scan_rows(lambda s, row: forecasting_step(filter, s, *row), state, rows)

        ys = jnp.where(alive[:, None, None], batch.observations, jnp.nan)
        ends, estimate = jax.vmap(one)(states, ys, batch.inputs, batch.seed)
        total = jnp.where(alive[:, None], self.row_losses(filter, estimate, batch), 0)
        value = total.mean() / self.terms + self.prior_weight * prior_cost(tunable)
        return value, Carried(ends, alive & jnp.isfinite(estimate.mean[:, -1]).all(-1))

    def row_losses(
        self, filter: Filter, estimate: PyTree, batch: Segment
    ) -> Float[Array, "slot time"]:
        likelihood = 0.0 if estimate.log_likelihood is None else estimate.log_likelihood
        if batch.states is not None:
            angles = state_angles(filter.model)
            loss = self._errors(estimate.mean, estimate.var, batch.states, angles, batch.perturbed)
            if self.correlations:
                each = jax.vmap(jax.vmap(functools.partial(self._correlations_nll, angles)))
                loss += self.nll_weight * each(estimate.mean, estimate.cov, batch.states)
        elif batch.hidden is not None:
            angles = observation_angles(filter.model).min(0)
            cov = estimate.observation_cov
            predicted = estimate.observations, None if cov is None else diagonal(cov)
            loss = self._errors(*predicted, batch.hidden, angles, batch.perturbed)
            loss -= self.nll_weight * likelihood
        else:
            loss = jnp.zeros(batch.observations.shape[:2]) - likelihood
        if batch.modes is not None:
            size = (batch.observations if batch.states is None else batch.states).shape[-1]
            loss += (
                self.label_weight * size * cross_entropy(estimate.mode_probs, batch.modes, 1e-20)
            )
        return loss

    def _errors(
        self,
        mean: Float[Array, "slot time n"],
        var: Float[Array, "slot time n"] | None,
        truth: Float[AnyArray, "slot time n"],
        angles: Bool[np.ndarray, "n"],
        perturbed: Bool[Array, "slot"],
    ) -> Float[Array, "slot time"]:
        def tempered(square: Array) -> Array:
            usual = pseudo_huber(square, self.tempering or NO_KNEE)
            return jnp.where(perturbed[:, None, None], rehearsal_cost(square), usual)

        chex.assert_equal_shape([mean, truth])
        known, unit = is_seen(truth), self.unit[None, None]
        square = (_known_error(mean, truth, angles) / unit) ** 2
        loss = tempered(square)
        if var is not None:
            variance = var / unit**2 + 1e-8
            nll = tempered(square / variance) + jnp.log(variance)
            loss += self.nll_weight * jnp.where(known, nll, 0)
        return loss.sum(-1)

    def _correlations_nll(
        self,
        angles: Bool[np.ndarray, "n"],
        mean: Float[Array, "n"],
        cov: Float[Array, "n n"],
        truth: Float[AnyArray, "n"],
    ) -> Float[Array, ""]:
        """Of the errors in their own deviations, which `_errors` trains and this leaves alone."""
        known, sd = is_seen(truth), jnp.sqrt(diagonal(cov) + 1e-8 * self.unit**2)
        z = jax.lax.stop_gradient(_known_error(mean, truth, angles) / sd)
        z /= jnp.sqrt(1 + (z**2).mean() / (self.tempering or NO_KNEE))
        shared = known[:, None] & known[None] & ~np.eye(len(z), dtype=bool)
        correlations = jnp.where(shared, _MOST_CORRELATED * cov / outer(sd), np.eye(len(z)))
        solved, _, log_det = solve(correlations, z[:, None])
        return (z * solved[:, 0]).sum() + log_det


def _known_error(
    mean: Float[Array, "*row n"], truth: Float[AnyArray, "*row n"], angles: Bool[np.ndarray, "n"]
) -> Float[Array, "*row n"]:
    """Zero where the truth is missing. Its NaN would otherwise reach the gradient."""
    known = is_seen(truth)
    return jnp.where(known, wrap(mean - jnp.where(known, truth, 0), angles), 0)


def pseudo_huber(square: ArrayType, knee: float) -> ArrayType:
    """A squared error up to `knee`, and growing as the error's size beyond.

    In real recordings one long fault of a sensor would otherwise decide the sum.
    """
    return 2 * square / (1 + (1 + square / knee) ** 0.5)  # type: ignore[return-value]


def rehearsal_cost(square: ArrayType) -> ArrayType:
    """The errors after a wrong start are large and unavoidable, so they count for still less."""
    return _PERTURBED_KNEE * square.__array_namespace__().log1p(square / _PERTURBED_KNEE)


def cross_entropy(probs: ArrayType, modes: AnyArray, floor: float) -> ArrayType:
    """Of each row's label. It is zero for a row that has none."""
    xp = probs.__array_namespace__()
    is_true = modes[..., None] == np.arange(probs.shape[-1])[None, None]
    return -xp.where(is_true, xp.log(probs + floor), 0).sum(-1)
