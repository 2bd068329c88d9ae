"""Alternating least squares (the paper's Algorithm 2): one network learns at a time."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Array, Bool, Int, PyTree

from jmf_jax._utils.errors import InputError


def als(
    optimizer: optax.GradientTransformation, every: int | Mapping[str, int] = 1
) -> optax.GradientTransformationExtraArgs:
    """Move the top-level groups of `params` in turn.

    Each group has its own copy of `optimizer`. While a group waits, neither its weights nor its
    moments change, and its schedule stands still. Clipping sees the active group alone.

    Args:
        optimizer: Any optax transformation.
        every: Updates in each turn, which the groups take in the order of their names. Or each
            group's, in the order of their turns, as in {"mode": 1, "gain": 3}.

    Returns:
        An optax transformation, for `fit_sgd` or for a loop of your own.

    Raises:
        InputError: If a turn is not positive, or `params` is not a dict of those groups.
    """
    if min(every.values() if isinstance(every, Mapping) else [every], default=0) < 1:
        raise InputError(f"every must be at least 1, not {every}.")

    def in_turn(params: PyTree) -> optax.GradientTransformationExtraArgs:
        if not isinstance(params, Mapping) or (
            isinstance(every, Mapping) and set(every) != set(params)
        ):
            raise InputError(
                'als needs params as a dict of groups, such as {"mode": ..., "gain": ...}, and a '
                "turn for each."
            )
        turns = every if isinstance(every, Mapping) else dict.fromkeys(sorted(params), every)

        def is_active(group: int, step: Int[Array, ""], **_: object) -> Bool[Array, ""]:
            return _whose_turn(turns.values(), step) == group

        masked = {
            name: optax.conditionally_mask(
                _on_group(optimizer, name, params), functools.partial(is_active, group), True
            )
            for group, name in enumerate(turns)
        }
        return optax.multi_transform(masked, type(params)({name: name for name in params}))  # type: ignore[call-arg]

    def update(
        grads: PyTree, state: optax.OptState, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, optax.OptState]:
        return in_turn(grads if params is None else params).update(grads, state, params, **extra)

    return optax.GradientTransformationExtraArgs(
        lambda params: in_turn(params).init(params), update
    )


def moving_group(turns: Iterable[int], state: optax.OptState) -> Int[Array, ""]:
    """The index of the group that the next update moves. `state` holds that of an `als`."""

    def is_mask(node: object) -> bool:
        return isinstance(node, optax.ConditionallyMaskState)

    return _whose_turn(turns, next(filter(is_mask, jax.tree.leaves(state, is_mask))).step)


def _whose_turn(turns: Iterable[int], step: Int[Array, ""]) -> Int[Array, ""]:
    ends = np.cumsum(list(turns))
    return (step % ends[-1] >= ends).sum()


def _on_group(
    optimizer: optax.GradientTransformation, name: str, params: PyTree
) -> optax.GradientTransformationExtraArgs:
    """A line search is given the gradient and the loss as those of its own group alone."""
    inner = optax.with_extra_args_support(optimizer)

    def update(
        grads: PyTree, state: optax.OptState, own: PyTree = None, **extra: Any
    ) -> tuple[PyTree, optax.OptState]:
        if "grad" in extra:
            extra["grad"] = grads
        if (loss := extra.get("value_fn")) is not None:
            extra["value_fn"] = lambda own: loss(type(params)({**params, name: own[name]}))
        return inner.update(grads, state, own, **extra)

    return optax.GradientTransformationExtraArgs(inner.init, update)
