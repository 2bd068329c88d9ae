"""Start a filter, from x0 or from the first observations, and scan it over a recording."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jmf_jax._utils.loops import scan_rows
from jmf_jax._utils.precision import in_working_precision
from jmf_jax._utils.pytree import AnyArray, T, choose, is_traced, replace
from jmf_jax.filters.capabilities import (
    HasSquareRoot,
    LearnedFilter,
    Smoothable,
    StartsCold,
    has_capability,
)
from jmf_jax.filters.locating import locate
from jmf_jax.filters.protocol import Filter
from jmf_jax.filters.start import Start
from jmf_jax.model import equations
from jmf_jax.model.model import Model


def is_enough(start: Start, seen: Bool[Array, "*batch obs"]) -> Bool[Array, "*batch"]:
    """Whether these components fix every state that all of them together would."""
    depends_on = (start.depends_on > 0).reshape((1,) * (seen.ndim - 1) + start.depends_on.shape)
    covered = (seen[..., None] & depends_on).any(-2) == depends_on.any(-2)
    return covered.all(-1) & (seen.sum(-1) >= start.needed)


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

    def advance(state: PyTree, row: PyTree) -> tuple[PyTree, T]:
        # A user's filter may spell out float32, and a scan's carry must keep its type.
        return in_working_precision(step(state, *row))

    if x0 is not None or has_capability(filter, StartsCold):
        first = cast(StartsCold, filter).cold() if x0 is None else filter.init(x0, P0)
        return scan_rows(advance, in_working_precision(first), (ys, us, *extras))[1]
    start = cast(LearnedFilter, filter).start
    row, located = first_fix(filter.model, start, ys, us)
    fresh = cold_state(filter, located, P0)

    def restarting(state: PyTree, each: PyTree) -> tuple[PyTree, T]:
        return advance(choose(each[0] == row, fresh, state), each[1:])

    first = fresh if look_ahead else cold_state(filter, start.mean, P0)
    return scan_rows(restarting, first, (jnp.arange(len(ys)), ys, us, *extras))[1]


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
