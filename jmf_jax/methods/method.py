"""What a learned method declares, and what it is given to build from."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmf_jax.calibration.calibration import Calibration, keeps_covariances
from jmf_jax.calibration.context import isotropic_scales
from jmf_jax.core import limits
from jmf_jax.core.compiling import tuned_jit
from jmf_jax.core.errors import unknown
from jmf_jax.core.precision import as_device_floats
from jmf_jax.core.pytree import Params, replace
from jmf_jax.filters.capabilities import LearnedFilter
from jmf_jax.filters.features import Context, Scales, shows_jacobian
from jmf_jax.methods.config import PRESETS, Config, Preset
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import Entry
from jmf_jax.model.trajectories import Trajectories
from jmf_jax.training.loop import History, Untrained
from jmf_jax.training.updates import MODEL


class Trained(NamedTuple):
    """`validated` is the filter before it was also trained on the held-out recordings."""

    filter: LearnedFilter
    config: Config
    history: History
    validated: LearnedFilter
    validation: Trajectories
    choices: dict[str, Any]  # What the data decided.
    verdict: str | None = None  # Why `auto` chose it.


class Setup(NamedTuple):
    """What a method builds its filter from.

    `trained` gives the filters that it builds on, and `known` the statistics that the user gave.
    """

    model: Model
    data: Trajectories
    validation: Trajectories
    calibration: Calibration
    config: Config
    seed: int
    trained: Mapping[str, Callable[[], LearnedFilter]]
    known: Mapping[str, Entry]

    @property
    def has_states(self) -> bool:
        return self.data.states is not None

    @property
    def context(self) -> Context:
        """What its networks see and do beyond the innovations."""
        if self.config.features != "body":
            return Context()
        # A Jacobian gives the place away, and offsets learned by place fail on any other route.
        context = replace(
            self.calibration.context, offsets_observations=not shows_jacobian(self.model)
        )
        return context if self.config.correction == "learned" else replace(context, shift_unit=None)

    @property
    def scales(self) -> Scales:
        scales, structure = self.calibration.scales, self.calibration.structure
        return isotropic_scales(scales, structure) if structure and self.context.axes else scales


@dataclasses.dataclass(frozen=True)
class Method:
    """A way to learn a filter.

    Attributes:
        name: What `fit` and `--filter` call it.
        build: Makes the untrained filter, with its weights and their ALS groups.
        quick: The hyperparameters in which that preset departs from `Config`.
        paper: Likewise. A value may be a function of the trajectories' length.
        defaults: Changes to `quick` that depend on the model and the number of recordings.
        needs_states: It cannot learn from the observations alone.
        needs_covariances: It keeps them, which limits the number of states.
        builds_on: Methods that it may ask for in `Setup.trained`.
        finishing: Steps that tune the validated and the final filter, given the held-out
            recordings and those that were trained on.
        is_imm: Whether, given the hyperparameters, it is the fitted IMM or adapts it. Its
            segments then grow with the filter's memory.
        augments: Whether it is trained on augmented recordings.
        weighs_modes: Whether it gives their probabilities, and so can learn from labels.
        renames_modes: Whether, with no labels, its modes take the names of the nearest guesses.
        solve: In place of `build`, for a method that needs no trainer. It is given the model,
            all of the data, the known statistics and the seed.
        complexity: If set, `auto` tries the method, and prefers a lower one at a tie.
        paper_trajectories: How many the `paper` preset simulates to train it.
    """

    name: str
    build: Callable[[Setup], Untrained] | None
    quick: Preset = dataclasses.field(default_factory=dict)
    paper: Preset = dataclasses.field(default_factory=dict)
    defaults: Callable[[Model, int], Preset] = lambda model, recordings: {}
    needs_states: bool = True
    needs_covariances: bool = False
    builds_on: tuple[str, ...] = ()
    finishing: tuple[Callable[[Any, Any, Trajectories, Trajectories], tuple[Any, Any]], ...] = ()
    is_imm: Callable[[Config], bool] = lambda _: False
    augments: bool = True
    weighs_modes: bool = False
    renames_modes: bool = False
    solve: Callable[[Model, Trajectories, Mapping[str, Entry], int], Trained] | None = None
    complexity: int | None = None
    paper_trajectories: int = 40_000

    def why_unsuitable(self, model: Model, has_states: bool, use_modes: bool = False) -> str | None:
        """Why it cannot learn from such data, with the fix."""
        if self.needs_states and not model.states:
            return f"{self.name} needs a model with a state. Use mle, fitted-imm or neural-imm."
        if self.needs_states and not has_states and not (use_modes and self.weighs_modes):
            return (
                f"{self.name} needs true states, and the data have none. Add them, or use "
                "fitted-imm or neural-imm, which can learn from the observations alone."
            )
        if self.needs_covariances and not keeps_covariances(model):
            return (
                f"{self.name} keeps covariances, for at most {limits.COVARIANCE_DIMENSION} states "
                "and observations. Use jmfnet, whose gain is factored for large states."
            )
        return None

    def configure(
        self, preset: str, model: Model, length: int, recordings: int, overrides: Preset
    ) -> Config:
        """Its hyperparameters, for trajectories of up to `length` rows."""
        if preset not in PRESETS:
            raise unknown("preset", preset, PRESETS)
        known = [field.name for field in dataclasses.fields(Config)]
        for name in overrides.keys() - known:
            raise unknown("hyperparameter", name, known)
        chosen = (
            {**self.quick, **self.defaults(model, recordings)} if preset == "quick" else self.paper
        )
        values: dict[str, Any] = {k: v(length) if callable(v) else v for k, v in chosen.items()}
        if (
            preset == "quick" and len(model.states) > limits.COVARIANCE_DIMENSION
        ):  # Updates cost far more.
            values["batches"] = values.get("batches", Config.batches) // 10
        config = Config(**{**values, **overrides})
        segment, context = (min(n or length, length) for n in (config.segment, config.context))
        return dataclasses.replace(config, segment=segment, context=context)


def with_initial_weights(template: Any, given: Setup, *groups: str) -> Untrained:
    """For a filter that draws its `params` with `initial_weights(key)`."""
    template, key = as_device_floats(template), jax.random.key(given.seed)
    draw = type(template).initial_weights
    count = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(draw, template, key)))
    limits.check(
        "the number of weights", count, limits.WEIGHTS, "Use a factored gain or fewer units."
    )
    params = as_device_floats(tuned_jit(draw)(template, key))
    phases = tuple((group,) for group in groups)
    return Untrained(template, params, _with_weights, phases, given.config.learning_rate)


def learning_parameters(untrained: Untrained, given: Setup) -> Untrained:
    """Let the last group of weights move the model's parameters too."""
    if not (parameters := untrained.template.model.parameters):
        return untrained
    shifts = given.calibration.shifts
    first = {name: jnp.full_like(p.value, shifts.get(name, 0)) for name, p in parameters.items()}
    groups = *untrained.groups[:-1], (*untrained.groups[-1], MODEL)
    return untrained._replace(params={**untrained.params, MODEL: first}, groups=groups)


def _with_weights(template: LearnedFilter, params: Params) -> LearnedFilter:
    return replace(template, params=params)
