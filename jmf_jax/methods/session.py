"""The recipe of `fit`, for several methods on one data set."""

import dataclasses
import functools
import sys
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float

from jmf_jax.calibration.augmentation import augmented
from jmf_jax.calibration.calibration import Calibration, calibrate
from jmf_jax.calibration.context import pooled
from jmf_jax.calibration.usual import blank, with_usual
from jmf_jax.core import limits
from jmf_jax.core.compiling import make_room_for_programs
from jmf_jax.core.errors import DivergenceError, InputError
from jmf_jax.core.precision import keep_precision, precision
from jmf_jax.core.pytree import replace
from jmf_jax.filters.capabilities import LearnedFilter
from jmf_jax.methods import auto
from jmf_jax.methods.config import Config, Preset, without_retired
from jmf_jax.methods.method import Method, Setup, Trained
from jmf_jax.methods.naming import with_nearest_names
from jmf_jax.methods.parameterisation import Constraints, constraints_of
from jmf_jax.methods.recordings import prepared
from jmf_jax.methods.registry import AUTO, method_named
from jmf_jax.methods.sizing import default_horizon, with_long_segments
from jmf_jax.methods.trainer import Store, Trainer
from jmf_jax.model.geometry import guessed_geometry
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import Statistics, known_entries
from jmf_jax.model.trajectories import Trajectories
from jmf_jax.training.precision import needs_float64, with_whole_constants
from jmf_jax.training.segments import TrainingSet
from jmf_jax.training.tunable import assembled
from jmf_jax.training.validation import Validation

_REFITTING_RATE = 0.4  # Of the first run's. It must not undo what validation chose.
_MAP_STANDARD_ERRORS = 2.0  # Weights that are fixed to the map by chance do harm elsewhere.


