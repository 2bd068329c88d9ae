"""The epochs: plan, update, validate, keep the best weights."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jmf_jax.core.errors import DivergenceError
from jmf_jax.core.pytree import AnyArray, Params
from jmf_jax.filters.capabilities import LearnedFilter, Smoothable, has_capability
from jmf_jax.model.model import Model
from jmf_jax.model.trajectories import Trajectories, real_rows
from jmf_jax.training import als, devices
from jmf_jax.training.config import TrainingConfig
from jmf_jax.training.losses import is_likelihood, loss_knee, mean_loss, recording_losses
from jmf_jax.training.segments import Plan, Rows, Slots, cut, make_plan
from jmf_jax.training.updates import (
    CarriedState,
    Objective,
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
# A filter's errors last, so in weighing the data against a parameter's spread, a segment counts as
# only so many independent observations.
_OBSERVATIONS_IN_A_SEGMENT = 4
_FINE_TUNING_RATE = 0.4  # Of the peak, unless some weights have yet to begin.
_FINE_WARM_UP = 0.1

History = list[dict[str, float]]  # Each epoch's losses.


class Untrained(NamedTuple):
    """`assemble(template, params)` is the filter. ALS takes the `groups` of `params` in turn.

    With `shared_gradient` one compiled gradient serves every group, which halves the compile time.
    Separate ones run faster where a frozen group lies outside the recursion.
    Weights whose names are in `late` stay as they are until fine-tuning. Unless it `overfits`,
    the last sound epoch is kept: with few weights, the best epoch is only the luckiest. A filter is
    not `predictive` if it sees an observation before it gives that observation's likelihood.
    """

    template: LearnedFilter
    params: Params
    assemble: Callable[..., LearnedFilter]
    groups: tuple[als.Phase, ...]
    rate: float
    shared_gradient: bool = True
    late: tuple[str, ...] = ()
    overfits: bool = True
    predictive: bool = True
    objective: Objective | None = None


class Progress(NamedTuple):
    """All that is needed to resume. `history[0]` describes the untrained filter."""

    state: TrainState
    best: Params
    history: History


class TrainingSet(NamedTuple):
    """Recordings to plan episodes on. Augmented ones have their own `rows`, and `copies`."""

    data: Trajectories
    rows: Rows | None = None
    copies: int = 1


class Trainer:
    """Gradient descent for one filter. An epoch depends only on the seed and its start."""

    def __init__(
        self,
        untrained: Untrained,
        unit: Float[AnyArray, "state"],
        validation: Trajectories,
        config: TrainingConfig,
        seed: int,
    ) -> None:
        self.untrained, self.validation, self.config, self.seed = (
            untrained,
            validation,
            config,
            seed,
        )
        together, self.mesh = (sum(untrained.groups, ()),), devices.all_devices()
        phases = together if config.schedule == "joint" else untrained.groups
        gradients = together if untrained.shared_gradient else phases
        self.task = Task(
            untrained.assemble,
            phases,
            gradients,
            config.segment,
            config.thinning,
            untrained.late,
            config.tempering,
            config.nll_weight,
            untrained.predictive,
            self.mesh,
            untrained.objective,
        )
        self.width = math.ceil(config.batch_size / self.mesh.size) * self.mesh.size
        self.constants = devices.place((untrained.template, unit), self.mesh)
        self.knee = loss_knee(config.tempering, unit)

    def first_progress(self) -> Progress:
        return Progress(self.fresh_state(self.untrained.params), self.untrained.params, [])

    def fresh_state(self, params: Params) -> TrainState:
        phases = self.task.phases
        shapes = jax.eval_shape(lambda: tuple(als.optimiser(p, 1, 0).init(params) for p in phases))
        return TrainState(params, jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes))

    def filter(self, params: Params) -> LearnedFilter:
        return _build(self.untrained.assemble, self.untrained.template, params)

    def losses(self, params: Params) -> Float[np.ndarray, "recording 2"]:
        return recording_losses(self.filter(params), self.validation, self.knee)

    def epochs(
        self, data: TrainingSet, progress: Progress, advance: Callable[[float], None]
    ) -> Iterator[Progress]:
        """Yield the progress after each epoch. `advance` is told the number of epochs done."""
        if not progress.history or not math.isfinite(progress.history[-1]["validation"]):
            latest = {"validation": mean_loss(self.losses(progress.state.params))}
            *earlier, last = progress.history or [{}]
            progress = progress._replace(history=[*earlier, last | latest])
        while (epoch := len(progress.history) - 1) < (end := self._end(progress.history)):
            rates = self.rates(epoch, cooling=end < self.config.epochs)
            state, losses = self.epoch(data, progress.state, epoch, rates, advance)
            score, taken = mean_loss(self.losses(state.params)), np.isfinite(losses)
            if taken.sum() < len(taken) / 2:
                raise _diverged(f"{(~taken).sum()} of {len(taken)} updates were not finite", epoch)

            entry = {"validation": score, "train": float(losses[taken].mean())}
            history = [*progress.history, {**entry, "skipped": int((~taken).sum())}]
            if epoch == 0:
                history[0] = {**history[0], "train": float(losses[taken][0])}
            improved = self.kept_epoch(history) == epoch + 1
            progress = Progress(state, state.params if improved else progress.best, history)
            if epoch == end - 1:
                _check_outcome(history, not is_likelihood(self.validation))
            yield progress

    def kept_epoch(self, history: History) -> int:
        """The best one or, for a filter that does not overfit, the last that is not far worse."""
        losses, labelled = (
            [each["validation"] for each in history],
            not is_likelihood(self.validation),
        )
        if self.untrained.overfits or not math.isfinite(min(losses)):
            return int(np.argmin(losses))
        return max(
            n for n, loss in enumerate(losses) if not _far_worse(loss, min(losses), labelled)
        )

    def fine_tuned(
        self, data: TrainingSet, params: Params, epochs: int, all_weights: bool
    ) -> Params:
        """A few more epochs, with a step size that falls to nothing."""
        state, peak = self.fresh_state(params), 1 if all_weights else _FINE_TUNING_RATE
        for n in range(epochs):

            def rates(done: np.ndarray, n: int = n) -> np.ndarray:
                share = (n + done) / epochs
                return (
                    peak * self.untrained.rate * np.minimum(share / _FINE_WARM_UP, 1) * (1 - share)
                )

            state = self.epoch(data, state, self.config.epochs + n, rates, all_weights=all_weights)[
                0
            ]
        return state.params

    def _end(self, history: History) -> int:
        """The number of epochs to run. After a stall, one more lowers the step size to nothing."""
        losses = [entry["validation"] for entry in history]
        for end in range(1 + _STALLED_EPOCHS, min(len(losses) + 1, self.config.epochs)):
            latest = losses[end - _STALLED_EPOCHS : end]
            unit = 1 if is_likelihood(self.validation) else min(latest)  # An NLL has no scale.
            if max(latest) - min(latest) < self.config.stall * unit:
                return end
        return self.config.epochs

    def epoch(
        self,
        data: TrainingSet,
        state: TrainState,
        epoch: int,
        rates: Callable[[np.ndarray], np.ndarray],
        advance: Callable[[float], None] = lambda _: None,
        all_weights: bool = False,
    ) -> tuple[TrainState, Float[np.ndarray, "update"]]:
        """One pass for each phase. Alternating by batch, the phases take turns within a pass.

        `rates` gives the step sizes from the shares of the epoch that are done.
        """
        config, template, passes = self.config, self.untrained.template, len(self.task.phases)
        # Few rows are seen many times over, so they need more weight decay in each update.
        distinct_rows = float(np.sum(data.data.lengths)) / data.copies
        share = min(config.batch_size * config.segment / distinct_rows, 0.5)
        prior_weight = config.segment / _OBSERVATIONS_IN_A_SEGMENT / distinct_rows
        weights = config.clip_norm, config.weight_decay * share, prior_weight, all_weights
        state, losses = devices.place(state, self.mesh), []
        update = train_updates if config.batches else train_updates_for_hours  # Whole passes.
        # A covariance finds a lost track by itself, and a network that does so follows outliers.
        wrong_starts = not has_capability(template, Smoothable)
        evenly_spaced = _has_only_the_usual_dt(template.model, data.data)
        for turn in range(passes):
            rng = np.random.default_rng([self.seed, epoch, turn])
            plan = make_plan(
                template.model, template.start, data.data, config, config.batches, rng, wrong_starts
            )
            index, carried = np.arange(len(plan.episode)), self.idle_slots()
            done = (turn + (index + 1) / len(index)) / passes
            phase = (turn + index * (config.alternate == "batch")) % passes
            columns = phase, rates(done), rng.integers(2**31, size=len(index))
            for first in range(0, len(index), _UPDATES_PER_CALL):
                count = min(_UPDATES_PER_CALL, len(index) - first)
                chunk = (np.resize(column[first:][:count], _UPDATES_PER_CALL) for column in columns)
                settings: PyTree = count, *weights, *chunk
                schedule = devices.place(Schedule(*settings), self.mesh)
                rows, slots = self.feed(data, plan, first, evenly_spaced)
                state, values, carried = update(
                    self.task, *self.constants, rows, schedule, state, slots, carried
                )
                losses.append(devices.fetch(values)[:count])
                advance(epoch + done[first + count - 1])
        return devices.fetch(state), np.concatenate(losses)

    def feed(
        self, data: TrainingSet, plan: Plan, first: int, evenly_spaced: bool = False
    ) -> tuple[Rows, Slots]:
        """The rows of one call's updates. Cut on the host, they have one shape for any data set."""
        slots, own = plan.slots(first, _UPDATES_PER_CALL, self.width), data.data
        whole = data.rows or Rows._make(
            (own.observations, own.states, own.inputs, None, own.modes, None)
        )
        rows = cut(whole, slots, plan.segment)
        if evenly_spaced:
            rows = rows._replace(inputs=None)  # F and Q are then worked out once for all rows.
        return devices.place((rows, slots), self.mesh, devices.BY_UPDATE_AND_SLOT)

    def idle_slots(self) -> CarriedState:
        template = self.untrained.template
        state = jax.eval_shape(template.init, template.start.mean)
        zeros = jax.tree.map(lambda a: np.zeros((self.width, *a.shape), a.dtype), state)
        return devices.place(
            CarriedState(zeros, np.zeros(self.width, bool)), self.mesh, devices.BY_SLOT
        )

    def rates(self, epoch: int, cooling: bool = False) -> Callable[[np.ndarray], np.ndarray]:
        """The step sizes through an epoch. While `cooling` they fall to nothing."""

        def at(done: np.ndarray) -> np.ndarray:
            share = (epoch + done) / self.config.epochs
            cosine = _FINAL_RATE + (1 - _FINAL_RATE) * (1 + np.cos(np.pi * share)) / 2
            level = cosine * np.minimum(1, share / _WARM_UP) if self.config.decay == "cosine" else 1
            return self.untrained.rate * level * (1 - done * cooling)

        return at


