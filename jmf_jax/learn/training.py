"""The arguments of one `fit`, and the filters that have been trained with them."""

import copy
import functools
from collections.abc import Mapping

from jaxtyping import PyTree

from jmf_jax._utils.errors import InputError
from jmf_jax._utils.pytree import replace
from jmf_jax.learn.choice import candidates
from jmf_jax.learn.config import Config, Preset
from jmf_jax.learn.methods import AUTO, configured, method_named
from jmf_jax.learn.recordings import Recordings, prepared
from jmf_jax.learn.setup import Setup
from jmf_jax.learn.trainer import Store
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
        self.results: dict[str, PyTree] = {}

    def config(self, name: str) -> Config:
        given = self.stored.get(name, self.hyperparameters)
        return configured(name, self.of(name).setup, self.preset, given)

    def candidates(self) -> list[str]:
        horizon: PyTree = self.hyperparameters.get("horizon", 0)
        return candidates(self.setup, Config(horizon=horizon).horizon)

    def of(self, name: str) -> "Training":
        """A filter that does not weigh the modes sees no labels. KalmanNet has one mode."""
        weighs_modes = name == AUTO or method_named(name).weighs_modes
        has_choice = name == "kalmannet" and len(self.setup.model.modes) > 1
        if weighs_modes or not (has_choice or self.setup.has_labels):
            return self
        return self._of_first_mode if has_choice else self._unlabelled

    @functools.cached_property
    def _unlabelled(self) -> "Training":
        return self._variant("-unlabelled", self.setup.model, self.setup.known)

    @functools.cached_property
    def _of_first_mode(self) -> "Training":
        """Statistics that are known of several modes are not those of one."""
        model = replace(first_mode_only(self.setup.model), assumed=None)
        return self._variant("-of-one-mode", model, {})

    def _variant(self, suffix: str, model: Model, known: Mapping[str, PyTree]) -> "Training":
        given, *parts = self.setup.data
        data = Recordings(given, *(replace(part, modes=None) for part in parts))
        other = copy.copy(self)
        other.setup, other.suffix = Setup(model, data, known, self.setup.seed), suffix
        other.results = {}
        return other