class Session:
    """Trains filters on one data set, and does only once what several of them need.

    A key is a method's name or, for one of its variants, both names: "jmfnet/tracked".
    """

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
        self.model, self.known = model, known_entries(model, statistics)
        self.data = prepared(model, data, validation, use_modes)
        self.has_states, self.use_modes = self.data.whole.states is not None, bool(use_modes)
        self.double = needs_float64(model, self.data.whole)
        self.seed, self.preset, self.progress, self.store = int(seed), preset, progress, store
        self.hyperparameters = without_retired(hyperparameters)
        self.stored: Mapping[str, Preset] = {}  # The hyperparameters of a run that is resumed.
        self.trained: dict[str, Trained] = {}
        self._unfinished: dict[str, tuple[LearnedFilter, LearnedFilter]] = {}

    def train(self, key: str) -> Trained:
        if key not in self.trained:
            make_room_for_programs()
            with precision(self.double):
                if key == AUTO:
                    result = auto.chosen(AUTO, self._each_candidate())
                elif variants := self.variants(key):
                    result = auto.chosen(key, {each: self.train(each) for each in variants})
                else:
                    result = self._solve(key) if _method(key).solve else self._descend(key)
            whole = with_whole_constants(result.filter, self.model)
            self.trained[key] = result._replace(filter=keep_precision(whole))
        return self.trained[key]

    def _descend(self, key: str) -> Trained:
        """Train on most recordings, choose on the others, then refit on all."""
        method, config, trainer = _method(key), self.config(key), self.trainer(key)
        validation, untrained = self._validation(key), trainer.untrained
        part, whole = (self._shown_to(key, data) for data in (self.data.part, self.data.whole))
        augments = method.augments and trainer.wants_augmentation(int(np.sum(part.lengths)))

        def training_set(data: Trajectories) -> tuple[TrainingSet, list[str]]:
            if not augments:
                return TrainingSet(data), []
            return augmented(assembled(untrained.filter), self.calibration, data)

        # 1) Gradient descent, which keeps the epoch that is best on the held-out recordings.
        first, additions = training_set(part)
        label = key.replace("/", "-")
        tuned, history, epoch = trainer.trained(label, first, validation, self.store, self.progress)
        choices = {"held_out": len(validation.data), "epoch": epoch, "augmented": additions}

        # 2) Weights that may not carry over to other recordings must earn their place.
        if untrained.extension:
            tried = trainer.refined(replace(tuned, **untrained.extension), first, 1.0)
            # The second rival has had the same extra training, which alone may be what helps.
            rivals = tuned, replace(tuned, params=tried.params)
            new, *others = (validation.blocks(assembled(each)) for each in (tried, *rivals))
            choices["map_fixed_parts"] = all(
                validation.clearly_better(new, old, _MAP_STANDARD_ERRORS) for old in others
            )
            tuned = tried if choices["map_fixed_parts"] else tuned
        validated = filter = assembled(tuned)

        # 3) Refit with the held-out recordings, on top of a fitted IMM that was refitted too.
        if len(part) < len(whole):
            if method.builds_on and method.is_imm(config):
                tuned = replace(self.trainer(key, final=True).untrained.filter, params=tuned.params)
            if epoch or not method.builds_on:
                tuned = trainer.refined(tuned, training_set(whole)[0], _REFITTING_RATE)
            filter = assembled(tuned)
        if method.renames_modes and not self.use_modes and len(self.model.modes) > 1:
            validated, filter = with_nearest_names(self.model, self.known, validated, filter)
        self._unfinished[key] = validated, filter

        # 4) Fit the error bars to the errors, and note what ordinary data look like.
        for finish in method.finishing if self.has_states else ():
            validated, filter = finish(validated, filter, self.data.held_out, self.data.part)
        filter = with_usual(filter, self.data.whole, self.calibration.structure)
        filter = method.completed(filter, config, lambda other: self.train(other).filter)
        validated, filter = keep_precision((validated, filter))
        choices |= {"segment": config.segment, "horizon": config.horizon}
        return Trained(filter, config, history, validated, validation, choices)

    def _solve(self, key: str, data: Trajectories | None = None) -> Trained:
        config, solve = self.config(key), _method(key).solve
        assert solve is not None
        data = data or self.data.uncut
        filter, figures, verdict = solve(self.model, data, self._constraints(config), self.seed)
        filter = keep_precision(with_usual(filter, data, None))
        validation = Validation(data, filter.start, np.ones(1), config)
        return Trained(filter, config, [], filter, validation, figures, verdict)

    def candidates(self) -> list[str]:
        """The keys that `auto` tries, simplest first."""
        names = auto.candidates(self.model, self.has_states, self.use_modes, self._asked_horizon)
        return [(self.variants(name) or [name])[-1] for name in names]

    def _each_candidate(self) -> dict[str, Trained]:
        found = {}
        for key in self.candidates():
            if not _method(key).solve:
                found[key] = self.train(key)
                continue
            try:
                validated = self._solve(key, self.data.part).filter
                validation = self._validation(key)
                found[key] = self.train(key)._replace(validated=validated, validation=validation)
            except (DivergenceError, InputError) as error:
                print(f"auto left out {key}: {error}", file=sys.stderr)
        return found

    def variants(self, key: str) -> list[str]:
        variants = {} if "/" in key else _method(key).variants(self.model, self._preset(key))
        return [f"{key}/{variant}" for variant in variants]

    def config(self, key: str) -> Config:
        """The filter's hyperparameters, or an error if it cannot learn from these data."""
        (modes, states, _), method, config = self.model.shape, _method(key), self._preset(key)
        situation = self.model, self.has_states, self.use_modes, config.horizon
        if problem := method.why_unsuitable(*situation):
            raise InputError(problem)
        if method.solve:
            return config
        given = self._given(key)
        if not (self.has_states or self.use_modes or "horizon" in given):
            config = dataclasses.replace(
                config,
                horizon=default_horizon(
                    self.model, min(self._length, 2 * int(np.max(self.data.held_out.lengths)))
                ),
            )
        if config.horizon >= (longest := int(np.max(self.data.held_out.lengths))):
            raise InputError(
                f"A horizon of {config.horizon} rows cannot be tested on held-out recordings of "
                f"{longest}, which must first be observed for as long. Give a horizon of at most "
                f"{longest // 2}, or longer recordings."
            )
        if config.segment < self._length:
            memory = self.calibration.memory if method.is_imm(config) else 0
            config = with_long_segments(config, memory, self._length, given)
        size = config.batch_size * config.segment * modes * max(states, config.hidden_size)
        limits.check("a batch", size, limits.VALUES // 16, "Lower batch_size or segment.")
        return config

    def trainer(self, key: str, final: bool = False) -> Trainer:
        """It builds on filters that have not seen the held-out recordings, unless it is `final`."""

        def built_on(other: str) -> LearnedFilter:
            self.train(other)
            return self._unfinished[other][final]

        method, config = _method(key), self.config(key)
        assert method.build is not None
        untrained = method.build(self.setup(key, config, built_on))
        return Trainer(untrained, config, self._unit(config), self.seed)

    def setup(self, key: str, config: Config, built_on: Callable[[str], LearnedFilter]) -> Setup:
        trained = {other: functools.partial(built_on, other) for other in _method(key).builds_on}
        parts = self.model, self.data.part, self.data.held_out, self.calibration
        return Setup(*parts, config, self.seed, trained, self._constraints(config))

    @functools.cached_property
    def calibration(self) -> Calibration:
        known = self._constraints(Config()).known
        with precision(self.double):
            found = calibrate(self.model, self.data.part, self.data.held_out, known)
        if found.context.axes is not None and (note := guessed_geometry(self.model)):
            print(note, file=sys.stderr)
        return found._replace(start=replace(found.start, usual=blank(self.model)))

    def _preset(self, key: str) -> Config:
        method, (name, _, variant), given = _method(key), key.partition("/"), self._given(key)
        if variant:
            changes = method.variants(self.model, self._preset(name))[variant]
            given = {**changes, **{n: v for n, v in given.items() if v != AUTO or n not in changes}}
        return method.configure(self.preset, self.model, self._length, given)

    def _given(self, key: str) -> Preset:
        return self.stored.get(key, self.hyperparameters)

    @property
    def _asked_horizon(self) -> int:
        return self._preset("fitted-imm").horizon * ("horizon" in self.hyperparameters)

    @property
    def _length(self) -> int:
        return int(np.max(self.data.whole.lengths))

    def _constraints(self, config: Config) -> Constraints:
        return constraints_of(self.model, self.known, config.diagonal)

    def _unit(self, config: Config) -> Float[np.ndarray, "n"]:
        """The typical error of each state or, with no truth, of each forecast observation."""
        scales, structure = self.calibration.scales, self.calibration.structure
        if self.has_states:
            return pooled(scales.error, structure.state_vectors if structure else ())
        return np.min(scales.innovation, 0) * np.sqrt(max(config.horizon, 1))

    def _validation(self, key: str) -> Validation:
        config, data = self.config(key), self._shown_to(key, self.data.held_out)
        return Validation(data, self.calibration.start, self._unit(config), config)

    def _shown_to(self, key: str, data: Trajectories) -> Trajectories:
        """Labels are hidden from a filter that does not weigh the modes."""
        return data if _method(key).weighs_modes else replace(data, modes=None)


def _method(key: str) -> Method:
    return method_named(key.partition("/")[0])
