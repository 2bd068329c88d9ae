"""States and modes given the whole recording, for the Kalman and IMM family.

Going backward, the smoothed belief over the next step divided by its prediction is the likelihood
of all later rows. Every pair of present and next mode is updated with it, then the pairs are
collapsed. With one mode this is the Rauch-Tung-Striebel smoother.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jmf_jax.core.errors import InputError
from jmf_jax.core.factors import conditioned
from jmf_jax.core.linalg import cholesky, matmul, matvec, outer, sandwich, transpose
from jmf_jax.core.pytree import choose, replace
from jmf_jax.estimation.run import apply_pass
from jmf_jax.estimation.start import scan_recording
from jmf_jax.filters.capabilities import (
    HasSquareRoot,
    NeedsTrueMode,
    Smoothable,
    has_capability,
)
from jmf_jax.filters.gaussian import Belief, ForwardStep, collapse, mix, normalise
from jmf_jax.filters.protocol import Estimate, Filter
from jmf_jax.model.equations import is_seen, state_error
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model


def smooth(
    filter: Filter,
    ys: Float[ArrayLike, "*batch time obs"],
    x0: Float[ArrayLike, "*batch state"] | None = None,
    P0: Float[ArrayLike, "*batch state state"] | None = None,
    inputs: Float[ArrayLike, "*batch time input"] | None = None,
) -> Estimate:
    """Like `run`, but every estimate also uses the later observations.

    For one linear mode it is exact (Rauch, Tung and Striebel, AIAA Journal 3(8), 1965).

    Args:
        filter: A `KalmanFilter`, an `IMM`, or a fitted or neural IMM.
        ys: Observations, [time, obs] or [batch, time, obs]. NaN is missing.
        x0: As for `run`.
        P0: As for `run`.
        inputs: As for `run`.

    Returns:
        An `Estimate` whose fields begin with [time] or [batch, time].

    Raises:
        InputError: If the filter cannot smooth, or as `run` does.
    """
    return apply_pass(smooth_pass, smoothable(filter), ys, x0, P0, inputs)


def smoothable(filter: Filter) -> Smoothable:
    if not has_capability(filter, Smoothable) or has_capability(filter, NeedsTrueMode):
        raise InputError(
            "This filter cannot smooth. Those that can are KalmanFilter, IMM (imm), fitted-imm "
            "and neural-imm."
        )
    return filter


def smooth_pass(
    filter: Smoothable, x0: Array | None, P0: Array | None, ys: Array, us: Array | None
) -> Estimate:
    def forward(state: PyTree, y: Array, u: Inputs) -> tuple[PyTree, tuple[Estimate, ForwardStep]]:
        state, estimate, trace = filter.forward(state, y, u)
        return state, (estimate, trace)

    if has_capability(filter, HasSquareRoot) and len(filter.model.modes) == 1:
        filter = replace(filter, square_root=True)  # It stays exact over gaps of any length.
    filtered, traces = scan_recording(filter, forward, x0, P0, ys, us, look_ahead=True)

    def backward(
        later: Belief, step: tuple[ForwardStep, ForwardStep, Array]
    ) -> tuple[Belief, Belief]:
        now, next, informed = step
        back = _rts_step if now.belief.factors is not None and len(later.means) == 1 else _step_back
        # After the last observation there is nothing to pass back, and coasting may overflow.
        belief = choose(
            informed, back(filter.model, now, next, later), now.belief._replace(factors=None)
        )
        return belief, belief

    last = jax.tree.map(lambda a: a[-1], traces.belief._replace(factors=None))
    informed = jnp.cumsum(is_seen(ys).any(-1)[::-1])[::-1] > 0
    steps = (
        jax.tree.map(lambda a: a[:-1], traces),
        *jax.tree.map(lambda a: a[1:], (traces, informed)),
    )
    _, earlier = jax.lax.scan(backward, last, steps, reverse=True)
    smoothed = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), earlier, last)
    probs = jnp.exp(smoothed.log_probs)
    mean, cov = jax.vmap(collapse, (None, 0, 0, 0))(
        filter.model, probs, smoothed.means, smoothed.covs
    )
    if traces.log_inflation is not None:
        cov *= outer(jnp.exp(traces.log_inflation))
    shown = None if filtered.mode_probs is None else probs
    return filtered._replace(mean=mean, cov=cov, mode_probs=shown)


def _rts_step(model: Model, now: ForwardStep, next: ForwardStep, later: Belief) -> Belief:
    """The square-root variant, for one mode. A sum of covariances stays positive over any gap."""
    factor, eye = jax.tree.map(lambda a: a[0], now.belief.factors), jnp.eye(len(model.states))
    given_next, gain, _, _ = conditioned(factor, next.prediction.F[0], next.prediction.Q[0], eye)
    means = now.belief.means + matvec(
        gain[None], state_error(model, later.means, next.prediction.means)
    )
    return Belief(means, given_next.cov[None] + sandwich(gain[None], later.covs), later.log_probs)


def _step_back(model: Model, now: ForwardStep, next: ForwardStep, later: Belief) -> Belief:
    filtered = now.belief._replace(factors=None)
    mixed = mix(model, filtered, next.prediction.log_transition)
    offsets = state_error(model, filtered.means[None], mixed.means[:, None])
    surprise = state_error(model, later.means, next.prediction.means)
    means, covs, log_fits = jax.vmap(_through_next_mode, (None, 0, 0, 0, 0, 0, 0), 1)(
        filtered, offsets, mixed.covs, next.prediction.F, next.prediction.Q, surprise, later.covs
    )
    given_next, _ = normalise(
        filtered.log_probs[:, None] + next.prediction.log_transition + log_fits
    )
    log_weights, log_probs = normalise((given_next + later.log_probs[None]).T)
    means, covs = jax.vmap(collapse, (None, 0, 0, 0))(model, jnp.exp(log_weights.T), means, covs)
    return Belief(means, (covs + transpose(covs)) / 2, normalise(log_probs)[0])


def _through_next_mode(
    filtered: Belief,
    offsets: Float[Array, "mode state"],
    mixed_cov: Float[Array, "state state"],
    F: Float[Array, "state state"],
    Q: Float[Array, "state state"],
    surprise: Float[Array, "state"],
    later_cov: Float[Array, "state state"],
) -> tuple[Float[Array, "mode state"], Float[Array, "mode state state"], Float[Array, "mode"]]:
    """Each present mode's posterior and log evidence, given one next mode.

    `offsets` are the present modes' means less their mixture, and `surprise` is the smoothed next
    state less its prediction.
    """
    eye = jnp.eye(len(F))
    # In these coordinates the prediction is N(0, I).
    whiten = jax.scipy.linalg.solve_triangular(
        cholesky(sandwich(F, mixed_cov) + Q), eye, lower=True
    )
    G, noise, C = matmul(whiten, F), sandwich(whiten, Q), sandwich(whiten, later_cov)
    # Collapsing a mixture can leave C wider than the prediction, which no Gaussian likelihood
    # explains. That excess is removed here and added to the result as noise.
    widths, axes = jnp.linalg.eigh(jax.lax.stop_gradient(C))
    excess = matmul(axes * (widths - jnp.clip(widths, 1e-6, 1))[None], axes.T)
    C, target = C - excess, matvec(whiten, surprise)

    def pair(mean: Array, cov: Array, offset: Array) -> tuple[Array, Array, Array]:
        a, A = matvec(G, offset), sandwich(G, cov) + noise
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

    return jax.vmap(pair)(filtered.means, filtered.covs, offsets)
