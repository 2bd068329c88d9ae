"""Start a filter, from x0 or from the first observations, and scan it over a recording."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jmf_jax.core.linalg import matmul, solve, transpose
from jmf_jax.core.pytree import AnyArray, T, choose, is_traced, replace
from jmf_jax.filters.capabilities import HasSquareRoot, LearnedFilter, Smoothable, has_capability
from jmf_jax.filters.gaussian import without_missing
from jmf_jax.filters.protocol import Filter
from jmf_jax.filters.start import Start
from jmf_jax.model import equations
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, observes_linearly

_ITERATIONS = 12  # Levenberg-Marquardt settles in under ten on ranges and bearings.
_GUESSES = 8  # Enough to fall on both sides of a mirror image.


def is_enough(start: Start, seen: Bool[Array, "*batch obs"]) -> Bool[Array, "*batch"]:
    """Whether these components fix every state that all of them together would."""
    depends_on = (start.depends_on > 0).reshape((1,) * (seen.ndim - 1) + start.depends_on.shape)
    covered = (seen[..., None] & depends_on).any(-2) == depends_on.any(-2)
    return covered.all(-1) & (seen.sum(-1) >= start.needed)


def locate(
    model: Model, start: Start, y: Float[Array, "obs"], u: Inputs, in_turn: bool = False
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
        better = cost(moved) < cost(xs)
        damping = jnp.where(better, jnp.maximum(damping / 10, 0.01), damping * 30)
        return jnp.where(better[:, None], moved, xs), damping

    def descend(guess: Array) -> tuple[Array, Array]:
        search = equations.for_each_mode(model, guess), jnp.ones(len(model.modes))
        xs, _ = jax.lax.fori_loop(0, _ITERATIONS, improve, search)
        distance = jnp.square((xs - start.mean[None]) / start.spread[None]).sum(-1)
        return xs, cost(xs) + jnp.log1p(distance)

    # A nonlinear h can have false minima, so it is tried from several places.
    offsets = np.random.default_rng(0).normal(size=(_GUESSES, len(start.mean)))
    offsets[0] = 0
    offsets = offsets[: 1 if observes_linearly(model) else _GUESSES]
    reach = start.spread * start.observed
    guesses = jnp.asarray(start.mean[None] + offsets * reach[None], y.dtype)
    xs, costs = jax.lax.map(descend, guesses) if in_turn else jax.vmap(descend)(guesses)
    return xs.reshape(-1, xs.shape[-1])[jnp.argmin(costs)]


def first_fix(
    model: Model, start: Start, ys: Float[Array, "time obs"], us: Float[Array, "time input"] | None
) -> tuple[Int[Array, ""], Float[Array, "state"]]:
    """The first row by which enough has been seen (`len(ys)` if none), and the state there."""
    seen, rows = equations.is_seen(ys), jnp.arange(len(ys))[:, None]
    first_seen = jnp.where(seen, rows, len(ys)).min(0)
    enough = is_enough(start, first_seen[None] <= first_seen[:, None])
    row = jnp.where(enough, first_seen, len(ys)).min()
    latest = jnp.where(seen & (rows <= row), rows, 0).max(0)
    y = ys[latest, jnp.arange(ys.shape[1])]
    return row, locate(model, start, y, None if us is None else us[jnp.minimum(row, len(ys) - 1)])


def scan_recording(
    filter: Filter,
    step: Callable[..., tuple[PyTree, T]],
    x0: Float[Array, "state"] | None,
    P0: Float[Array, "state state"] | None,
    ys: Float[Array, "time obs"],
    us: Float[Array, "time input"] | None,
    look_ahead: bool = False,
    extras: tuple[Array | None, ...] = (),
) -> T:
    """The outputs of `step(state, y, u, *extras)` for every row. Every pass starts here.

    Without x0, a learned filter starts afresh at the first fix. Earlier rows are filtered from
    the training data's mean or, if they may `look_ahead`, from that fix.
    """
    if x0 is not None:
        return jax.lax.scan(lambda s, row: step(s, *row), filter.init(x0, P0), (ys, us, *extras))[1]
    start = cast(LearnedFilter, filter).start
    row, located = first_fix(filter.model, start, ys, us)
    fresh = cold_state(filter, located, P0)

    def restarting(state: PyTree, each: PyTree) -> tuple[PyTree, T]:
        return step(choose(each[0] == row, fresh, state), *each[1:])

    first = fresh if look_ahead else cold_state(filter, start.mean, P0)
    return jax.lax.scan(restarting, first, (jnp.arange(len(ys)), ys, us, *extras))[1]


def cold_state(filter: Filter, guess: Float[AnyArray, "state"], P0: AnyArray | None) -> PyTree:
    """A learned filter's state at a guess that is as uncertain as the training data's spread."""
    return filter.init(guess, cast(LearnedFilter, filter).start.cov if P0 is None else P0)


def for_start(filter: T, P0: AnyArray | None) -> T:
    """Fix a filter's form by its P0, so that only that form is compiled."""
    if not has_capability(filter, HasSquareRoot):
        return filter
    return cast(T, replace(filter, square_root=starts_diffuse(filter, P0)))


def starts_diffuse(filter: object, P0: AnyArray | None) -> bool:
    if P0 is None or not has_capability(filter, Smoothable):
        return False
    if is_traced(P0, filter.statistics):  # It cannot be inspected, so assume that it is diffuse.
        return True
    with jax.ensure_compile_time_eval():
        return bool(filter.is_diffuse(np.max(np.asarray(P0), initial=0)))
