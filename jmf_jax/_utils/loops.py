"""Loops whose length depends on the data, and that reverse-mode `grad` can still go through."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree

from jmf_jax._utils.pytree import T

_MOST_STORED = 2**15  # Values of one recording's states. Its intermediates are some 30 times more.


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


def scan_rows(
    step: Callable[[T, PyTree], tuple[T, PyTree]], state: T, rows: PyTree
) -> tuple[T, PyTree]:
    """`lax.scan`, whose gradient redoes each step where that is cheaper than storing it.

    On a GPU it always is: storing a step's hundred small intermediates takes more kernels.
    A CPU stores them, for as long as they take little memory.
    """
    stored = len(jax.tree.leaves(rows)[0]) * sum(jnp.size(leaf) for leaf in jax.tree.leaves(state))
    if jax.default_backend() != "cpu" or stored > _MOST_STORED:
        step = jax.checkpoint(step, prevent_cse=False)
    return jax.lax.scan(step, state, rows)
