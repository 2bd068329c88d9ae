"""A localised, deterministic ensemble Kalman filter for each mode, mixed as in the IMM.

The update is that of Sakov and Oke, Tellus A 60(2), 2008.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jmf_jax._utils.arrays import as_floats, wrap
from jmf_jax._utils.errors import InputError
from jmf_jax._utils.linalg import cholesky, matmul, total
from jmf_jax._utils.precision import follows_precision
from jmf_jax._utils.pytree import checked_pytree, is_traced, static
from jmf_jax.filters.gaussian import log_density, normalise, safe_log, without_missing
from jmf_jax.filters.particle import DRAWN
from jmf_jax.filters.protocol import DiagonalEstimate, checked_diagonal_start, checked_row
from jmf_jax.model import equations, noise
from jmf_jax.model.equations import for_each_mode
from jmf_jax.model.model import Model, observation_angles, state_angles, within_bounds
from jmf_jax.model.statistics import Statistics, sized


class EnsembleState(NamedTuple):
    members: Float[Array, "member mode state"]
    log_probs: Float[Array, "mode"]
    key: PRNGKeyArray
    tapers: tuple[Float[Array, "obs state"], Float[Array, "obs obs"]]


@checked_pytree
class EnsembleFilter:
    """For a large state whose statistics are known. Its estimates have `var`, and no `cov`.

    Args:
        model: The modes.
        statistics: Their Q and R, and Π. Q must be diagonal.
        members: In each mode's ensemble.
        radius: In cells of the model's grid. A reading's effect fades to a fifth there, and to
            nothing at twice that. None lets every reading reach every state.
        inflation: Widens the ensemble at every step, to make up for its small size.
        seed: Fixes the draws.

    Raises:
        InputError: If a number is out of range, or the model or Q does not suit it.
    """

    model: Model
    statistics: Statistics
    members: int = static()
    radius: Float[Array, ""] | None
    inflation: Float[Array, ""]
    seed: int = static()

    def __init__(
        self,
        model: Model,
        statistics: Statistics,
        members: int = 20,
        radius: ArrayLike | None = None,
        inflation: ArrayLike = 1.0,
        seed: int = 0,
    ) -> None:
        statistics = sized(model, statistics)
        if not isinstance(members, int | np.integer) or members < 2:
            raise InputError(f"members must be a whole number of at least 2, not {members!r}.")
        given = {"radius": radius, "inflation": inflation}
        numbers = {n: None if v is None else as_floats(n, v) for n, v in given.items()}
        for name, value in numbers.items():
            if value is not None and not is_traced(value) and not (value.ndim == 0 and value > 0):
                raise InputError(f"{name} must be a positive number, not {value}.")
        Q = statistics.Q
        if (
            state_angles(model).any()
            or callable(Q)
            or (
                not is_traced(Q) and np.count_nonzero(Q) > np.count_nonzero(np.einsum("mii->mi", Q))
            )
        ):
            raise InputError("EnsembleFilter needs a diagonal Q, and no angles as states. Use IMM.")
        if radius is not None and model.grid is None:
            raise InputError("A radius is measured on the model's grid. Give the Model a grid=.")
        if radius is not None and not is_traced(model):
            with jax.ensure_compile_time_eval():
                equations.check_local(model, "A radius")
        vars(self).update(
            numbers, model=model, statistics=statistics, members=int(members), seed=int(seed)
        )

    @follows_precision
    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> EnsembleState:
        """See `Filter.init`. Only the diagonal of P0 counts."""
        model, (x0, variances) = self.model, checked_diagonal_start(self.model, x0, P0)
        key, draw = jax.random.split(jax.random.key(self.seed))
        members = x0[None, None] + self._drawn(draw, for_each_mode(model, variances))
        initial = self.statistics.initial
        initial = np.eye(len(model.modes))[0] if initial is None else initial
        return EnsembleState(members, safe_log(jnp.asarray(initial, float)), key, self._tapers())

    @follows_precision
    def step(
        self, state: EnsembleState, y: ArrayLike, u: ArrayLike | None = None
    ) -> tuple[EnsembleState, DiagonalEstimate]:
        """See `Filter.step`."""
        model, statistics, (y, u) = self.model, self.statistics, checked_row(self.model, y, u)
        (key, pick, draw), means = jax.random.split(state.key, 3), state.members.mean(0)

        # 1) Each mode draws its members from all the modes, and takes their mixed mean.
        transition = noise.transition_matrix(model, statistics, means, u)
        log_weights, log_prior = normalise(state.log_probs[:, None] + safe_log(transition))
        chances = jax.random.gumbel(pick, (self.members, *log_weights.shape), DRAWN)
        sources = (log_weights[None] + chances).argmax(1)
        members = jnp.take_along_axis(state.members, sources[..., None], 1)
        members += (matmul(jnp.exp(log_weights.T), means) - members.mean(0))[None]

        # 2) Every member predicts.
        members = jax.vmap(lambda xs: equations.move(model, xs, u))(members)
        means, Q = members.mean(0), statistics.Q.diagonal(axis1=1, axis2=2)
        anomalies = self.inflation * (members - means[None])
        anomalies += self._drawn(draw, equations.step_ratio(model, u) * Q)

        # 3) The mean takes the whole gain, and the anomalies half of it.
        expected = equations.observe(model, means, u)
        each = jax.vmap(lambda xs: equations.observe(model, xs, u))(means[None] + anomalies)
        seen, R = equations.is_seen(y), noise.observation_cov(model, statistics, means, u)
        apart = jax.vmap(lambda own: wrap(own - expected, observation_angles(model)))(each)
        innovation = equations.innovations(model, y, expected + apart.mean(0))
        apart = (apart - apart.mean(0, keepdims=True)) * seen[None, None]

        def update(A: Array, Y: Array, e: Array, R: Array) -> tuple[Array, Array]:
            cross, S = (
                taper * matmul(Y.T, of) / (len(A) - 1) for taper, of in zip(state.tapers, (A, Y))
            )
            factor = cholesky(S + without_missing(R, R, seen)[1])
            solved = jax.scipy.linalg.cho_solve((factor, True), (e[None] - Y / 2).T)
            fit = log_density(
                (e * solved.mean(1)).sum(), 2 * jnp.log(factor.diagonal()).sum(), seen
            )
            return A + matmul(solved.T, cross), fit

        changes, fits = jax.vmap(update, (1, 1, 0, 0), (1, 0))(anomalies, apart, innovation, R)
        members = within_bounds(model, means[None] + changes)

        # 4) Weigh the modes, and fuse them.
        log_probs, log_likelihood = normalise(log_prior + fits)
        probs, means = jnp.exp(log_probs), members.mean(0)
        mean = total(probs[:, None] * means, 0)
        var = total(probs[:, None] * (members.var(0, ddof=1) + (means - mean[None]) ** 2), 0)
        state = EnsembleState(members, log_probs, key, state.tapers)
        return state, DiagonalEstimate(mean, None, probs, log_likelihood, var)

    def _drawn(
        self, key: PRNGKeyArray, variances: Float[Array, "mode state"]
    ) -> Float[Array, "member mode state"]:
        draws = jax.random.normal(key, (self.members, *variances.shape), DRAWN)
        # The root has no slope at zero.
        deviation = jnp.sqrt(variances + jnp.finfo(variances.dtype).tiny)
        return (draws - draws.mean(0, keepdims=True)) * deviation[None]

    def _tapers(self) -> tuple[Float[Array, "obs state"], Float[Array, "obs obs"]]:
        model, states = self.model, jnp.arange(len(self.model.states))
        if self.radius is None or model.grid is None:
            return jnp.ones((1, 1)), jnp.ones((1, 1))
        xs = for_each_mode(model, jnp.linspace(1, 2, len(states)))
        u = jnp.ones(len(model.inputs)) if model.inputs else None
        read = equations.read_by_sensors(model, xs, u, states)[1][0].round().astype(int)
        return (
            _gaspari_cohn(model.grid.distance(read[:, None], states[None]) / self.radius),
            _gaspari_cohn(model.grid.distance(read[:, None], read[None]) / self.radius),
        )


def _gaspari_cohn(r: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Their fifth-order taper (QJRMS 125, 1999), which keeps a covariance positive."""
    near = jnp.polyval(jnp.array([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1]), r)
    far = jnp.polyval(jnp.array([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4]), r) - 2 / (
        3 * jnp.maximum(r, 1)
    )
    return jnp.where(r < 1, near, jnp.where(r < 2, far, 0))
