"""The compiled part of training: many updates in one call, with the batch split over devices."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree

from jmf_jax.core.compiling import tuned_jit
from jmf_jax.core.pytree import replace
from jmf_jax.training.devices import AXIS, BY_SLOT, BY_UPDATE_AND_SLOT, EVERYWHERE

_NEVER = 2**31 - 1  # Optax would accept a non-finite update after so many in a row.


class Learner(NamedTuple):
    params: PyTree
    moments: optax.OptState


def guarded(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """An update whose gradient is not finite changes nothing."""
    return optax.apply_if_finite(optimizer, _NEVER)


def _train_updates(
    fixed: tuple[optax.TransformUpdateFn, Mesh],
    filter: PyTree,
    loss: Callable[..., PyTree],
    learner: Learner,
    batches: PyTree,
    count: Int[Array, ""],
    carried: PyTree,
) -> tuple[Learner, Float[Array, "update"], PyTree]:
    """The first `count` of `batches`, and each one's loss, which is NaN if it was skipped.

    If anything is `carried`, each batch is given it, and the loss returns it anew beside its value.
    """
    optimizer, mesh = (
        guarded(optax.GradientTransformation(optax.init_empty_state, fixed[0])),
        fixed[1],
    )

    def on_device(shared: PyTree, batches: PyTree, carried: PyTree) -> PyTree:
        filter, loss, learner, count = shared

        def value_of(params: PyTree, batch: PyTree, carried: PyTree) -> tuple[Array, PyTree]:
            if carried is None:
                return loss(replace(filter, params=params), batch), None
            return loss(replace(filter, params=params), replace(batch, carried=carried))

        def update(i: Array, loop: PyTree) -> PyTree:
            (params, moments), losses, carried = loop
            batch = jax.tree.map(lambda column: column[i], batches)
            (value, carried), grads = jax.value_and_grad(value_of, has_aux=True)(
                params, batch, carried
            )
            value, grads = jax.lax.pmean((value, grads), AXIS)
            with jax.default_matmul_precision("highest"):  # So that every device takes one path.
                changes, moments = optimizer.update(grads, moments, params)
            losses = losses.at[i].set(jnp.where(moments.last_finite, value, jnp.nan))  # type: ignore[union-attr]
            return Learner(optax.apply_updates(params, changes), moments), losses, carried

        losses = jnp.zeros(len(jax.tree.leaves(batches)[0]))
        return jax.lax.fori_loop(0, count, update, (learner, losses, carried))

    sharded = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(EVERYWHERE, BY_UPDATE_AND_SLOT, BY_SLOT),
        out_specs=(EVERYWHERE, EVERYWHERE, BY_SLOT),
        check_vma=False,
    )
    return sharded((filter, loss, learner, count), batches, carried)


train_updates = tuned_jit(_train_updates, static_argnums=0)
train_updates_for_hours = tuned_jit(_train_updates, long_running=True, static_argnums=0)
