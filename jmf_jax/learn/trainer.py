"""`fit_sgd` with the batches, the loss and the optimiser that the hyperparameters describe."""

import dataclasses
import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from tqdm import tqdm

from jmf_jax._utils.errors import DivergenceError
from jmf_jax._utils.precision import as_device_floats
from jmf_jax._utils.pytree import replace
from jmf_jax.filters.jmfnet import BaseJMFNet
from jmf_jax.learn.augmentation import augmented, thinned
from jmf_jax.learn.config import Config
from jmf_jax.learn.labels import with_model_labels
from jmf_jax.learn.losses import SegmentLoss
from jmf_jax.learn.optimisers import Turns, optimiser
from jmf_jax.learn.segments import Segments, TrainingSet
from jmf_jax.learn.setup import Setup
from jmf_jax.learn.sgd import History, Monitor, Progress, fit_sgd
from jmf_jax.learn.tunable import Trainable, Tunable, as_filter
from jmf_jax.learn.tunable_imm import TunableIMM
from jmf_jax.learn.validation import Validation
from jmf_jax.model.equations import is_seen
from jmf_jax.model.trajectories import Trajectories

Choices = dict[str, Any]  # What the data decided, for the record of a run.

_BAR = "{desc:<15}{percentage:3.0f}%|{bar:20}| {elapsed} ETA {remaining}{postfix}"
# A filter's errors last, so in weighing the data against a parameter's spread, a segment counts as
# only so many independent observations.
_OBSERVATIONS_IN_A_SEGMENT = 4
_LARGEST_SHARE = 0.15  # Of the data in a batch, for the weight decay. More would erase the weights.
_GAIN_TURN = 3  # Updates of the gain network for each of the mode network, which learns less.
_LABEL_WEIGHT, _MODEL_LABEL_WEIGHT = 3.0, 0.1  # Of the user's labels, and of a model's.
_REFINING_SHARE = 0.35  # Of the epochs.
_MEMORISING_PASSES = 10  # Over the data. In fewer, a small network does not learn its noise.


class Store(Protocol):
    """Where progress is kept between processes."""

    def load(self, name: str, fresh: Progress, filter: Trainable) -> Progress | None: ...

    def save(self, name: str, progress: Progress) -> None: ...


