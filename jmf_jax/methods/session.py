"""Train several methods on one data set."""

import functools
from typing import Protocol

import jax
import numpy as np
from tqdm import tqdm

from jmf_jax.calibration.calibration import Calibration, calibrate
from jmf_jax.core import limits
from jmf_jax.core.errors import InputError
from jmf_jax.core.precision import as_device_floats, keep_precision, precision_for
from jmf_jax.core.pytree import replace
from jmf_jax.filters.capabilities import LearnedFilter
from jmf_jax.methods.config import Config, Preset
from jmf_jax.methods.method import Materials, Trained
from jmf_jax.methods.registry import method_named
from jmf_jax.model.model import Model
from jmf_jax.model.trajectories import Trajectories, check_data, is_labelled
from jmf_jax.training.loop import History, Progress, Trainer
from jmf_jax.training.splits import hold_out_validation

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
    ) -> None:
        if not isinstance(model, Model):
            raise InputError("fit takes a filter's name, a Model, then Trajectories.")
        if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**31:
            raise InputError(f"seed must be a whole number from 0 to 2^31 - 1, not {seed!r}.")
        for part in (data,) if validation is None else (data, validation):
            check_data(model, part)
        self.labelled = is_labelled(data)
        data, validation = jax.tree.map(np.asarray, (data, validation))
        if validation is None:
            data, validation = hold_out_validation(data)
        if data.observations.shape[1] < 2:
            raise InputError("Training needs trajectories of at least two rows.")
        if not self.labelled:
            data, validation = replace(data, states=None), replace(validation, states=None)
        elif not (is_labelled(data) and is_labelled(validation)):
            raise InputError(
                "Both the training and the validation trajectories need some true states. Put a "
                "labelled trajectory last, or give the validation data yourself."
            )
        self.model, self.data, self.validation = model, data, validation
        self.seed, self.preset, self.hyperparameters = int(seed), preset, hyperparameters
        self.progress, self.store = progress, store
        self.trained: dict[str, Trained] = {}

    def config(self, name: str) -> Config:
        """The filter's hyperparameters, or an error if it cannot learn from these data."""
        (modes, states, _), length = self.model.shape, int(np.max(self.data.lengths))
        config = method_named(name).configure(self.preset, length, states, self.hyperparameters)
        if obstacle := method_named(name).obstacle(self.model, self.labelled):
            raise InputError(obstacle)
        size = config.batch_size * config.segment * modes * max(states, config.hidden_size)
        limits.check("a batch", size, limits.VALUES // 16, "Lower batch_size or segment.")
        return config

    def train(self, name: str) -> Trained:
        if name not in self.trained:
            config = self.config(name)
            with precision_for(self.data.observations, self.data.states):
                filter, history = self._run(name, self.trainer(name))
                for finish in method_named(name).finishing if self.labelled else ():
                    filter = finish(filter, self._materials(name))
            self.trained[name] = Trained(keep_precision(filter), config, history)
        return self.trained[name]

    def trainer(self, name: str) -> Trainer:
        given = self._materials(name)
        unit = as_device_floats(given.calibration.scales.error)
        return Trainer(method_named(name).build(given), unit, self.data, given.config, self.seed)

    def _materials(self, name: str) -> Materials:
        trained = {other: self.train(other).filter for other in method_named(name).builds_on}
        parts = self.model, self.data, self.validation, self._calibration
        return Materials(*parts, self.config(name), self.seed, trained)

    @functools.cached_property
    def _calibration(self) -> Calibration:
        return calibrate(self.model, self.data, self.validation)

    def _run(self, name: str, trainer: Trainer) -> tuple[LearnedFilter, History]:
        learner = trainer.first_learner()
        like = Progress(learner, learner.params, [])
        progress = self.store.load(name, like) if self.store else None
        done = len(progress.history) - 1 if progress else 0
        bar = tqdm(
            None,
            name,
            trainer.config.epochs,
            initial=done,
            bar_format=_BAR,
            disable=not self.progress,
        )
        with bar:

            def advance(epochs: float) -> None:
                bar.update(min(epochs, trainer.config.epochs) - bar.n)

            for progress in trainer.epochs(self.validation, progress, advance):  # noqa: B020
                bar.set_postfix_str(f"validation {progress.history[-1]['validation']:.4g}")
                if self.store:
                    self.store.save(name, progress)
        assert progress is not None
        return trainer.filter(progress.best), progress.history
