"""Alternating least squares (the paper's Algorithm 2): one network learns, the other is frozen."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Bool, Float

from jmf_jax.core.pytree import Params, T, choose

Phase = tuple[str, ...]  # The networks that learn in it.


def optimiser(
    phase: Phase, clip_norm: ArrayLike, weight_decay: ArrayLike
) -> optax.GradientTransformation:
    """Each phase has its own Adam moments, and clips by its own networks' norm."""
    learning = optax.chain(
        optax.clip_by_global_norm(clip_norm),
        optax.scale_by_adam(),
        optax.add_decayed_weights(weight_decay, lambda p: jax.tree.map(lambda w: w.ndim > 1, p)),
    )
    return optax.multi_transform(
        {"learning": learning, "frozen": optax.set_to_zero()},
        lambda params: {name: "learning" if name in phase else "frozen" for name in params},
    )


def phase_gradient(
    loss: Callable[[Params], tuple[Array, T]], params: Params, phase: Phase
) -> tuple[tuple[Array, T], Params]:
    """The gradient flows through a frozen network, but none is worked out for its weights."""
    learning = {name: params[name] for name in phase}
    result, grads = jax.value_and_grad(lambda own: loss({**params, **own}), has_aux=True)(learning)
    return result, {**optax.tree.zeros_like(params), **grads}


def apply_gradient(
    transform: optax.GradientTransformation,
    params: Params,
    moments: optax.OptState,
    grads: Params,
    rate: Float[Array, ""],
) -> tuple[Params, optax.OptState, Bool[Array, ""]]:
    """One update, and whether it was taken: a non-finite gradient changes nothing."""
    finite = jnp.isfinite(optax.tree.norm(grads))
    updates, new_moments = transform.update(grads, moments, params)
    new_params = optax.apply_updates(params, optax.tree.scale(-rate, updates))
    params, moments = choose(finite, (new_params, new_moments), (params, moments))
    return params, moments, finite