class Trainer(NamedTuple):
    """`filter` is untrained."""

    filter: Trainable
    setup: Setup
    config: Config

    @property
    def is_network(self) -> bool:
        """If not, it has few weights and keeps the last. Its best epoch is only the luckiest."""
        return not isinstance(self.filter, TunableIMM)

    def turns(self, batches: int) -> Turns:
        """Of ALS, with the mode network first, as in the paper's Algorithm 2."""
        groups = sorted(self.filter.params, key=lambda name: name != "mode")
        if len(groups) < 2 or not self.is_network or self.config.schedule != "als":
            return ()
        if self.config.alternate == "epoch":
            return tuple((name, batches) for name in groups)
        return tuple((name, _GAIN_TURN if name == "gain" else 1) for name in groups)

    def in_round(self, n: int) -> "Trainer":
        batches = self.config.batches * self.config.growth**n
        return self._replace(config=dataclasses.replace(self.config, batches=batches))

    def training_set(
        self, data: Trajectories, tuned: Trainable = None
    ) -> tuple[TrainingSet, list[str]]:
        """With any augmentation, and its names. `tuned` is the filter, if it has changed."""
        config, setup, filter = self.config, self.setup, self.filter if tuned is None else tuned
        if config.spacing:
            return thinned(data, config.spacing), []
        seen = (
            config.epochs
            * config.batches
            * max(len(self.turns(1)), 1)
            * config.batch_size
            * config.segment
        )
        memorises = config.augment == "auto" and seen > _MEMORISING_PASSES * np.sum(data.lengths)
        found: tuple[TrainingSet, list[str]] = TrainingSet(data), []
        # Copies that were made with the guessed parameters would bias the fitted IMM's.
        if self.is_network and (memorises or config.augment == "on"):
            found = augmented(as_filter(filter), setup.calibration, data)
        has_modes = isinstance(filter, BaseJMFNet) or config.gain == "local"
        if has_modes and len(setup.model.modes) > 1 and not setup.has_labels:
            return with_model_labels(found[0], filter, setup), found[1]
        return found

    def arguments(self, given: TrainingSet, epochs: int, slower: float = 1.0) -> dict[str, Any]:
        """Those of `fit_sgd`."""
        config, data, filter = self.config, given.data, self.filter
        template = filter.template if isinstance(filter, Tunable) else filter
        start = getattr(template, "start", self.setup.calibration.start)
        # Thinned readings are fitted by their likelihood, and none is withheld.
        config = dataclasses.replace(config, horizon=0) if config.spacing else config
        segments, rows = Segments(template.model, start, given, config), np.sum(data.lengths)
        batches, distinct_rows = config.batches or segments.updates_in_a_pass, rows / given.copies
        # Few rows are seen many times over, so they need more weight decay in each update.
        decay = config.weight_decay * min(
            config.batch_size * config.segment / distinct_rows, _LARGEST_SHARE
        )
        turns = self.turns(batches)
        updates = epochs * batches * max(len(turns), 1)
        terms = is_seen(data.observations if data.states is None else data.states).sum() / rows
        terms *= config.batch_size / segments.size  # The slots that fill up the devices are idle.
        prior_weight = config.segment / _OBSERVATIONS_IN_A_SEGMENT / distinct_rows
        loss = SegmentLoss(
            self.setup.unit(config),
            terms,
            prior_weight,
            _LABEL_WEIGHT if self.setup.has_labels else _MODEL_LABEL_WEIGHT,
            config.tempering,
            config.nll_weight,
            correlations=isinstance(filter, BaseJMFNet),  # An IMM's follow from its equations.
        )
        rate = slower * (config.learning_rate if self.is_network else config.statistics_rate)
        return {
            "data": segments,
            "loss": as_device_floats(loss),
            "optimizer": optimiser(config, rate, updates, decay, turns),
            "updates": updates,
            "epochs": epochs,
        }

    def trained(
        self, name: str, given: TrainingSet, validation: Validation, store: Store | None, show: bool
    ) -> tuple[Trainable, History, int]:
        """The filter, the losses and the epoch that is kept. Validation may ask for more rounds."""
        config, filter, history = self.config, self.filter, History()
        for n in range(config.rounds):
            key = f"{name}-{n + 1}" if n else name
            with tqdm(None, key, config.epochs, bar_format=_BAR, disable=not show) as bar:
                monitor = _Watcher(key, filter, store, bar)
                arguments = self.in_round(n).arguments(given, config.epochs, 0.5**n)
                seed = self.setup.seed + 1000 * n
                filter = fit_sgd(
                    filter, **arguments, validation=validation, seed=seed, monitor=monitor
                )
                monitor.advanced(config.epochs)
            if not self.is_network:
                filter = replace(filter, params=monitor.latest)
            history += monitor.history[bool(n) :]
            losses = [entry["validation"] for entry in monitor.history]
            gain = min(losses[: int(len(losses) * (1 - config.stall_over)) + 1]) - min(losses)
            if not gain > config.stall * (1 if validation.is_likelihood else min(losses)):
                break
        self._check_outcome(history, given, validation.is_likelihood)
        best = int(np.argmin([entry["validation"] for entry in history]))
        return filter, history, best if self.is_network else len(history) - 1

    def refined(
        self, filter: Trainable, given: TrainingSet, slower: float, check: Validation | None = None
    ) -> Trainable:
        """An epoch or more with a schedule of their own. `check` may reject a network's."""
        epochs = max(1, round(_REFINING_SHARE * self.config.epochs))
        arguments, check = self.arguments(given, epochs, slower), check if self.is_network else None
        return fit_sgd(filter, **arguments, validation=check, seed=self.setup.seed + 1)

    def _check_outcome(self, history: History, given: TrainingSet, is_likelihood: bool) -> None:
        """Raise an error if training diverged, which keeping the best weights would hide."""

        def far_worse(after: float, before: float) -> bool:
            return after > before + (1 if is_likelihood else abs(before) / 2)

        first, *later = (entry["validation"] for entry in history)
        # A filter that only overfits has not diverged: its training loss is no worse.
        if not math.isfinite(min(later)) or (
            far_worse(min(later), first)
            and far_worse(history[-1]["train"], self._untrained_loss(given))
        ):
            raise DivergenceError(
                f"Training diverged: the validation loss went from {first:.4g} to "
                f"{min(later):.4g} at best. Lower the learning rate, shorten the segment, or check "
                "the model's f and h against the data."
            )

    def _untrained_loss(self, given: TrainingSet) -> float:
        """Over an epoch. The first batch alone is too easy: it has no errors that have built up."""
        monitor, frozen = Monitor(), self.arguments(given, 1, slower=0)
        fit_sgd(self.filter, **frozen, seed=self.setup.seed, monitor=monitor)
        return monitor.history[-1]["train"]


class _Watcher(Monitor):
    def __init__(self, name: str, filter: Trainable, store: Store | None, bar: tqdm) -> None:
        self.name, self.filter, self.store, self.bar = name, filter, store, bar

    def resumed(self, fresh: Progress) -> Progress:
        progress = (self.store and self.store.load(self.name, fresh, self.filter)) or fresh
        self.latest = progress.learner.params
        return progress

    def advanced(self, epochs: float) -> None:
        self.bar.update(epochs - self.bar.n)

    def finished_epoch(self, progress: Progress) -> None:
        self.latest = progress.learner.params
        self.bar.set_postfix_str(f"validation {progress.history[-1]['validation']:.4g}")
        if self.store:
            self.store.save(self.name, progress)
