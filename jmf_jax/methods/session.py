"""Train several methods on one data set."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from jmf_jax.calibration.augmentation import augmented
from jmf_jax.calibration.calibration import Calibration, calibrate, keeps_covariances
from jmf_jax.calibration.context import pooled
from jmf_jax.core import limits
from jmf_jax.core.compiling import make_room_for_programs
from jmf_jax.core.errors import InputError
from jmf_jax.core.precision import as_device_floats, keep_precision, precision_for
from jmf_jax.core.pytree import AnyArray, replace
from jmf_jax.filters.capabilities import LearnedFilter
from jmf_jax.methods import auto
from jmf_jax.methods.config import Config, Preset, without_retired
from jmf_jax.methods.method import Setup, Trained
from jmf_jax.methods.naming import with_nearest_names
from jmf_jax.methods.registry import AUTO, method_named
from jmf_jax.methods.sizing import (
    fine_tuning_epochs,
    thinning_for,
    wants_augmentation,
    with_long_segments,
)
from jmf_jax.model.equations import is_seen
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import Statistics, known_entries
from jmf_jax.model.trajectories import Trajectories, check_labels, checked_data, has_true_states
from jmf_jax.training.loop import Progress, Trainer, TrainingSet
from jmf_jax.training.losses import clearly_better, loss_knee
from jmf_jax.training.segments import thinned
from jmf_jax.training.splits import Split, for_validation

_BAR = "{desc:<12}{percentage:3.0f}%|{bar:20}| {elapsed} ETA {remaining}{postfix}"


class Store(Protocol):
    """Where progress is kept between processes."""

    def load(self, name: str, trainer: Trainer) -> Progress | None: ...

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
        use_modes: bool = False,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError("fit takes a filter's name, a Model, then Trajectories.")
        if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**31:
            raise InputError(f"seed must be a whole number from 0 to 2^31 - 1, not {seed!r}.")
        self.known = known_entries(model, statistics)
        data = checked_data(model, data)
        validation = None if validation is None else checked_data(model, validation)
        self.has_states = has_true_states(data)
        data, validation = jax.tree.map(np.asarray, (data, validation))
        if not self.has_states:
            data, validation = (part and replace(part, states=None) for part in (data, validation))
        self.hyperparameters, self.recordings = without_retired(hyperparameters), len(data)
        self.given, self.use_modes = (data, validation), bool(use_modes)
        if use_modes:
            check_labels(model, data)
            if validation is not None and validation.modes is None:
                raise InputError("The validation data need labelled modes too, to choose by.")
        if not self.has_states and _is_constant(data):
            raise InputError(
                "The observations are constant, so there is nothing to learn. Check the columns."
            )
        data, validation = (
            part and _for_training(model, part, use_modes) for part in (data, validation)
        )
        self._all = data
        split = (
            for_validation(data)
            if validation is None
            else Split(data, np.arange(len(data)), validation)
        )
        self.model, (self.data, self.trains_on, self.validation) = model, split
        if self.data.observations.shape[1] < 2:
            raise InputError("Training needs trajectories of at least two rows.")
        if self.has_states and not (
            has_true_states(self.data) and has_true_states(self.validation)
        ):
            raise InputError(
                "Both the training and the validation trajectories need some true states. Put a "
                "labelled trajectory last, or give the validation data yourself."
            )
        self.seed, self.preset, self.progress, self.store = int(seed), preset, progress, store
        self.trained: dict[str, Trained] = {}
        self.stored: Mapping[str, Preset] = {}  # The hyperparameters of a run that is resumed.
        self._unfinished: dict[str, tuple[LearnedFilter, LearnedFilter]] = {}

    def candidates(self) -> list[str]:
        """For `auto`. Of the methods that adapt the fitted IMM, only the simplest is tried."""
        names = auto.candidates(self.model, self.has_states)
        if self._thinning > 1:  # A network would never see the full rate of observations.
            return names[:1]
        if not (self.model.states or self.use_modes):  # It would explain the modes away.
            return names[:1]
        return names[:2] + [n for n in names[2:] if not method_named(n).is_imm(self.config(n))]

    def config(self, name: str) -> Config:
        """The filter's hyperparameters, or an error if it cannot learn from these data."""
        (modes, states, _), length = self.model.shape, int(np.max(self.data.lengths))
        method, given = method_named(name), self.stored.get(name, self.hyperparameters)
        config = method.configure(self.preset, self.model, length, self.recordings, given)
        if problem := method.why_unsuitable(self.model, self.has_states, self.use_modes):
            raise InputError(problem)
        if method.solve:
            return config
        config = dataclasses.replace(config, thinning=self._thinning)
        if method.is_imm(config) and config.segment < length:
            config = with_long_segments(config, self._calibration.memory, length, given)
        size = config.batch_size * config.segment * modes * max(states, config.hidden_size)
        limits.check("a batch", size, limits.VALUES // 16, "Lower batch_size or segment.")
        return config

    def train(self, name: str) -> Trained:
        if name not in self.trained:
            make_room_for_programs()
            with precision_for(self.data.observations, self.data.states):
                if name == AUTO:
                    tried = {each: self.train(each) for each in self.candidates()}
                    knee = loss_knee(self.config(next(iter(tried))).tempering, self._unit)
                    self.trained[name] = auto.chosen(tried, knee)
                elif solve := method_named(name).solve:
                    self.config(name)
                    self.trained[name] = solve(self.model, self._all, self.known, self.seed)
                else:
                    self.trained[name] = self._train(name)
        return self.trained[name]

    def trainer(self, name: str, final: bool = False) -> Trainer:
        """It builds on filters that have not seen the held-out recordings, unless it is `final`."""
        method, config = method_named(name), self.config(name)

        def built_on(other: str) -> LearnedFilter:
            self.train(other)
            return self._unfinished[other][final]

        trained = {other: functools.partial(built_on, other) for other in method.builds_on}
        parts = self.model, self.training_part, self.validation, self._calibration
        assert method.build is not None
        untrained = method.build(Setup(*parts, config, self.seed, trained, self.known))
        return Trainer(
            untrained,
            self._unit,
            self._thinned(self._for(name, self.validation)),
            config,
            self.seed,
        )

    @functools.cached_property
    def training_part(self) -> Trajectories:
        return self.data if len(self.trains_on) == len(self.data) else self.data[self.trains_on]

    @functools.cached_property
    def _unit(self) -> Float[AnyArray, "state"]:
        """The typical error of each state, in which losses are measured."""
        scales, structure = self._calibration.scales, self._calibration.structure
        return as_device_floats(pooled(scales.error, structure.state_vectors if structure else ()))

    @functools.cached_property
    def _thinning(self) -> int:
        given: Any = next(iter(self.stored.values()), self.hyperparameters)
        if "thinning" in given or self.has_states:
            return Config(thinning=given.get("thinning", 1)).thinning
        return thinning_for(self.model, self.data, lambda: self._calibrated(self.data))

    @functools.cached_property
    def _calibration(self) -> Calibration:
        return self._calibrated(
            self._thinned(self.data if keeps_covariances(self.model) else self.training_part)
        )

    def _for(self, name: str, data: Trajectories) -> Trajectories:
        """Labels are hidden from a filter that does not weigh the modes."""
        return data if method_named(name).weighs_modes else replace(data, modes=None)

    def _thinned(self, data: Trajectories) -> Trajectories:
        return replace(data, observations=thinned(data.observations, self._thinning))

    def _calibrated(self, data: Trajectories) -> Calibration:
        with precision_for(self.data.observations, self.data.states):
            return calibrate(self.model, data, self.validation, self.known)

    def _train(self, name: str) -> Trained:
        """Train on some recordings, choose on the others, then fine-tune on all."""
        method, config, trainer = method_named(name), self.config(name), self.trainer(name)
        augments = method.augments and wants_augmentation(config, trainer, self.training_part)

        def training_set(data: Trajectories) -> tuple[TrainingSet, list[str]]:
            if not augments:
                return TrainingSet(data), []
            return augmented(trainer.untrained.template, self._calibration, data)

        part, whole = (self._for(name, data) for data in (self.training_part, self.data))
        first, additions = training_set(part)
        _, params, history = self._run(name, trainer, first)
        best_epoch = trainer.kept_epoch(history)
        choices: dict[str, Any] = {
            "held_out": len(self.validation),
            "epoch": best_epoch,
            "augmented": additions,
        }

        # What augmentation and the body's frame leave out may be real, so try it in fine-tuning.
        late, epochs, refined = bool(trainer.untrained.late), fine_tuning_epochs(config), False
        if additions or late:
            tried = trainer.fine_tuned(TrainingSet(part), params, epochs, late)
            refined = clearly_better(
                trainer.losses(tried), trainer.losses(params), trainer.validation
            )
            choices["map_fixed_parts" if late else "tuned_as_recorded"] = refined
            params = tried if refined else params
        validated = filter = trainer.filter(params)

        if len(self.trains_on) < len(self.data):
            trainer = self.trainer(name, final=True) if method.is_imm(config) else trainer
            if best_epoch or refined or not method.builds_on:
                everything = TrainingSet(whole) if refined else training_set(whole)[0]
                params = trainer.fine_tuned(everything, params, epochs, late and refined)
            filter = trainer.filter(params)
        if method.renames_modes and not self.use_modes and len(self.model.modes) > 1:
            validated, filter = with_nearest_names(self.model, self.known, validated, filter)
        self._unfinished[name] = validated, filter

        for finish in method.finishing if self.has_states else ():
            validated, filter = finish(validated, filter, self.validation, self.training_part)
        validated, filter = keep_precision((validated, filter))
        choices |= {"segment": config.segment, "thinning": config.thinning}
        return Trained(filter, config, history, validated, trainer.validation, choices)

    def _run(self, name: str, trainer: Trainer, data: TrainingSet) -> Progress:
        progress = trainer.first_progress()
        progress = (self.store and self.store.load(name, trainer)) or progress
        epochs, done = trainer.config.epochs, max(len(progress.history) - 1, 0)
        with tqdm(
            None, name, epochs, initial=done, bar_format=_BAR, disable=not self.progress
        ) as bar:

            def advance(reached: float) -> None:
                bar.update(min(reached, epochs) - bar.n)

            for progress in trainer.epochs(data, progress, advance):  # noqa: B020
                bar.set_postfix_str(f"validation {progress.history[-1]['validation']:.4g}")
                if self.store:
                    self.store.save(name, progress)
            advance(epochs)
        return progress


def _for_training(model: Model, data: Trajectories, use_modes: bool) -> Trajectories:
    """No filter sees a mode unless asked to. With no state, x0 is empty, and so is known."""
    x0 = data.x0 if model.states else np.zeros((len(data), 0))
    return replace(data, modes=data.modes if use_modes else None, x0=x0, labels=())


def _is_constant(data: Trajectories) -> bool:
    columns = np.moveaxis(np.asarray(data.observations), -1, 0)
    seen = [column[is_seen(column)] for column in columns]
    return any(map(len, seen)) and all((each == each[:1]).all() for each in seen)
