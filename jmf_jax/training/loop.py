"""The epochs: plan, update, validate, keep the best weights."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float, PyTree

from jmf_jax.core.errors import DivergenceError
from jmf_jax.core.pytree import AnyArray, Params
from jmf_jax.filters.capabilities import LearnedFilter
from jmf_jax.model.trajectories import Trajectories
from jmf_jax.training import als, devices
from jmf_jax.training.config import TrainingConfig
from jmf_jax.training.losses import validation_loss
from jmf_jax.training.segments import Plan, Rows, Slots, cut, make_plan
from jmf_jax.training.updates import (
    Carried,
    Learner,
    Schedule,
    Task,
    train_updates,
    train_updates_for_hours,
)

_UPDATES_PER_CALL = 50  # Hides the cost of a call, and still moves the progress bar.
_WARM_UP = 0.03  # Share of the run in which Adam's moments settle.
_FINAL_RATE = 0.01  # Of the peak. The last updates then only average out the batches' noise.

History = list[dict[str, float]]  # Each epoch's losses.


class Untrained(NamedTuple):
    """`assemble(template, params)` is the filter. ALS takes the `groups` of `params` in turn.

    With `shared_gradient` one compiled gradient serves every group, which halves the compile time.
    Separate ones run faster where a frozen group lies outside the recursion.
    """

    template: LearnedFilter
    params: Params
    assemble: Callable[..., LearnedFilter]
    groups: tuple[als.Phase, ...]
    rate: float
    shared_gradient: bool = True


class Progress(NamedTuple):
    """All that is needed to resume. `history[0]` describes the untrained filter."""

    learner: Learner
    best: Params
    history: History


class Trainer:
    """Trains one filter. An epoch depends only on the seed and the `Progress` before it."""

    def __init__(
        self,
        untrained: Untrained,
        unit: Float[AnyArray, "state"],
        data: Trajectories,
        config: TrainingConfig,
        seed: int,
    ) -> None:
        self.untrained, self.data, self.config, self.seed = untrained, data, config, seed
        together, self.mesh = (sum(untrained.groups, ()),), devices.all_devices()
        phases = together if config.schedule == "joint" else untrained.groups
        gradients = together if untrained.shared_gradient else phases
        settings = config.segment, config.tempering, config.nll_weight
        self.task = Task(untrained.assemble, phases, gradients, *settings, self.mesh)
        self.width = math.ceil(config.batch_size / self.mesh.size) * self.mesh.size
        self.constants = devices.place((untrained.template, unit), self.mesh)
        self.rows = Rows._make((data.observations, data.states, data.inputs))
        fits = devices.fits_on_device(self.rows)
        self.resident = devices.place(self.rows, self.mesh) if fits else None

        # Scarce data are seen many times over, and need that much more holding back.
        share = config.batch_size * config.segment / float(np.sum(data.lengths))
        self.weight_decay = config.weight_decay * min(share, 0.5)

    def first_learner(self) -> Learner:
        params, phases = self.untrained.params, self.task.phases
        moments = jax.eval_shape(lambda: tuple(als.optimiser(p, 1, 0).init(params) for p in phases))
        return Learner(params, jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), moments))

    def filter(self, params: Params) -> LearnedFilter:
        return _build(self.untrained.assemble, self.untrained.template, params)

    def epochs(
        self, validation: Trajectories, progress: Progress | None, advance: Callable[[float], None]
    ) -> Iterator[Progress]:
        """Yield the progress after each epoch. `advance` is told the number of epochs done."""
        if progress is None:
            learner = self.first_learner()
            first = self._validate(learner.params, validation)
            progress = Progress(learner, learner.params, [{"validation": first}])
        for epoch in range(len(progress.history) - 1, self.config.epochs):
            learner, losses = self.epoch(progress.learner, epoch, advance)
            score, taken = self._validate(learner.params, validation), np.isfinite(losses)
            if taken.sum() < len(taken) / 2:
                raise _diverged(f"{(~taken).sum()} of {len(taken)} updates were not finite", epoch)
            improved = score < min(entry["validation"] for entry in progress.history)
            entry = {"validation": score, "train": float(losses[taken].mean())}
            history = [*progress.history, {**entry, "skipped": int((~taken).sum())}]
            if epoch == 0:
                history[0] = {**history[0], "train": float(losses[taken][0])}
            progress = Progress(learner, learner.params if improved else progress.best, history)
            if epoch == self.config.epochs - 1:
                _check_outcome(history, labelled=validation.states is not None)
            yield progress

    def epoch(
        self, learner: Learner, epoch: int, advance: Callable[[float], None]
    ) -> tuple[Learner, Float[np.ndarray, "update"]]:
        """One pass for each phase. Alternating by batch, the phases take turns within a pass."""
        config, template, passes = self.config, self.untrained.template, len(self.task.phases)
        learner, losses = devices.place(learner, self.mesh), []
        update = train_updates if config.batches else train_updates_for_hours  # Whole passes.
        for turn in range(passes):
            rng = np.random.default_rng([self.seed, epoch, turn])
            plan = make_plan(template.model, template.start, self.data, config, config.batches, rng)
            index, carried = np.arange(len(plan.episode)), self.idle_slots()
            done = epoch + (turn + (index + 1) / len(index)) / passes
            phase = (turn + index * (config.alternate == "batch")) % passes
            columns = phase, self._rates(done / config.epochs), rng.integers(2**31, size=len(index))
            for first in range(0, len(index), _UPDATES_PER_CALL):
                count = min(_UPDATES_PER_CALL, len(index) - first)
                chunk = (np.resize(column[first:][:count], _UPDATES_PER_CALL) for column in columns)
                settings: PyTree = count, config.clip_norm, self.weight_decay, *chunk
                schedule = devices.place(Schedule(*settings), self.mesh)
                data, slots = self.feed(plan, first)
                learner, values, carried = update(
                    self.task, *self.constants, data, schedule, learner, slots, carried
                )
                losses.append(devices.fetch(values)[:count])
                advance(float(done[first + count - 1]))
        return devices.fetch(learner), np.concatenate(losses)

    def feed(self, plan: Plan, first: int) -> tuple[Rows, Slots]:
        """The data stay on the device if they fit. Otherwise just these updates' rows go there."""
        slots, data = plan.slots(first, _UPDATES_PER_CALL, self.width), self.resident
        if data is None:
            rows = cut(self.rows, slots, plan.segment)
            data = devices.place(
                jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), rows), self.mesh
            )
            own: PyTree = np.arange(slots.rows.size).reshape(slots.rows.shape)
            slots = slots._replace(trajectory=own, offset=0 * own)
        return data, devices.place(slots, self.mesh, devices.BY_UPDATE_AND_SLOT)

    def idle_slots(self) -> Carried:
        template = self.untrained.template
        state = jax.eval_shape(template.init, template.start.mean)
        zeros = jax.tree.map(lambda a: np.zeros((self.width, *a.shape), a.dtype), state)
        return devices.place(Carried(zeros, np.zeros(self.width, bool)), self.mesh, devices.BY_SLOT)

    def _rates(self, share_done: np.ndarray) -> np.ndarray:
        if self.config.decay == "constant":
            return np.full(len(share_done), self.untrained.rate)
        cosine = optax.cosine_decay_schedule(self.untrained.rate, 1, _FINAL_RATE)
        return np.asarray(cosine(share_done)) * np.minimum(1, share_done / _WARM_UP)

    def _validate(self, params: Params, validation: Trajectories) -> float:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            loss = validation_loss(self.filter(params), validation)
        return loss if math.isfinite(loss) else math.inf


_build = jax.jit(lambda build, template, params: build(template, params), static_argnums=0)


def _check_outcome(history: History, labelled: bool) -> None:
    """Keeping the best weights must not pass off a failed run as a trained filter."""
    first, *later = (entry["validation"] for entry in history)
    ruined = min(later) > (1.5 * first if labelled else first + 1)
    # A network that only overfits scarce data has not diverged, and its best weights stand.
    ruined &= history[-1]["train"] > history[0]["train"]
    if ruined or not math.isfinite(min(later)):
        reason = f"the validation loss went from {first:.4g} to {min(later):.4g} at best"
        raise _diverged(reason, len(later) - 1)


def _diverged(reason: str, epoch: int) -> DivergenceError:
    return DivergenceError(
        f"Training diverged: by epoch {epoch + 1}, {reason}. Lower the learning rate, shorten the "
        "segment, or check the model's f and h against the data."
    )
