"""Alternating least squares (the paper's Algorithm 2): one network learns at a time."""

import functools
from collections.abc import Mapping

import optax
from jaxtyping import Array, Bool, Int, PyTree

from jmf_jax.core.errors import InputError


def als(optimizer: optax.GradientTransformation, every: int = 1) -> optax.GradientTransformation:
    """Move the top-level groups of `params` in turn, in the order of their names.

    Each group has its own copy of `optimizer`. While a group waits, neither its weights nor its
    moments change, and its schedule stands still. Clipping sees the active group alone.

    Args:
        optimizer: Any optax transformation.
        every: Updates in each turn.

    Returns:
        An optax transformation, for `fit_sgd` or for a loop of your own.

    Raises:
        InputError: If `every` is not positive, or `params` is not a dict.
    """
    if every < 1:
        raise InputError(f"every must be at least 1, not {every}.")

    def in_turn(groups: PyTree) -> optax.GradientTransformation:
        if not isinstance(groups, Mapping):
            raise InputError(
                'als needs params as a dict of groups, such as {"mode": ..., "gain": ...}.'
            )

        def is_active(turn: int, step: Int[Array, ""]) -> Bool[Array, ""]:
            return step // every % len(groups) == turn

        masked = {
            name: optax.conditionally_mask(optimizer, functools.partial(is_active, turn))
            for turn, name in enumerate(sorted(groups))
        }
        return optax.multi_transform(masked, type(groups)({name: name for name in groups}))  # type: ignore[call-arg]

    def update(grads: PyTree, state: optax.OptState, params: PyTree = None) -> PyTree:
        return in_turn(grads).update(grads, state, params)

    return optax.GradientTransformation(lambda params: in_turn(params).init(params), update)
