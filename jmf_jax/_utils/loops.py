"""Loops whose length depends on the data, and that reverse-mode `grad` can still go through."""

from collections.abc import Callable, Sequence

import jax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from jmf_jax._utils.pytree import T


@custom_vmap
def in_any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag or, under `vmap`, whether any is set. A `cond` on it can then skip its work."""
    return flag


@in_any_lane.def_vmap
def _over_lanes(_: int, __: Sequence[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_lane(flags.any()), False


def bounded_while(
    goes_on: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], state: T, turns: Sequence[int]
) -> T:
    """Apply `body` in nested blocks of `turns`, and skip each block that has nothing left to do.

    `body` must leave a finished state as it is. The gradient works each block out again, so its
    memory grows with the sum of `turns` and not with their product.
    """
    if not turns:
        return body(state)

    def turn(state: T, _: None) -> tuple[T, None]:
        return bounded_while(goes_on, body, state, turns[1:]), None

    def block(state: T) -> T:
        return jax.lax.scan(turn, state, length=turns[0])[0]

    return jax.lax.cond(in_any_lane(goes_on(state)), jax.checkpoint(block), lambda s: s, state)
