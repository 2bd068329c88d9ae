"""The epochs: plan, update, validate, keep the best weights."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float, PyTree

from jmf_jax.core.errors import DivergenceError
from jmf_jax.core.pytree import AnyArray, Params
from jmf_jax.filters.capabilities import LearnedFilter
from jmf_jax.filters.protocol import Filter
from jmf_jax.model.trajectories import Trajectories
from jmf_jax.training import als, devices
from jmf_jax.training.config import TrainingConfig
from jmf_jax.training.losses import HeldOut, validation_loss
from jmf_jax.training.segments import Plan, Rows, Slots, cut, make_plan
from jmf_jax.training.splits import Fold
from jmf_jax.training.updates import (
    CarriedState,
    Schedule,
    Task,
    TrainState,
    assembled,
    train_updates,
    train_updates_for_hours,
)

_UPDATES_PER_CALL = 50  # Hides the cost of a call, and still moves the progress bar.
_WARM_UP = 0.03  # Share of the run in which Adam's moments settle.
_FINAL_RATE = 0.01  # Of the peak. The last updates then only average out the batches' noise.
_STALLED_EPOCHS = 4  # Fewer agree while the loss is still falling, which costs 1% on lorenz.
# Rows that count as one independent observation, in weighing the data against a parameter's spread.
_ROWS_PER_OBSERVATION = 10
_SHRINKAGES = (1.0, 0.8, 0.6, 0.4, 0.2, 0.0)  # Shares of the way from the first weights.

History = list[dict[str, float]]  # Each epoch's losses.


class Untrained(NamedTuple):
    """`assemble(template, params)` is the filter. ALS takes the `groups` of `params` in turn.

    With `shared_gradient` one compiled gradient serves every group, which halves the compile time.
    Separate ones run faster where a frozen group lies outside the recursion.
    On scarce data, weights that `shrinks` are moved back toward their start.
    """

    template: LearnedFilter
    params: Params
    assemble: Callable[..., LearnedFilter]
    groups: tuple[als.Phase, ...]
    rate: float
    shared_gradient: bool = True
    shrinks: bool = True


class Progress(NamedTuple):
    """All that is needed to resume, for each fold. `history[0]` describes the untrained filter."""

    learners: list[TrainState]
    best: list[Params]
    history: History


class Trainer:
    """Trains one filter for each fold, in step, and judges them by their pooled loss.

    An epoch depends only on the seed and the `Progress` before it.
    """

    def __init__(
        self,
        untrained: list[Untrained],
        folds: list[Fold],
        unit: Float[AnyArray, "state"],
        data: Trajectories,
        config: TrainingConfig,
        seed: int,
    ) -> None:
        self.untrained, self.folds, self.data = untrained, folds, data
        self.config, self.seed, first = config, seed, untrained[0]
        together, self.mesh = (sum(first.groups, ()),), devices.all_devices()
        phases = together if config.schedule == "joint" else first.groups
        gradients = together if first.shared_gradient else phases
        settings = (
            config.segment,
            config.thinning,
            config.loss == "distance",
            config.tempering,
            config.nll_weight,
        )
        self.task = Task(first.assemble, phases, gradients, *settings, self.mesh)
        self.width = math.ceil(config.batch_size / self.mesh.size) * self.mesh.size
        self.constants = [devices.place((each.template, unit), self.mesh) for each in untrained]
        self.rows = Rows._make((data.observations, data.states, data.inputs))
        fits = devices.fits_on_device(self.rows)
        self.resident = devices.place(self.rows, self.mesh) if fits else None

    def first_progress(self) -> Progress:
        params, phases = [each.params for each in self.untrained], self.task.phases
        shapes = jax.eval_shape(
            lambda: tuple(als.optimiser(p, 1, 0).init(params[0]) for p in phases)
        )
        moments = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
        return Progress([TrainState(each, moments) for each in params], params, [])

    def filters(self, params: list[Params]) -> list[LearnedFilter]:
        return [_build(u.assemble, u.template, p) for u, p in zip(self.untrained, params)]

    def epochs(self, progress: Progress, advance: Callable[[float], None]) -> Iterator[Progress]:
        """Yield the progress after each epoch. `advance` is told the number of epochs done."""
        if not progress.history:
            progress = progress._replace(history=[{"validation": self._validate(progress.best)}])
        while (epoch := len(progress.history) - 1) < (end := self._end(progress.history)):
            learners, parts = [], []
            cooling = end < self.config.epochs
            for fold, learner in enumerate(progress.learners):
                learner, losses = self.epoch(fold, learner, epoch, advance, cooling)
                learners.append(learner)
                parts.append(losses)
            params, losses = [learner.params for learner in learners], np.concatenate(parts)
            score, taken = self._validate(params), np.isfinite(losses)
            if taken.sum() < len(taken) / 2:
                raise _diverged(f"{(~taken).sum()} of {len(taken)} updates were not finite", epoch)
            improved = score < min(entry["validation"] for entry in progress.history)
            entry = {"validation": score, "train": float(losses[taken].mean())}
            history = [*progress.history, {**entry, "skipped": int((~taken).sum())}]
            if epoch == 0:
                history[0] = {**history[0], "train": float(losses[taken][0])}
            progress = Progress(learners, params if improved else progress.best, history)
            if epoch == end - 1:
                _check_outcome(history, self.data.states is not None, len(self.folds) > 1)
            yield progress

    def _end(self, history: History) -> int:
        """The number of epochs to run. After a stall, one more lowers the step size to nothing."""
        losses = [entry["validation"] for entry in history]
        for end in range(1 + _STALLED_EPOCHS, min(len(losses) + 1, self.config.epochs)):
            latest = losses[end - _STALLED_EPOCHS : end]
            unit = 1 if self.data.states is None else min(latest)  # A likelihood has no scale.
            if max(latest) - min(latest) < self.config.stall * unit:
                return end
        return self.config.epochs

    def shrunk(self, params: list[Params]) -> list[Params]:
        """The weights, moved back toward the first ones as far as that helps on held-out data.

        On scarce data this serves better than the best epoch, which is mostly the luckiest.
        """
        if not self.untrained[0].shrinks:
            return params
        first = [each.params for each in self.untrained]
        tried = [
            jax.tree.map(lambda a, b, s=share: a + s * (b - a), first, params)
            for share in _SHRINKAGES
        ]
        return min(tried, key=self._validate)

    def epoch(
        self,
        fold: int,
        learner: TrainState,
        epoch: int,
        advance: Callable[[float], None],
        cooling: bool = False,
    ) -> tuple[TrainState, Float[np.ndarray, "update"]]:
        """One pass for each phase. Alternating by batch, the phases take turns within a pass."""
        config, template, passes = self.config, self.untrained[fold].template, len(self.task.phases)
        chosen = self.folds[fold].trains_on
        own = self.data if len(chosen) == len(self.data) else self.data[chosen]
        rows = float(np.sum(own.lengths))
        # Scarce data are seen many times over, and need that much more holding back.
        decay = config.weight_decay * min(config.batch_size * config.segment / rows, 0.5)
        weights = config.clip_norm, decay, _ROWS_PER_OBSERVATION / rows
        learner, losses = devices.place(learner, self.mesh), []
        update = train_updates if config.batches else train_updates_for_hours  # Whole passes.
        for turn in range(passes):
            rng = np.random.default_rng([self.seed, epoch, turn])
            plan = make_plan(template.model, template.start, own, config, config.batches, rng)
            plan = plan._replace(
                episodes=plan.episodes._replace(trajectory=chosen[plan.episodes.trajectory])
            )
            index, carried = np.arange(len(plan.episode)), self.idle_slots()
            done = epoch + (turn + (index + 1) / len(index)) / passes
            phase = (turn + index * (config.alternate == "batch")) % passes
            rates = self._rates(done / config.epochs) * (epoch + 1 - done if cooling else 1)
            columns = phase, rates, rng.integers(2**31, size=len(index))
            for first in range(0, len(index), _UPDATES_PER_CALL):
                count = min(_UPDATES_PER_CALL, len(index) - first)
                chunk = (np.resize(column[first:][:count], _UPDATES_PER_CALL) for column in columns)
                settings: PyTree = count, *weights, *chunk
                schedule = devices.place(Schedule(*settings), self.mesh)
                data, slots = self.feed(plan, first)
                learner, values, carried = update(
                    self.task, *self.constants[fold], data, schedule, learner, slots, carried
                )
                losses.append(devices.fetch(values)[:count])
                advance(epoch + (fold + done[first + count - 1] - epoch) / len(self.folds))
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

    def idle_slots(self) -> CarriedState:
        template = self.untrained[0].template
        state = jax.eval_shape(template.init, template.start.mean)
        zeros = jax.tree.map(lambda a: np.zeros((self.width, *a.shape), a.dtype), state)
        return devices.place(
            CarriedState(zeros, np.zeros(self.width, bool)), self.mesh, devices.BY_SLOT
        )

    def _rates(self, share_done: np.ndarray) -> np.ndarray:
        if self.config.decay == "constant":
            return np.full(len(share_done), self.untrained[0].rate)
        cosine = optax.cosine_decay_schedule(self.untrained[0].rate, 1, _FINAL_RATE)
        return np.asarray(cosine(share_done)) * np.minimum(1, share_done / _WARM_UP)

    def _validate(self, params: list[Params]) -> float:
        return validation_loss(held_out(self.filters(params), self.folds))


_build = jax.jit(assembled, static_argnums=0)


def held_out(filters: Sequence[Filter], folds: list[Fold]) -> HeldOut:
    return [(f, fold.validation) for f, fold in zip(filters, folds) if fold.validation is not None]


def _check_outcome(history: History, labelled: bool, scarce: bool) -> None:
    """Raise an error if training diverged, which keeping the best weights would hide."""
    first, *later = (entry["validation"] for entry in history)
    slack = 10 if scarce else 1  # One odd recording among a few moves the loss far.
    ruined = min(later) > (first * (1 + slack / 2) if labelled else first + slack)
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
