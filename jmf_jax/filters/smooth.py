"""States and modes given the whole recording, for the Kalman and IMM family.

Going backward, the smoothed belief over the next step divided by its prediction is the likelihood
of all later rows. Every pair of present and next mode is updated with it, then the pairs are
collapsed. With one mode this is the Rauch-Tung-Striebel smoother.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jmf_jax.equations import is_seen, linearise_f
from jmf_jax.errors import InputError
from jmf_jax.filters.gaussian import Belief, Trace, collapse, mix, normalise
from jmf_jax.filters.imm import IMM
from jmf_jax.filters.kalman import KalmanFilter
from jmf_jax.filters.protocol import Estimate, Filter
from jmf_jax.filters.run import drive
from jmf_jax.filters.start import choose, first_fix
from jmf_jax.linalg import cholesky, matmul, matvec, outer, sandwich, transpose
from jmf_jax.mode import Inputs
from jmf_jax.model import Model


def smooth(
    filter: Filter,
    ys: Float[ArrayLike, "*batch time obs"],
    x0: Float[ArrayLike, "*batch state"] | None = None,
    P0: Float[ArrayLike, "*batch state state"] | None = None,
    inputs: Float[ArrayLike, "*batch time input"] | None = None,
) -> Estimate:
    """Like `run`, but every estimate also uses the later observations."""
    estimate = drive(smooth_pass, smoothable(filter), ys, x0, P0, inputs)
    return estimate._replace(mode_probs=None) if isinstance(filter, KalmanFilter) else estimate


def smoothable(filter: Filter) -> Filter:
    if isinstance(filter, KalmanFilter):
        return IMM(filter.model, filter.statistics)
    if not hasattr(filter, "_traced_step"):
        raise InputError(
            "This filter cannot smooth. Those that can are KalmanFilter, IMM (imm), fitted-imm "
            "and neural-imm."
        )
    return filter


def smooth_pass(filter: Any, x0: Any, P0: Any, ys: Array, us: Array | None) -> Estimate:
    row: Any = 0
    if x0 is None:
        row, x0 = first_fix(filter.model, filter.start, ys, us)
        P0 = filter.start.cov if P0 is None else P0
    fresh = filter.init(x0, P0)

    def forward(state: Any, step: tuple[Array, Array, Inputs]) -> tuple[Any, Any]:
        index, y, u = step
        state, estimate, trace = filter._traced_step(choose(index == row, fresh, state), y, u)
        return state, (trace, estimate.log_likelihood)

    _, (traces, log_likelihood) = jax.lax.scan(forward, fresh, (jnp.arange(len(ys)), ys, us))

    def backward(later: Belief, step: tuple[Belief, Trace, Inputs, Array]) -> tuple[Belief, Belief]:
        filtered, next, u, informed = step
        # After the last observation there is nothing to pass back, and coasting may overflow.
        belief = choose(informed, _step_back(filter.model, filtered, next, u, later), filtered)
        return belief, belief

    last = jax.tree.map(lambda a: a[-1], traces.belief)
    informed = jnp.cumsum(is_seen(ys).any(-1)[::-1])[::-1] > 0
    steps = (
        jax.tree.map(lambda a: a[:-1], traces.belief),
        *jax.tree.map(lambda a: a[1:], (traces, us, informed)),
    )
    _, earlier = jax.lax.scan(backward, last, steps, reverse=True)
    smoothed = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), earlier, last)
    probs = jnp.exp(smoothed.log_probs)
    mean, cov = jax.vmap(collapse)(probs, smoothed.means, smoothed.covs)
    if traces.log_width is not None:
        cov *= outer(jnp.exp(traces.log_width))
    return Estimate(mean, cov, probs, log_likelihood)


def _step_back(model: Model, filtered: Belief, next: Trace, u: Inputs, later: Belief) -> Belief:
    mixed = mix(filtered, next.log_transition)
    predicted, F = linearise_f(model, mixed.means, u)
    means, covs, log_fits = jax.vmap(_through_next_mode, (None, 0, 0, 0, 0, 0, 0, 0), 1)(
        filtered, mixed.means, mixed.covs, predicted, F, next.Q, later.means, later.covs
    )
    given_next, _ = normalise(filtered.log_probs[:, None] + next.log_transition + log_fits)
    log_weights, log_probs = normalise((given_next + later.log_probs[None]).T)
    means, covs = jax.vmap(collapse)(jnp.exp(log_weights.T), means, covs)
    return Belief(means, (covs + transpose(covs)) / 2, normalise(log_probs)[0])


def _through_next_mode(
    filtered: Belief,
    mixed_mean: Float[Array, "state"],
    mixed_cov: Float[Array, "state state"],
    predicted: Float[Array, "state"],
    F: Float[Array, "state state"],
    Q: Float[Array, "state state"],
    later_mean: Float[Array, "state"],
    later_cov: Float[Array, "state state"],
) -> tuple[Float[Array, "mode state"], Float[Array, "mode state state"], Float[Array, "mode"]]:
    """Each present mode's posterior and log evidence, given one next mode."""
    eye = jnp.eye(len(F))
    # In these coordinates the prediction is N(0, I).
    whiten = jax.scipy.linalg.solve_triangular(
        cholesky(sandwich(F, mixed_cov) + Q), eye, lower=True
    )
    G, noise, C = matmul(whiten, F), sandwich(whiten, Q), sandwich(whiten, later_cov)
    # Collapsing can leave C wider than the prediction, which no likelihood does. That excess is
    # set aside and passed back as noise.
    widths, axes = jnp.linalg.eigh(jax.lax.stop_gradient(C))
    excess = matmul(axes * (widths - jnp.clip(widths, 1e-6, 1))[None], axes.T)
    C, target = C - excess, matvec(whiten, later_mean - predicted)

    def pair(mean: Array, cov: Array) -> tuple[Array, Array, Array]:
        a, A = matvec(G, mean - mixed_mean), sandwich(G, cov) + noise
        # The likelihood has precision C⁻¹ - I. Multiplying through by C avoids that inverse.
        system = C + matmul(eye - C, A)
        right = jnp.concatenate([(target - matvec(eye - C, a))[:, None], eye - C], axis=1)
        solved = jnp.linalg.solve(system, right)
        pull, shrink, cross = solved[:, 0], solved[:, 1:], matmul(cov, G.T)
        z = a + matvec(A, pull)
        # At z, C⁻¹ (z - target) = z - pull.
        quadratic = (pull * (z - a)).sum() + ((z - target) * (z - pull)).sum() - (z * z).sum()
        log_fit = -0.5 * (jnp.linalg.slogdet(system)[1] + quadratic)
        return mean + matvec(cross, pull), cov + sandwich(cross, excess - shrink), log_fit

    return jax.vmap(pair)(filtered.means, filtered.covs)