_build = jax.jit(assembled, static_argnums=0)


def _has_only_the_usual_dt(model: Model, data: Trajectories) -> bool:
    if model.inputs != ("dt",) or model.dt is None or data.inputs is None:
        return False
    steps = np.asarray(data.inputs, np.float32)[real_rows(data)]
    return bool((steps == np.float32(model.dt)).all())


def _far_worse(after: float, before: float, labelled: bool) -> bool:
    return after > (before + abs(before) / 2 if labelled else before + 1)


def _check_outcome(history: History, labelled: bool) -> None:
    """Raise an error if training diverged, which keeping the best weights would hide."""
    first, *later = (entry["validation"] for entry in history)

    # A network that only overfits has not diverged, and its best weights stand.
    ruined = _far_worse(min(later), first, labelled) and _far_worse(
        history[-1]["train"], history[0]["train"], labelled
    )
    if ruined or not math.isfinite(min(later)):
        reason = f"the validation loss went from {first:.4g} to {min(later):.4g} at best"
        raise _diverged(reason, len(later) - 1)


def _diverged(reason: str, epoch: int) -> DivergenceError:
    return DivergenceError(
        f"Training diverged: by epoch {epoch + 1}, {reason}. Lower the learning rate, shorten the "
        "segment, or check the model's f and h against the data."
    )
