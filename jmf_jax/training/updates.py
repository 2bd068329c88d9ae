"""The compiled part of training: many updates in one call, with the batch split over devices."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PyTree

from jmf_jax.core.compiling import tuned_jit
from jmf_jax.core.pytree import AnyArray, Params, choose, replace
from jmf_jax.estimation.run import process_rows
from jmf_jax.filters.capabilities import LearnedFilter
from jmf_jax.filters.protocol import Estimate
from jmf_jax.model.model import with_shifts
from jmf_jax.training import als
from jmf_jax.training.als import Phase
from jmf_jax.training.devices import AXIS, BY_SLOT, BY_UPDATE_AND_SLOT, EVERYWHERE
from jmf_jax.training.losses import label_loss, segment_loss
from jmf_jax.training.segments import Rows, Slots, thinned

MODEL = "model"  # The weights that move the model's parameters from their guesses, in spreads.


# A loss of the weights on whole segments, for networks that look ahead: its sum and its count.
Objective = Callable[[Params, Rows], tuple[Array, Array]]


class Task(NamedTuple):
    """All that shapes the compiled program."""

    assemble: Callable[..., LearnedFilter]
    phases: tuple[Phase, ...]
    gradients: tuple[Phase, ...]  # One for each phase, or one that serves them all.
    segment: int
    thinning: int
    late: tuple[str, ...]  # Names of weights that learn only while `Schedule.all_weights`.
    tempering: float
    nll_weight: float
    predictive: bool
    mesh: Mesh
    objective: Objective | None


class TrainState(NamedTuple):
    params: Params
    moments: tuple[optax.OptState, ...]  # One for each phase.


class CarriedState(NamedTuple):
    """Each slot's filter state. A slot that went non-finite is idle until its next episode."""

    state: PyTree
    alive: Bool[AnyArray, "slot"]


class Schedule(NamedTuple):
    updates: Int[Array, ""]
    clip_norm: Float[Array, ""]
    weight_decay: Float[Array, ""]
    prior_weight: Float[Array, ""]
    all_weights: Bool[Array, ""]
    phase: Int[Array, "update"]
    rate: Float[Array, "update"]
    seed: Int[Array, "update"]


def assembled(
    assemble: Callable[..., LearnedFilter], template: LearnedFilter, params: Params
) -> LearnedFilter:
    filter = assemble(template, {name: part for name, part in params.items() if name != MODEL})
    if MODEL not in params:
        return filter
    return replace(filter, model=with_shifts(template.model, params[MODEL]))


def _train_updates(
    task: Task,
    template: LearnedFilter,
    unit: Float[Array, "state"],
    data: Rows,
    schedule: Schedule,
    learner: TrainState,
    slots: Slots,
    carried: CarriedState,
) -> tuple[TrainState, Float[Array, "update"], CarriedState]:
    """Also returns each update's loss, which is NaN where the update was skipped."""

    def on_device(
        shared: PyTree, batches: tuple[Rows, Slots], carried: CarriedState
    ) -> tuple[TrainState, Array, CarriedState]:
        template, unit, schedule, learner = shared

        def update(
            i: Array, loop: tuple[TrainState, Array, CarriedState]
        ) -> tuple[TrainState, Array, CarriedState]:
            learner, losses, carried = loop
            rows, batch = jax.tree.map(lambda column: column[i], batches)
            loss = _batch_loss(task, template, unit, rows, batch, carried, schedule.seed[i])
            learner, value, carried = _update(task, loss, learner, schedule, i)
            return learner, losses.at[i].set(value), carried

        start = learner, jnp.zeros_like(schedule.rate), carried
        return jax.lax.fori_loop(0, schedule.updates, update, start)

    sharded = jax.shard_map(
        on_device,
        mesh=task.mesh,
        in_specs=(EVERYWHERE, BY_UPDATE_AND_SLOT, BY_SLOT),
        out_specs=(EVERYWHERE, EVERYWHERE, BY_SLOT),
        check_vma=False,
    )
    return sharded((template, unit, schedule, learner), (data, slots), carried)


