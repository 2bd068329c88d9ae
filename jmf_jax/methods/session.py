"""Train several methods on one data set."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Protocol

import jax
import numpy as np
from tqdm import tqdm

from jmf_jax.calibration.calibration import Calibration, calibrate
from jmf_jax.core import limits
from jmf_jax.core.errors import InputError
from jmf_jax.core.precision import as_device_floats, keep_precision, precision_for
from jmf_jax.core.pytree import replace
from jmf_jax.filters.capabilities import LearnedFilter
from jmf_jax.methods import auto
from jmf_jax.methods.config import Config, Preset
from jmf_jax.methods.method import Setup, Trained
from jmf_jax.methods.registry import AUTO, method_named
from jmf_jax.methods.sizing import thinning_for, with_long_segments
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import Statistics, given_entries
from jmf_jax.model.trajectories import Trajectories, checked_data, is_labelled
from jmf_jax.training.loop import Progress, Trainer, held_out
from jmf_jax.training.segments import thinned
from jmf_jax.training.splits import Fold, in_folds, is_scarce

_BAR = "{desc:<12}{percentage:3.0f}%|{bar:20}| {elapsed} ETA {remaining}{postfix}"


class Store(Protocol):
    """Where progress is kept between processes."""

    def load(self, name: str, like: Progress) -> Progress | None: ...

    def save(self, name: str, progress: Progress) -> None: ...


class Session:
    """Trains filters on one data set, and does only once what several of them need."""

    def __init__(
        self,
        model: Model,
        data: Trajectories,
        validation: Trajectories | None,
        seed: int,
        preset: str,
        hyperparameters: Preset,
        progress: bool = False,
        store: Store | None = None,
        statistics: Statistics | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError("fit takes a filter's name, a Model, then Trajectories.")
        if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**31:
            raise InputError(f"seed must be a whole number from 0 to 2^31 - 1, not {seed!r}.")
        self.known = {} if statistics is None else given_entries(model, statistics)
        data = checked_data(model, data)
        validation = None if validation is None else checked_data(model, validation)
        self.labelled = is_labelled(data)
        data, validation = jax.tree.map(np.asarray, (data, validation))
        if not self.labelled:
            data, validation = (part and replace(part, states=None) for part in (data, validation))
        self.scarce = is_scarce(data)
        shared: dict[str, Any] = {
            k: hyperparameters[k] for k in ("folds", "thinning") if k in hyperparameters
        }
        self._shared = Config(**shared)
        self._thorough = self._shared.folds > 0
        self._whole_folds = [Fold(np.arange(len(data)), validation)]
        if validation is None:
            data, self._whole_folds = in_folds(data, self._shared.folds)
        validation = self._whole_folds[0].validation
        assert validation is not None
        if data.observations.shape[1] < 2:
            raise InputError("Training needs trajectories of at least two rows.")
        if self.labelled and not (is_labelled(data) and is_labelled(validation)):
            raise InputError(
                "Both the training and the validation trajectories need some true states. Put a "
                "labelled trajectory last, or give the validation data yourself."
            )
        self.model, self.data, self.validation = model, data, validation
        self.seed, self.preset, self.hyperparameters = int(seed), preset, hyperparameters
        self.progress, self.store = progress, store
        self.trained: dict[str, Trained] = {}
        self.stored: Mapping[str, Preset] = {}  # The hyperparameters of a run that is resumed.
        self._of_folds: dict[str, list[LearnedFilter]] = {}

    def candidates(self) -> list[str]:
        names = auto.candidates(self.model, self.labelled, self.scarce)
        return (
            names[:1] if self._thinning > 1 else names
        )  # A network would never see the full rate.

    def config(self, name: str) -> Config:
        """The filter's hyperparameters, or an error if it cannot learn from these data."""
        (modes, states, _), length = self.model.shape, int(np.max(self.data.lengths))
        method, given = method_named(name), self.stored.get(name, self.hyperparameters)
        config = method.configure(self.preset, self.model, length, self.scarce, given)
        if why_unsuitable := method.why_unsuitable(self.model, self.labelled):
            raise InputError(why_unsuitable)
        config = dataclasses.replace(config, thinning=self._thinning)
        if method.follows_memory(config) and config.segment < length:
            config = with_long_segments(config, self._calibration.memory, length, given)
        size = config.batch_size * config.segment * modes * max(states, config.hidden_size)
        limits.check("a batch", size, limits.VALUES // 16, "Lower batch_size or segment.")
        return config

    def train(self, name: str) -> Trained:
        if name not in self.trained:
            with precision_for(self.data.observations, self.data.states):
                if name == AUTO:
                    tried = {each: self.train(each) for each in self.candidates()}
                    self.trained[name] = auto.chosen(tried, self.labelled)
                else:
                    self.trained[name] = self._train(name)
        return self.trained[name]

    def trainer(self, name: str) -> Trainer:
        method, config = method_named(name), self.config(name)

        def of_fold(other: str, fold: int) -> LearnedFilter:
            self.train(other)
            return self._of_folds[other][fold]

        untrained = []
        for fold in range(len(self._folds)):
            trained = {other: functools.partial(of_fold, other, fold) for other in method.builds_on}
            parts = self.model, self.data, self.validation, self._calibration
            untrained.append(method.build(Setup(*parts, config, self.seed, trained, self.known)))
        unit = as_device_floats(self._calibration.scales.error)
        return Trainer(untrained, self._folds, unit, self.data, config, self.seed)

    @functools.cached_property
    def _thinning(self) -> int:
        if (
            "thinning" in self.hyperparameters
            or self.labelled
            or not (self.scarce and self._thorough)
        ):
            return self._shared.thinning
        return thinning_for(self.model, self.data, self._calibrated(self.data))

    @functools.cached_property
    def _calibration(self) -> Calibration:
        return self._calibrated(self._thinned(self.data))

    @functools.cached_property
    def _folds(self) -> list[Fold]:
        return [Fold(rows, data and self._thinned(data)) for rows, data in self._whole_folds]

    def _thinned(self, data: Trajectories) -> Trajectories:
        return replace(data, observations=thinned(data.observations, self._thinning))

    def _calibrated(self, data: Trajectories) -> Calibration:
        with precision_for(self.data.observations, self.data.states):
            return calibrate(self.model, data, self.validation, self._thorough, self.known)

    def _train(self, name: str) -> Trained:
        trainer = self.trainer(name)
        learners, best, history = self._run(name, trainer)
        if len(self._folds) > 1:
            best = trainer.shrunk([learner.params for learner in learners])
        filters = self._of_folds[name] = trainer.filters(best)
        for finish in method_named(name).finishing if self.labelled else ():
            unseen = held_out(filters, self._folds)
            filters = [finish(filter, unseen) for filter in filters]
        filters = keep_precision(filters)
        return Trained(filters[-1], self.config(name), history, held_out(filters, self._folds))

    def _run(self, name: str, trainer: Trainer) -> Progress:
        progress = trainer.first_progress()
        progress = (self.store and self.store.load(name, progress)) or progress
        epochs, done = trainer.config.epochs, max(len(progress.history) - 1, 0)
        with tqdm(
            None, name, epochs, initial=done, bar_format=_BAR, disable=not self.progress
        ) as bar:

            def advance(reached: float) -> None:
                bar.update(min(reached, epochs) - bar.n)

            for progress in trainer.epochs(progress, advance):  # noqa: B020
                bar.set_postfix_str(f"validation {progress.history[-1]['validation']:.4g}")
                if self.store:
                    self.store.save(name, progress)
            advance(epochs)
        return progress
