"""The recipe of `fit`. Filters that are trained on one data set share what they can."""

import sys
from collections.abc import Mapping
from typing import NamedTuple

from jaxtyping import PyTree

from jmf_jax.core.compiling import make_room_for_programs
from jmf_jax.core.errors import DivergenceError, InputError
from jmf_jax.core.precision import keep_precision, precision
from jmf_jax.core.pytree import replace
from jmf_jax.filters.fitted_imm import plain_fields
from jmf_jax.filters.tunable import assembled
from jmf_jax.filters.tunable_imm import tunable
from jmf_jax.learn import choice
from jmf_jax.learn.calibration.calibration import keeps_covariances
from jmf_jax.learn.calibration.usual import with_usual
from jmf_jax.learn.config import Config, Preset, without_retired
from jmf_jax.learn.error_bars import with_calibrated_covariance
from jmf_jax.learn.fitted_imm import chosen_imm
from jmf_jax.learn.methods import AUTO, adapts_imm, configured, method_named
from jmf_jax.learn.mle.mle import maximum_likelihood
from jmf_jax.learn.naming import with_nearest_names
from jmf_jax.learn.precision import with_whole_constants
from jmf_jax.learn.recordings import prepared
from jmf_jax.learn.setup import Setup
from jmf_jax.learn.sgd import History
from jmf_jax.learn.trainer import Store, Trainer
from jmf_jax.learn.validation import Validation
from jmf_jax.model.constraints import constraints_of
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import Statistics, known_entries
from jmf_jax.model.trajectories import Trajectories

_REFITTING_RATE = 0.4  # Of the first run's. It must not undo what validation chose.


class Trained(NamedTuple):
    """`validated` is the filter before it was also trained on the held-out recordings."""

    filter: PyTree
    config: Config
    history: History
    validated: PyTree
    validation: Validation
    choices: dict[str, PyTree]  # What the data decided.
    verdict: str | None = None


class Training:
    """The arguments are those of `fit`. `store` keeps the progress, for a later process."""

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
        known = known_entries(model, statistics)
        self.setup = Setup(model, prepared(model, data, validation, use_modes), known, seed)
        self.preset, self.hyperparameters = preset, without_retired(hyperparameters)
        self.progress, self.store = progress, store
        self.stored: Mapping[str, Preset] = {}  # The hyperparameters of a run that is resumed.
        self._trained: dict[str, Trained] = {}
        self._descents: dict[tuple[str, Setup], Trained] = {}

    def train(self, name: str) -> Trained:
        if name not in self._trained:
            make_room_for_programs()
            with precision(self.setup.double):
                found = self._best() if name == AUTO else self._finished(name)
            self._trained[name] = found._replace(filter=keep_precision(found.filter))
        return self._trained[name]

    def _descended(self, name: str, setup: Setup) -> Trained:
        """Train on most recordings, choose on the others, then refine on all."""
        if (name, setup) in self._descents:
            return self._descents[name, setup]
        trainer, data = self.trainer(name, setup), setup.data
        validation = setup.validation(trainer.config)

        # 1) Gradient descent. A network keeps the epoch that is best on the held-out recordings.
        first, additions = trainer.training_set(data.part)
        key = name if setup.model is self.setup.model else f"{name}-of-one-mode"
        tuned, history, epoch = trainer.trained(key, first, validation, self.store, self.progress)
        choices = {"held_out": len(data.held_out), "epoch": epoch, "augmented": additions}

        # 2) The fitted IMM keeps only the changes that the held-out recordings clearly prefer.
        if name == "fitted-imm":
            tuned, kept = chosen_imm(trainer, tuned, first, validation)
            choices |= kept
        validated = filter = assembled(tuned)

        # 3) Refine on all the recordings, on top of a fitted IMM that was refined too.
        if len(data.part) < len(data.whole):
            if adapts_imm(name, trainer.config):
                tuned = replace(tuned, **plain_fields(self._descended("fitted-imm", setup).filter))
            if choices["epoch"]:
                tuned = trainer.in_round((len(history) - 2) // trainer.config.epochs).refined(
                    tuned, trainer.training_set(data.whole, tuned)[0], _REFITTING_RATE
                )
            filter = assembled(tuned)
        if name == "fitted-imm" and not setup.has_labels and len(setup.model.modes) > 1:
            validated, filter = with_nearest_names(setup.model, setup.known, validated, filter)
        choices |= {"segment": trainer.config.segment, "horizon": trainer.config.horizon}
        found = Trained(filter, trainer.config, history, validated, validation, choices)
        return self._descents.setdefault((name, setup), found)

    def _finished(self, name: str) -> Trained:
        """4) Fit the error bars to the errors, and note what ordinary data look like."""
        if name == "mle":
            return self._most_likely(self.setup.data.uncut)
        setup = self._setup_for(name)
        found, data = self._descended(name, setup), setup.data
        validated, filter = found.validated, found.filter
        if setup.has_states:
            validated, filter = with_calibrated_covariance(
                validated, filter, data.held_out, data.part
            )
        filter = with_usual(filter, data.whole, setup.calibration.structure)
        filter = with_whole_constants(filter, setup.model)
        if name == "fitted-imm":
            filter = tunable(
                filter, constraints_of(setup.model, setup.known, found.config.diagonal)
            )
        return found._replace(filter=filter, validated=validated)

    def _best(self) -> Trained:
        """5) The simplest filter that no other clearly beats on the held-out recordings."""
        found = {}
        for name in self.candidates():
            if name != "mle":
                found[name] = self.train(name)
                continue
            try:
                validated = self._most_likely(self.setup.data.part).filter
                validation = self.setup.validation(self.config(name))
                found[name] = self.train(name)._replace(validated=validated, validation=validation)
            except (DivergenceError, InputError) as error:
                print(f"auto left out {name}: {error}", file=sys.stderr)
        validation = next(iter(found.values())).validation
        name, verdict = choice.chosen({n: each.validated for n, each in found.items()}, validation)
        return found[name]._replace(verdict=verdict)

    def _most_likely(self, data: Trajectories) -> Trained:
        setup, config = self.setup, self.config("mle")
        constraints = constraints_of(setup.model, setup.known, config.diagonal)
        filter, figures, verdict = maximum_likelihood(setup.model, data, constraints, setup.seed)
        filter = with_whole_constants(with_usual(filter, data, None), setup.model)
        validation = Validation(data, filter.start, filter.start.noise, config)
        return Trained(filter, config, [], filter, validation, figures, verdict)

    def candidates(self) -> list[str]:
        horizon: PyTree = self.hyperparameters.get("horizon", 0)
        return choice.candidates(self.setup, Config(horizon=horizon).horizon)

    def config(self, name: str) -> Config:
        return configured(
            name, self.setup, self.preset, self.stored.get(name, self.hyperparameters)
        )

    def trainer(self, name: str, setup: Setup | None = None) -> Trainer:
        """For the untrained filter. What it builds on has not seen the held-out recordings."""
        setup, config, method = (
            setup or self._setup_for(name),
            self.config(name),
            method_named(name),
        )
        assert method.create is not None
        has_parameters = setup.model.parameters and keeps_covariances(setup.model)
        builds = adapts_imm(name, config) or (
            has_parameters and method.uses_model and not method.is_imm
        )
        imm = self._descended("fitted-imm", setup).validated if builds else None
        return Trainer(method.create(setup, config, imm), setup, config)

    def _setup_for(self, name: str) -> Setup:
        if name == "kalmannet":
            return self.setup.first_mode
        return self.setup if method_named(name).weighs_modes else self.setup.unlabelled
