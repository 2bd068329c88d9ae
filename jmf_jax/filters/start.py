"""Start a learned filter from the first observations, when the initial state is unknown."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jmf_jax import equations
from jmf_jax.filters.gaussian import without_missing
from jmf_jax.filters.protocol import Estimate, Filter
from jmf_jax.linalg import from_diagonal, matmul, solve, transpose
from jmf_jax.mode import Inputs
from jmf_jax.model import Model, observes_linearly
from jmf_jax.pytree import pytree, static

_ITERATIONS = 12
_GUESSES = 8


@pytree
class Start:
    """Where the training data's states lie, and which of them the observations give away.

    `reveals[i, j]` is 1 where observation i depends on state j. `needed` observations fix all that.
    """

    mean: Float[Array, "state"]
    spread: Float[Array, "state"]
    noise: Float[Array, "obs"]
    reveals: Float[Array, "obs state"]
    needed: int = static()

    @property
    def cov(self) -> Float[Array, "state state"]:
        return from_diagonal(jnp.square(self.spread))

    @property
    def revealed(self) -> Bool[Array, "state"]:
        return (self.reveals > 0).any(0)


def is_enough(start: Start, seen: Bool[Array, "*batch obs"]) -> Bool[Array, "*batch"]:
    """Whether these components fix every state that all of them together would."""
    reveals = (start.reveals > 0).reshape((1,) * (seen.ndim - 1) + start.reveals.shape)
    covered = (seen[..., None] & reveals).any(-2) == reveals.any(-2)
    return covered.all(-1) & (seen.sum(-1) >= start.needed)


def locate(model: Model, start: Start, y: Float[Array, "obs"], u: Inputs) -> Float[Array, "state"]:
    """The state that explains `y` under the best-fitting mode. What `y` hides stays typical."""
    seen, noise = equations.is_seen(y), start.noise[None]

    def misfit(xs: Array) -> Float[Array, "mode"]:
        innovation = equations.innovations(model, y, equations.observe(model, xs, u))
        return jnp.nan_to_num(jnp.square(innovation / noise).sum(-1), nan=jnp.inf)

    def move(H: Array, innovation: Array, damping: Array) -> Float[Array, "state"]:
        scaled = H * start.spread[None] / start.noise[:, None]
        scaled, R = without_missing(scaled, damping * jnp.eye(len(y)), seen)
        S = matmul(scaled, transpose(scaled)) + R
        weights = solve(S, (innovation / start.noise)[:, None]).x
        return start.spread * matmul(transpose(scaled), weights)[:, 0]

    def improve(_: int, search: tuple[Array, Array]) -> tuple[Array, Array]:
        """Levenberg-Marquardt: a move that fits worse is dropped, and the next one is shorter."""
        xs, damping = search
        expected, H = equations.linearise_h(model, xs, u)
        moved = xs + jax.vmap(move)(H, equations.innovations(model, y, expected), damping)
        better = misfit(moved) < misfit(xs)
        damping = jnp.where(better, jnp.maximum(damping / 10, 0.01), damping * 30)
        return jnp.where(better[:, None], moved, xs), damping

    def descend(guess: Array) -> tuple[Array, Array]:
        search = equations.for_each_mode(model, guess), jnp.ones(len(model.modes))
        xs, _ = jax.lax.fori_loop(0, _ITERATIONS, improve, search)
        distance = jnp.square((xs - start.mean[None]) / start.spread[None]).sum(-1)
        return xs, misfit(xs) + jnp.log1p(distance)

    # A nonlinear h can have false minima, so it is tried from several places.
    offsets = np.random.default_rng(0).normal(size=(_GUESSES, len(start.mean)))
    offsets[0] = 0
    offsets = offsets[: 1 if observes_linearly(model) else _GUESSES]
    reach = start.spread * start.revealed
    xs, costs = jax.vmap(descend)(jnp.asarray(start.mean[None] + offsets * reach[None], y.dtype))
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


@pytree
class Restarting:
    """Runs `inner`, and restarts it from `fresh` just before `row`, so that no row looks ahead."""

    inner: Filter
    row: Int[Array, ""]
    fresh: Any

    @property
    def model(self) -> Model:
        return self.inner.model

    def init(self, x0: Any, P0: Any = None) -> tuple[Int[Array, ""], Any]:
        return jnp.zeros((), int), self.inner.init(x0, P0)

    def step(self, state: tuple[Array, Any], y: Any, u: Any = None) -> tuple[Any, Estimate]:
        row, inner = state
        inner, estimate = self.inner.step(choose(row == self.row, self.fresh, inner), y, u)
        return (row + 1, inner), estimate


def choose(condition: Bool[Array, ""], if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
