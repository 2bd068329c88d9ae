"""The state that one observation points to, for a filter to start from."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmf_jax._utils.linalg import matmul, solve, transpose
from jmf_jax.filters.gaussian import without_missing
from jmf_jax.filters.start import Start
from jmf_jax.model import equations
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, observes_linearly, within_bounds

_ITERATIONS = 12  # Levenberg-Marquardt settles in under ten on ranges and bearings.
_GUESSES = 8  # Enough to fall on both sides of a mirror image.


def locate(
    model: Model,
    start: Start,
    y: Float[Array, "obs"],
    u: Inputs,
    in_turn: bool = False,
    iterations: int = _ITERATIONS,
) -> Float[Array, "state"]:
    """The state that best explains `y`, in any mode. Unobserved states stay at their mean.

    Trying the guesses `in_turn` makes for less C code.
    """
    seen, noise = equations.is_seen(y), start.noise[None]

    def cost(xs: Array) -> Float[Array, "mode"]:
        innovation = equations.innovations(model, y, equations.observe(model, xs, u))
        return jnp.nan_to_num(jnp.square(innovation / noise).sum(-1), nan=jnp.inf)

    def move(H: Array, innovation: Array, damping: Array) -> Float[Array, "state"]:
        scaled = H * start.spread[None] / start.noise[:, None]
        scaled, R = without_missing(scaled, damping * jnp.eye(len(y)), seen)
        S = matmul(scaled, transpose(scaled)) + R
        weights = solve(S, (innovation / start.noise)[:, None]).x
        return matmul(transpose(scaled), weights)[:, 0] * start.spread

    def improve(_: int, search: tuple[Array, Array]) -> tuple[Array, Array]:
        """Levenberg-Marquardt: a move that fits worse is dropped, and the next one is shorter."""
        xs, damping = search
        expected, H = equations.linearise_h(model, xs, u)
        moved = xs + jax.vmap(move)(H, equations.innovations(model, y, expected), damping)
        moved = within_bounds(model, moved)
        better = cost(moved) < cost(xs)
        damping = jnp.where(better, jnp.maximum(damping / 10, 0.01), damping * 30)
        return jnp.where(better[:, None], moved, xs), damping

    def descend(guess: Array) -> tuple[Array, Array]:
        search = equations.for_each_mode(model, guess), jnp.ones(len(model.modes))
        xs, _ = jax.lax.fori_loop(0, iterations, improve, search)
        distance = jnp.square((xs - start.mean[None]) / start.spread[None]).sum(-1)
        return xs, cost(xs) + jnp.log1p(distance)

    # A nonlinear h can have false minima, so it is tried from several places.
    offsets = np.random.default_rng(0).normal(size=(_GUESSES, len(start.mean)))
    offsets[0] = 0
    offsets = offsets[: 1 if observes_linearly(model) else _GUESSES]
    reach = start.spread * start.observed
    guesses = within_bounds(model, jnp.asarray(start.mean[None] + offsets * reach[None], y.dtype))
    xs, costs = jax.lax.map(descend, guesses) if in_turn else jax.vmap(descend)(guesses)
    return xs.reshape(-1, xs.shape[-1])[jnp.argmin(costs)]
