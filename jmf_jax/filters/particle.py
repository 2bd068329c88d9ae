"""The bootstrap particle filter over state and mode."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jmf_jax._utils import limits
from jmf_jax._utils.arrays import unwrap_together, wrap
from jmf_jax._utils.errors import InputError
from jmf_jax._utils.linalg import cholesky, matmul, matvec, solve, transpose
from jmf_jax._utils.precision import follows_precision
from jmf_jax._utils.pytree import checked_pytree, static
from jmf_jax.filters.gaussian import log_density, normalise, without_missing
from jmf_jax.filters.outliers import student_log_density
from jmf_jax.filters.protocol import Estimate, Filter, checked_row, checked_start
from jmf_jax.model import equations
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, state_angles, within_bounds
from jmf_jax.model.noise import (
    observation_cov,
    process_cov,
    transition_matrix,
    with_bias,
    with_drift,
)
from jmf_jax.model.statistics import Statistics, sized

DRAWN = jnp.float32  # So that a seed gives the same draws at either precision.


class Cloud(NamedTuple):
    states: Float[Array, "particle state"]
    modes: Int[Array, "particle"]
    key: PRNGKeyArray


@checked_pytree
class ParticleFilter(Filter):
    """The bootstrap filter over state and mode, with systematic resampling at every step.

    See Gordon, Salmond and Smith, IEE Proceedings F 140(2), 1993.

    Attributes:
        model: The modes.
        statistics: Their Q and R, and Π.
        particles: How many.
        seed: Fixes its random draws.

    Raises:
        InputError: If the sizes of the two do not agree.
    """

    model: Model
    statistics: Statistics
    particles: int = static(default=200)
    seed: int = static(default=0)

    def __post_init__(self) -> None:
        vars(self)["statistics"] = sized(self.model, self.statistics)
        if not isinstance(self.particles, int) or self.particles < 1:
            raise InputError(f"particles must be a positive whole number, not {self.particles!r}.")
        modes, states, _ = self.model.shape
        size = self.particles * modes * states
        limits.check("particles x modes x states", size, limits.WEIGHTS, "Use fewer particles.")

    @follows_precision
    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> Cloud:
        x0, P0 = checked_start(self.model, x0, P0)
        key, draw = jax.random.split(jax.random.key(self.seed))
        noise = jax.random.normal(draw, (self.particles, len(x0)), DRAWN)
        states = x0[None] + matmul(noise, transpose(cholesky(P0)))
        modes, initial = jnp.zeros(self.particles, jnp.int32), self.statistics.initial
        if initial is not None:
            modes = draw_modes(jax.random.fold_in(draw, 1), jnp.tile(initial, (self.particles, 1)))
        return Cloud(states, modes, key)

    @follows_precision
    def step(
        self, state: Cloud, y: ArrayLike, u: ArrayLike | None = None
    ) -> tuple[Cloud, Estimate]:
        y, u = checked_row(self.model, y, u)
        key, switch_key, move_key, resample_key = jax.random.split(state.key, 4)
        modes = draw_modes(switch_key, jax.vmap(self._switches, (0, 0, None))(*state[:2], u))
        noise = jax.random.normal(move_key, state.states.shape, DRAWN)
        states, log_likelihoods = jax.vmap(self._propose, (0, 0, 0, None, None))(
            state.states, modes, noise, y, u
        )
        log_weights, log_total = normalise(log_likelihoods)
        weights = jnp.exp(log_weights)[:, None]

        states = unwrap_together(weights[:, 0], states, state_angles(self.model))
        mean = (weights * states).sum(0)
        cov = matmul(transpose(weights * (states - mean[None])), states - mean[None])
        mode_probs = (weights * jax.nn.one_hot(modes, len(self.model.modes))).sum(0)
        mean = wrap(mean, state_angles(self.model))
        estimate = Estimate(mean, cov, mode_probs, log_total - jnp.log(self.particles))

        kept = systematic_resample(resample_key, weights[:, 0], self.particles)
        return Cloud(states[kept], modes[kept], key), estimate

    def _switches(self, x: Array, mode: Array, u: Inputs) -> Float[Array, "mode"]:
        xs = equations.for_each_mode(self.model, x)
        return transition_matrix(self.model, self.statistics, xs, u)[mode]

    def _propose(
        self, x: Array, mode: Array, noise: Array, y: Array, u: Inputs
    ) -> tuple[Float[Array, "state"], Float[Array, ""]]:
        model, statistics, seen = self.model, self.statistics, equations.is_seen(y)
        xs = equations.for_each_mode(model, x)
        spread = cholesky(process_cov(model, statistics, xs, u))[mode]
        x = with_drift(model, statistics, equations.move(model, xs, u), u)[mode]
        x = within_bounds(model, x + matvec(spread, noise))
        xs = equations.for_each_mode(model, x)
        expected = with_bias(statistics, equations.observe(model, xs, u), xs)
        innovation = equations.innovations(model, y, expected)[mode]
        # Inverted for every mode, not for this particle's, so that all particles share the work.
        _, inverses, log_dets = jax.vmap(
            lambda R: solve(without_missing(R, R, seen)[1], jnp.eye(len(y)))
        )(observation_cov(model, statistics, xs, u))
        nis = (innovation * matvec(inverses[mode], innovation)).sum()
        if statistics.tail is None:
            return x, log_density(nis, log_dets[mode], seen)
        return x, student_log_density(statistics.tail, nis, log_dets[mode], seen)


def draw_modes(key: PRNGKeyArray, probs: Float[Array, "*batch mode"]) -> Int[Array, "*batch"]:
    return mode_at(jax.random.uniform(key, probs.shape[:-1], DRAWN), probs)


def mode_at(
    draw: Float[Array, "*batch"], probs: Float[Array, "*batch mode"]
) -> Int[Array, "*batch"]:
    """The mode that a uniform draw falls on."""
    cumulative = jnp.cumsum(probs, axis=-1)
    return (draw[..., None] * cumulative[..., -1:] >= cumulative[..., :-1]).sum(-1, dtype=jnp.int32)


def systematic_resample(
    key: PRNGKeyArray, weights: Float[Array, "n"], count: int
) -> Int[Array, "count"]:
    cumulative = jnp.cumsum(weights)
    points = (jax.random.uniform(key, (), DRAWN) + jnp.arange(count, dtype=float)) / count
    chosen = jnp.searchsorted(cumulative, points * cumulative[-1], side="right")
    return jnp.minimum(chosen, len(weights) - 1)
