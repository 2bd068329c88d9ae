"""States and modes given the whole recording, for the Kalman and IMM family.

Going backward, the smoothed belief over the next step divided by its prediction is the likelihood
of all later rows. Every pair of present and next mode is updated with it, then the pairs are
collapsed. With one mode this is the Rauch-Tung-Striebel smoother.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jmf_jax._utils.errors import InputError
from jmf_jax._utils.factors import conditioned
from jmf_jax._utils.linalg import (
    cholesky,
    largest,
    matmul,
    matvec,
    outer,
    sandwich,
    solve,
    total,
    transpose,
)
from jmf_jax._utils.pytree import choose, replace
from jmf_jax.filters.capabilities import (
    HasSquareRoot,
    NeedsTrueMode,
    SharesCovariance,
    Smoothable,
    has_capability,
)
from jmf_jax.filters.gaussian import Belief, ForwardStep, Prediction, collapse, mix, normalise
from jmf_jax.filters.protocol import Estimate, Filter
from jmf_jax.inference.run import apply_pass
from jmf_jax.inference.start import scan_recording
from jmf_jax.model.equations import is_seen, state_error
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, with_hidden_states, within_bounds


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
        filter: A `KalmanFilter`, an `IMM`, a fitted or neural IMM, or JMFNet.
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
            "This filter cannot smooth. Those that can are KalmanFilter, IMM (imm), fitted-imm, "
            "neural-imm and the default jmfnet."
        )
    return filter.smoother()


def smooth_pass(
    filter: Smoothable, x0: Array | None, P0: Array | None, ys: Array, us: Array | None
) -> Estimate:
    return smoothed_with_chain(filter, x0, P0, ys, us)[0]


def smoothed_with_chain(
    filter: Smoothable, x0: Array | None, P0: Array | None, ys: Array, us: Array | None
) -> tuple[Estimate, Float[Array, "time mode mode"]]:
    """Also the probability of each row's mode, given the next row's mode and all the data."""

    def forward(state: PyTree, y: Array, u: Inputs) -> tuple[PyTree, tuple[Estimate, ForwardStep]]:
        state, estimate, trace = filter.forward(state, y, u)
        return state, (estimate, trace)

    if (
        has_capability(filter, HasSquareRoot)
        and len(filter.model.modes) == 1
        and filter.model.states
    ):
        filter = replace(filter, square_root=True)  # It stays exact over gaps of any length.
    filtered, traces = scan_recording(filter, forward, x0, P0, ys, us, look_ahead=True)

    if not filter.model.states:
        probs, chain = _modes_backward(traces.belief.log_probs, traces.prediction.log_transition)
        return filtered._replace(mode_probs=None if filtered.mode_probs is None else probs), chain

    gap_free = has_capability(filter, SharesCovariance) and filter.gap_free
    informed = True if gap_free else jnp.cumsum(is_seen(ys).any(-1)[::-1])[::-1] > 0
    carried, size = with_hidden_states(filter.model, traces.belief.means), len(filter.model.states)
    smoothed, chain = backward_pass(carried, traces, informed)
    probs = jnp.exp(smoothed.log_probs)
    mean, cov = jax.vmap(collapse, (None, 0, 0, 0))(carried, probs, smoothed.means, smoothed.covs)
    mean, cov = mean[:, :size], cov[:, :size, :size]
    if traces.log_inflation is not None:
        cov *= outer(jnp.exp(traces.log_inflation))
    shown = None if filtered.mode_probs is None else probs
    return filtered._replace(
        mean=within_bounds(filter.model, mean), cov=cov, mode_probs=shown
    ), jnp.exp(chain)


def _modes_backward(
    filtered: Float[Array, "time mode"], log_transitions: Float[Array, "time mode mode"]
) -> tuple[Float[Array, "time mode"], Float[Array, "time mode mode"]]:
    """With no state: the smoothed probabilities, and p(mode | next mode)."""
    joint = filtered[:, :, None] + jnp.roll(log_transitions, -1, 0)
    odds = jnp.exp(joint - largest(joint, 1)[:, None])
    chain, last = odds / total(odds, 1)[:, None], jnp.exp(filtered[-1])

    def backward(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        probs = jnp.where(row[1], matvec(row[0], later), later)
        probs /= total(probs, 0)
        return probs, probs

    has_next = jnp.arange(len(chain)) < len(chain) - 1
    return jax.lax.scan(backward, last, (chain, has_next), reverse=True)[1], chain


def backward_pass(
    model: Model, steps: ForwardStep, informed: Bool[Array, "time"] | bool = True
) -> tuple[Belief, Float[Array, "time mode mode"]]:
    """The smoothed beliefs, and log p(mode | next mode).

    `informed` marks the rows up to the last observation.
    """
    one_mode = _rts_step if steps.belief.factors is None else _square_root_step
    # Each row's belief meets the next row's prediction. The last row's is never used.
    following = jax.tree.map(lambda a: jnp.roll(a, -1, 0), steps.prediction._replace(factors=None))
    rows = np.arange(len(steps.belief.means))
    # After the last observation there is nothing to pass back, and coasting may overflow.
    passes_back = (rows < rows[-1]) & (informed if informed is True else jnp.roll(informed, -1))

    def backward(
        later: Belief, row: tuple[Belief, Prediction, Array]
    ) -> tuple[Belief, tuple[Belief, Array]]:
        now, next, passes = row
        by_chain = normalise(now.log_probs[:, None] + next.log_transition)[0]
        if len(model.modes) == 1:
            found = one_mode(model, now, next, later), by_chain
        else:
            found = _step_back(model, now, next, later)
        found = choose(passes, found, (now._replace(factors=None), by_chain))
        return found[0], found

    last = jax.tree.map(lambda a: a[-1], steps.belief._replace(factors=None))
    return jax.lax.scan(backward, last, (steps.belief, following, passes_back), reverse=True)[1]


def _rts_step(model: Model, now: Belief, next: Prediction, later: Belief) -> Belief:
    """The variant for one mode, with the covariance as a sum of positive terms."""
    cross, Q = matmul(next.F[0], now.covs[0]), next.Q[0]
    gain = transpose(solve(next.covs[0] + Q, cross).x)[None]
    means = now.means + matvec(gain, state_error(model, later.means, next.means))
    kept = jnp.eye(len(Q))[None] - matmul(gain, next.F)
    return Belief(
        means, sandwich(kept, now.covs) + sandwich(gain, next.Q + later.covs), later.log_probs
    )


def _square_root_step(model: Model, now: Belief, next: Prediction, later: Belief) -> Belief:
    """The same from factors, which stays exact in float32 over any gap."""
    factor = jax.tree.map(lambda a: a[0], now.factors)
    given_next, gain, _, _ = conditioned(factor, next.F[0], next.Q[0])
    means = now.means + matvec(gain[None], state_error(model, later.means, next.means))
    return Belief(means, given_next.cov[None] + sandwich(gain[None], later.covs), later.log_probs)


def _step_back(model: Model, now: Belief, next: Prediction, later: Belief) -> tuple[Belief, Array]:
    filtered = now._replace(factors=None)
    mixed = mix(model, filtered, next.log_transition)
    offsets = state_error(model, filtered.means[None], mixed.means[:, None])
    surprise = state_error(model, later.means, next.means)
    means, covs, log_fits = jax.vmap(_through_next_mode, (None, 0, 0, 0, 0, 0, 0), 1)(
        filtered, offsets, mixed.covs, next.F, next.Q, surprise, later.covs
    )
    given_next, _ = normalise(filtered.log_probs[:, None] + next.log_transition + log_fits)
    log_weights, log_probs = normalise((given_next + later.log_probs[None]).T)
    means, covs = jax.vmap(collapse, (None, 0, 0, 0))(model, jnp.exp(log_weights.T), means, covs)
    return Belief(means, (covs + transpose(covs)) / 2, normalise(log_probs)[0]), given_next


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
