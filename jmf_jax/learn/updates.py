"""The compiled part of training: many updates in one call, with the batch split over devices."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree

from jmf_jax._utils.compiling import tuned_jit
from jmf_jax._utils.pytree import replace, with_weights
from jmf_jax.learn.als import moving_group
from jmf_jax.learn.devices import AXIS, BY_SLOT, BY_UPDATE_AND_SLOT, EVERYWHERE
from jmf_jax.learn.optimisers import LongTurns
from jmf_jax.learn.tunable import Trainable

_NEVER = 2**31 - 1  # Optax would accept a non-finite update after so many in a row.


class Learner(NamedTuple):
    params: PyTree
    opt_state: optax.OptState


def guarded(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """An update whose gradient is not finite changes nothing."""
    return optax.apply_if_finite(optax.with_extra_args_support(optimizer), _NEVER)


def update_only(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """Optimisers that differ only in their first state then share a compiled program."""
    has_extras = isinstance(optimizer, optax.GradientTransformationExtraArgs | optax.MultiSteps)
    kind = optax.GradientTransformationExtraArgs if has_extras else optax.GradientTransformation
    return kind(optax.init_empty_state, optimizer.update)


def _train_updates(
    fixed: tuple[optax.GradientTransformation, Mesh],
    filter: Trainable,
    loss: Callable[..., PyTree],
    learner: Learner,
    batches: PyTree,
    count: Int[Array, ""],
    carried: PyTree,
) -> tuple[Learner, Float[Array, "update"], PyTree]:
    """The first `count` of `batches`, and each one's loss, which is NaN if it was skipped.

    If anything is `carried`, each batch is given it, and the loss returns it anew beside its value.
    """
    given, mesh = fixed
    turns = given.update.turns if isinstance(given.update, LongTurns) else ()
    optimizer: PyTree = guarded(given)

    def on_device(shared: PyTree, batches: PyTree, carried: PyTree) -> PyTree:
        filter, loss, learner, count = shared

        def value_of(params: PyTree, batch: PyTree, carried: PyTree) -> tuple[Array, PyTree]:
            if carried is None:
                return loss(with_weights(filter, params), batch), None
            return loss(with_weights(filter, params), replace(batch, carried=carried))

        def update(i: Array, loop: PyTree) -> PyTree:
            (params, opt_state), losses, carried = loop
            batch = jax.tree.map(lambda column: column[i], batches)
            of_params = functools.partial(value_of, batch=batch, carried=carried)
            if turns:
                ways = [functools.partial(_of_group, of_params, name) for name, _ in turns]
                group = moving_group((count for _, count in turns), opt_state)
                (value, carried), grads = jax.lax.switch(group, ways, params)
            else:
                (value, carried), grads = jax.value_and_grad(of_params, has_aux=True)(params)
            value, grads = jax.lax.pmean((value, grads), AXIS)
            with jax.default_matmul_precision("highest"):  # So that every device takes one path.
                changes, opt_state = optimizer.update(
                    grads,
                    opt_state,
                    params,
                    value=value,
                    grad=grads,
                    value_fn=_over_devices(of_params),
                )
            losses = losses.at[i].set(jnp.where(opt_state.last_finite, value, jnp.nan))
            return Learner(optax.apply_updates(params, changes), opt_state), losses, carried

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


def _of_group(loss: Callable[[PyTree], PyTree], name: str, params: PyTree) -> PyTree:
    """The value and one group's gradient. The other groups' are zero."""
    return jax.value_and_grad(
        lambda free: loss({**jax.lax.stop_gradient(free), name: free[name]}), has_aux=True
    )(params)


def _over_devices(loss: Callable[[PyTree], PyTree]) -> Callable[[PyTree], Array]:
    """The whole batch's loss, for a line search. Its gradient is the whole batch's too."""
    return lambda params: jax.lax.pmean(loss(jax.lax.pmean(params, AXIS))[0], AXIS)


first_state = tuned_jit(lambda optimizer, params: guarded(optimizer).init(params), static_argnums=0)
train_updates = tuned_jit(_train_updates, static_argnums=0)
