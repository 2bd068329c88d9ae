"""The arguments of one `fit`, and the filters that have been trained with them."""

import copy
from collections.abc import Mapping
from typing import NamedTuple

from jaxtyping import PyTree

from jmf_jax._utils.errors import InputError
from jmf_jax._utils.pytree import replace
from jmf_jax.learn.choice import candidates
from jmf_jax.learn.config import Config, Preset
from jmf_jax.learn.methods import AUTO, calibration_for, configured, method_named
from jmf_jax.learn.recordings import Recordings, prepared
from jmf_jax.learn.setup import Setup
from jmf_jax.learn.sgd import History
from jmf_jax.learn.trainer import Choices, Store
from jmf_jax.learn.validation import Validation
from jmf_jax.model.model import Model, first_mode_only
from jmf_jax.model.statistics import Statistics, known_entries
from jmf_jax.model.trajectories import Trajectories


class Training:
    """`hyperparameters` are any fields of `Config`. `store` keeps the progress, for resuming."""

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
        self.preset, self.hyperparameters = preset, hyperparameters
        self.progress, self.store, self.suffix = progress, store, ""
        self.stored: Mapping[str, Preset] = {}  # The hyperparameters of a run that is resumed.
        self.results: dict[str, Trained] = {}
        self._variants: dict[object, Training] = {}

    def config(self, name: str) -> Config:
        own = self.of(name)
        return configured(name, own.setup, self.preset, self.stored.get(name, own.hyperparameters))

    def candidates(self) -> list[str]:
        horizon: PyTree = self.hyperparameters.get("horizon", 0)
        return candidates(self.setup, Config(horizon=horizon).horizon)

    def of(self, name: str) -> "Training":
        """The training that suits this filter. Most filters share this one."""
        if name == AUTO:
            return self
        one_mode = name == "kalmannet" and len(self.setup.model.modes) > 1
        unlabelled = self.setup.has_labels and not method_named(name).weighs_modes
        given = self.stored.get(name, self.hyperparameters)
        key = one_mode, unlabelled, calibration_for(name, self.preset, self.setup.model, given)
        if key == (False, False, self.setup.gain):
            return self
        if key not in self._variants:
            self._variants[key] = self._variant(*key)
        return self._variants[key]

    def without_slow_errors(self) -> "Training":
        """One whose fitted IMM is trained on forecasts instead."""
        if not (config := self.config("fitted-imm")).spacing:
            return self
        if "forecasts" not in self._variants:
            self._variants["forecasts"] = other = self._copy("-by-forecasts")
            other.hyperparameters = {**self.hyperparameters, "horizon": config.horizon}
            other.stored = {}
        return self._variants["forecasts"]

    def _copy(self, suffix: str) -> "Training":
        other = copy.copy(self)
        other.results, other._variants, other.suffix = {}, {}, suffix  # noqa: SLF001
        return other

    def _variant(self, one_mode: bool, unlabelled: bool, gain: str) -> "Training":
        model, data, known = self.setup.model, self.setup.data, self.setup.known
        other = self._copy("-of-one-mode" if one_mode else self.suffix)
        if one_mode:
            # Statistics that are known of several modes are not those of one, and a gate would
            # hide the other modes' rows from the network.
            model, known = replace(first_mode_only(model), assumed=None), {}
            other.hyperparameters = {"gate": "off", **self.hyperparameters}
        if unlabelled:
            data = Recordings(data.given, *(replace(part, modes=None) for part in data[1:]))
        other.setup = Setup(model, data, known, self.setup.seed, gain)
        return other


class Trained(NamedTuple):
    filter: PyTree
    config: Config
    history: History
    validated: PyTree  # The filter before it was also trained on the held-out recordings.
    validation: Validation
    choices: Choices
    verdict: str | None = None
    double: bool = False  # Whether it was trained in float64.
    unscaled: tuple[PyTree, ...] = ()  # `validated` and `filter`, with their own error bars.