train_updates = tuned_jit(_train_updates, static_argnums=0)
train_updates_for_hours = tuned_jit(_train_updates, long_running=True, static_argnums=0)


def _update(
    task: Task, loss: Callable[..., PyTree], learner: TrainState, schedule: Schedule, i: Array
) -> tuple[TrainState, Array, CarriedState]:
    phase, rate = schedule.phase[i], schedule.rate[i]
    gradients = [functools.partial(als.phase_gradient, loss, phase=each) for each in task.gradients]
    (total, (count, carried)), grads = jax.lax.switch(phase, gradients, learner.params)
    total, count, grads = jax.lax.psum((total, count, grads), AXIS)
    count = jnp.maximum(count, 1)

    def averaged(path: tuple[Any, ...], grad: Array) -> Array:
        return grad / count * (schedule.all_weights if path[-1].key in task.late else 1)

    grads = jax.tree.map_with_path(averaged, grads)
    if MODEL in grads:  # The Gaussian prior of the model's parameters.
        grads[MODEL] = optax.tree.add_scale(
            grads[MODEL], schedule.prior_weight, learner.params[MODEL]
        )

    def apply(n: int) -> tuple[TrainState, Array]:
        transform = als.optimiser(task.phases[n], schedule.clip_norm, schedule.weight_decay)
        params, moments, taken = als.apply_gradient(
            transform, learner.params, learner.moments[n], grads, rate
        )
        return TrainState(params, (*learner.moments[:n], moments, *learner.moments[n + 1 :])), taken

    steps = [functools.partial(apply, n) for n in range(len(task.phases))]
    learner, taken = jax.lax.switch(phase, steps)
    return learner, jnp.where(taken, total / count, jnp.nan), carried


def _batch_loss(
    task: Task,
    template: LearnedFilter,
    unit: Array,
    rows: Rows,
    batch: Slots,
    carried: CarriedState,
    seed: Array,
) -> Callable[[Params], tuple[Array, tuple[Array, CarriedState]]]:
    alive = batch.restart | carried.alive

    def blanked(part: Array | None, blank: float) -> Any:
        return part if part is None else jax.vmap(jnp.where, (0, 0, None))(alive, part, blank)

    rows = Rows(
        blanked(rows.observations, np.nan),
        blanked(rows.states, np.nan),
        rows.inputs,
        modes=blanked(rows.modes, -1),
    )
    if (objective := task.objective) is not None:

        def own_loss(params: Params) -> tuple[Array, tuple[Array, CarriedState]]:
            total, count = objective(params, rows)
            return total, (count, carried)

        return own_loss
    rows = rows._replace(observations=thinned(rows.observations, task.thinning))
    fresh = jax.vmap(template.init)(batch.x0, batch.cold[..., None] * template.start.cov[None])
    states = jax.vmap(choose)(batch.restart | ~alive, fresh, carried.state)
    slot = jax.lax.axis_index(AXIS) * len(alive) + jnp.arange(len(alive))

    @jax.jit  # Traced once, however many phases differentiate it.
    def loss(params: Params) -> tuple[Array, tuple[Array, CarriedState]]:
        filter = assembled(task.assemble, template, params)

        def one(state: PyTree, ys: Array, us: Array | None, slot: Array) -> tuple[PyTree, Estimate]:
            return process_rows(
                filter, state, ys, us, jax.random.fold_in(jax.random.key(seed), slot)
            )

        ends, estimate = jax.vmap(one)(states, rows.observations, rows.inputs, slot)
        total, count = segment_loss(
            template.model,
            estimate,
            rows,
            unit,
            batch.perturbed,
            task.tempering,
            task.nll_weight,
        )
        if rows.modes is not None:
            total = total * (task.predictive or rows.states is not None) + label_loss(
                estimate, rows
            )
        return total, (
            count,
            CarriedState(ends, alive & jnp.isfinite(estimate.mean[:, -1]).all(-1)),
        )

    return loss
