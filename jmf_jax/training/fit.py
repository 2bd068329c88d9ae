"""One `fit` for every learned filter."""

import functools
import warnings
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from tqdm import tqdm

from jmf_jax import limits
from jmf_jax.errors import InputError
from jmf_jax.model import Model, first_mode_only
from jmf_jax.precision import keep_precision, precision_for
from jmf_jax.pytree import replace
from jmf_jax.training import finishing, recipes
from jmf_jax.training.calibration import Calibration, as_device_floats, calibrate, keeps_covariances
from jmf_jax.training.config import MODEL_FREE, WITH_COVARIANCE, Config, configure
from jmf_jax.training.loop import Progress, Trainer
from jmf_jax.training.regression import regression
from jmf_jax.training.splits import hold_out_validation
from jmf_jax.trajectories import Trajectories, check_data, is_labelled

_BAR = "{desc:<12}{percentage:3.0f}%|{bar:20}| {elapsed} ETA {remaining}{postfix}"


def fit(
    name: str,
    model: Model,
    data: Trajectories,
    seed: int = 0,
    *,
    validation: Trajectories | None = None,
    preset: str = "quick",
    progress: bool = False,
    **hyperparameters: Any,
) -> Any:
    """Train the named filter and return it, with the weights that did best on validation data.

    Without `validation`, part of `data` is held out for it. Without true states, `fitted-imm` and
    `neural-imm` learn from the likelihood of the observations.
    """
    session = Session(model, data, validation, seed, preset, hyperparameters, progress)
    return session.train(name).filter


class Trained(NamedTuple):
    filter: Any
    config: Config
    history: list[dict[str, Any]]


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
        hyperparameters: dict[str, Any],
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
        config = configure(name, self.preset, length, states, self.hyperparameters)
        if not self.labelled and name not in WITH_COVARIANCE:
            raise InputError(
                f"{name} needs true states, and the data have none. Add them, or use fitted-imm "
                "or neural-imm, which can learn from the observations alone."
            )
        if name in WITH_COVARIANCE and not keeps_covariances(self.model):
            raise InputError(
                f"{name} keeps covariances, for at most {limits.COVARIANCE_DIMENSION} states and "
                "observations. Use jmfnet, whose gain is factored for large states."
            )
        size = config.batch_size * config.segment * modes * max(states, config.hidden_size)
        limits.check("a batch", size, limits.VALUES // 16, "Lower batch_size or segment.")
        return config

    def train(self, name: str) -> Trained:
        if name not in self.trained:
            config = self.config(name)
            with precision_for(self.data.observations, self.data.states):
                filter, history = self._run(name, self.trainer(name, config))
                if name in WITH_COVARIANCE and self.labelled:
                    filter = finishing.with_tightest_gate(filter, self.data, self.validation)
                if name == "neural-imm" and self.labelled:
                    filter = finishing.with_honest_widths(filter, self.validation)
            self.trained[name] = Trained(keep_precision(filter), config, history)
        return self.trained[name]

    def trainer(self, name: str, config: Config) -> Trainer:
        key, calibration = jax.random.key(self.seed), self._calibration
        unit = calibration.scales.error
        if name == "fitted-imm":
            untrained = recipes.fitted_imm(self.model, calibration, self.seed)
        elif name == "neural-imm":
            fitted = self.train("fitted-imm").filter
            untrained = recipes.neural_imm(fitted, calibration, config, key, self.labelled)
        elif name in MODEL_FREE:
            guess = regression(self.model, self.data, self.validation, calibration.scales)
            untrained = recipes.without_model(name, self.model, guess, calibration, config, key)
        elif name == "kalmannet" and len(self.model.modes) > 1:
            calibration = _quiet_calibration(
                first_mode_only(self.model), self.data, self.validation
            )
            untrained = recipes.jmfnet(self.model, calibration, config, key, switching=False)
        else:
            untrained = recipes.jmfnet(self.model, calibration, config, key, name == "jmfnet")
        return Trainer(untrained, as_device_floats(unit), self.data, config, self.seed)

    @functools.cached_property
    def _calibration(self) -> Calibration:
        return _quiet_calibration(self.model, self.data, self.validation)

    def _run(self, name: str, trainer: Trainer) -> tuple[Any, list[dict[str, Any]]]:
        learner = trainer.first_learner()
        like = Progress(learner, learner.params, [])
        progress = self.store.load(name, like) if self.store else None
        done = len(progress.history) - 1 if progress else 0
        shape: Any = {
            "desc": name,
            "initial": done,
            "total": trainer.config.epochs,
            "bar_format": _BAR,
        }
        with tqdm(**shape, disable=not self.progress, mininterval=0.5) as bar:

            def advance(epochs: float) -> None:
                bar.update(min(epochs, trainer.config.epochs) - bar.n)

            for progress in trainer.epochs(self.validation, progress, advance):  # noqa: B020
                bar.set_postfix_str(f"validation {progress.history[-1]['validation']:.4g}")
                if self.store:
                    self.store.save(name, progress)
        assert progress is not None
        return trainer.filter(progress.best), progress.history


def _quiet_calibration(model: Model, data: Trajectories, validation: Trajectories) -> Calibration:
    """Calibration tries noise levels that may well fail, and that is no news for the user."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return calibrate(model, data, validation)
