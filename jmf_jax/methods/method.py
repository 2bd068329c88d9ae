"""What a learned method declares, and what it is given to build from."""

import dataclasses
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import jax
from jaxtyping import PyTree

from jmf_jax.calibration.calibration import Calibration, keeps_covariances
from jmf_jax.calibration.context import for_forecasts, isotropic_scales
from jmf_jax.core import limits
from jmf_jax.core.compiling import tuned_jit
from jmf_jax.core.errors import unknown
from jmf_jax.core.precision import as_device_floats
from jmf_jax.core.pytree import replace
from jmf_jax.filters.capabilities import LearnedFilter
from jmf_jax.filters.features import Context, Scales, shows_jacobian
from jmf_jax.methods.config import PRESETS, Config, Preset
from jmf_jax.methods.parameterisation import Constraints
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import Entry
from jmf_jax.model.trajectories import Trajectories
from jmf_jax.training.sgd import History
from jmf_jax.training.validation import Validation

# An update then costs far more, and a few suffice.
_LARGE_STATE: Preset = {
    "batch_size": 16,
    "segment": 50,
    "optimizer": "adam",
    "learning_rate": 7e-3,
    "rounds": 1,
}


class Untrained(NamedTuple):
    """What `fit_sgd` is to train.

    Attributes:
        filter: A filter with `params`, or a `Tunable` that builds one.
        rate: Its step size.
        alternates: Whether ALS takes the groups of its `params` in turn.
        overfits: If not, its last weights are kept. With few, the best epoch is only the luckiest.
        extension: Changes to its fields that let more weights act. They are tried in a second
            stage, and kept if the held-out data clearly prefer them.
    """

    filter: PyTree
    rate: float
    alternates: bool = False
    overfits: bool = True
    extension: Mapping[str, PyTree] = MappingProxyType({})


class Trained(NamedTuple):
    """`validated` is the filter before it was also trained on the held-out recordings."""

    filter: LearnedFilter
    config: Config
    history: History
    validated: LearnedFilter
    validation: Validation
    choices: dict[str, PyTree]  # What the data decided.
    verdict: str | None = None  # Why `auto` chose it.


class Setup(NamedTuple):
    """What a method builds its filter from.

    `trained` gives the filters that it builds on.
    """

    model: Model
    data: Trajectories
    validation: Trajectories
    calibration: Calibration
    config: Config
    seed: int
    trained: Mapping[str, Callable[[], LearnedFilter]]
    constraints: Constraints

    @property
    def known(self) -> Mapping[str, Entry]:
        return self.constraints.known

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
        context = for_forecasts(context, self.config.horizon) if self.config.horizon else context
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
        variants: Given the model and the hyperparameters, changes to those by name. Each is
            trained, and held-out data choose. The first wins a tie, and `auto` tries the last.
        needs_states: It cannot learn from the observations' likelihood.
        forecasts: It can learn from its forecasts of them.
        needs_covariances: It keeps them, which limits the number of states.
        builds_on: Methods that it may ask for in `Setup.trained`.
        finishing: Steps that tune the validated and the final filter, given the held-out
            recordings and those that were trained on.
        completed: The last step. It gets the filter, the hyperparameters, and a function that
            gives other methods' finished filters.
        is_imm: Whether, given the hyperparameters, it is the fitted IMM or adapts it. Its
            segments then grow with the filter's memory.
        augments: Whether it is trained on augmented recordings.
        weighs_modes: Whether it gives their probabilities, and so can learn from labels.
        renames_modes: Whether, with no labels, its modes take the names of the nearest guesses.
        solve: In place of `build`, for a method that needs no trainer. It is given the model,
            the data, the constraints and the seed. It gives the filter, figures and a verdict.
        from_scans: In place of both, for a tracker of many targets. It is given the model, the
            scans, the seed, the known statistics, whether to show progress, and its options.
        complexity: If set, `auto` tries the method, and prefers a lower one at a tie.
        paper_trajectories: How many the `paper` preset simulates to train it.
    """

    name: str
    build: Callable[[Setup], Untrained] | None
    quick: Preset = dataclasses.field(default_factory=dict)
    paper: Preset = dataclasses.field(default_factory=dict)
    variants: Callable[[Model, Config], Mapping[str, Preset]] = lambda model, config: {}
    needs_states: bool = True
    forecasts: bool = True
    needs_covariances: bool = False
    builds_on: tuple[str, ...] = ()
    finishing: tuple[Callable[[PyTree, PyTree, Trajectories, Trajectories], PyTree], ...] = ()
    completed: Callable[[PyTree, Config, Callable[[str], PyTree]], PyTree] = lambda f, *_: f
    is_imm: Callable[[Config], bool] = lambda _: False
    augments: bool = True
    weighs_modes: bool = False
    renames_modes: bool = False
    solve: Callable[[Model, Trajectories, Constraints, int], PyTree] | None = None
    from_scans: Callable[..., PyTree] | None = None
    complexity: int | None = None
    paper_trajectories: int = 40_000

    def why_unsuitable(
        self, model: Model, has_states: bool, use_modes: bool = False, horizon: int = 0
    ) -> str | None:
        """Why it cannot learn from such data, with the fix."""
        if self.needs_states and not model.states:
            return f"{self.name} needs a model with a state. Use mle, fitted-imm or neural-imm."
        if self.from_scans:
            return f"{self.name} learns from unlabelled detections. Train it by itself."
        if horizon and not (self.forecasts and model.states):
            return f"{self.name} is not trained on forecasts of this model. Leave out horizon."
        if self.needs_states and not (has_states or horizon or (use_modes and self.weighs_modes)):
            return (
                f"{self.name} needs true states, and the data have none. Add them, "
                + "give a horizon to train on forecasts, " * self.forecasts
                + "or use fitted-imm or neural-imm, which can learn from the observations alone."
            )
        if self.needs_covariances and not keeps_covariances(model):
            return (
                f"{self.name} keeps covariances, for at most {limits.COVARIANCE_DIMENSION} states "
                "and observations. Use jmfnet, whose gain is factored for large states."
            )
        return None

    def configure(self, preset: str, model: Model, length: int, overrides: Preset) -> Config:
        """Its hyperparameters, for trajectories of up to `length` rows."""
        if preset not in PRESETS:
            raise unknown("preset", preset, PRESETS)
        known = [field.name for field in dataclasses.fields(Config)]
        for name in overrides.keys() - known:
            raise unknown("hyperparameter", name, known)
        chosen = self.quick if preset == "quick" else self.paper
        values: PyTree = {k: v(length) if callable(v) else v for k, v in chosen.items()}
        if preset == "quick" and len(model.states) > limits.COVARIANCE_DIMENSION:
            values |= _LARGE_STATE
        if overrides.keys() & {"epochs", "batches"}:  # The user has said how long to train.
            values["rounds"] = 1
        config = Config(**{**values, **overrides})
        segment, context = (min(n or length, length) for n in (config.segment, config.context))
        return dataclasses.replace(config, segment=segment, context=context)


def with_initial_weights(template: PyTree, given: Setup) -> Untrained:
    """For a filter that draws its `params` with `initial_weights(key)`."""
    filter = drawn(template, given.seed)
    return Untrained(filter, given.config.learning_rate, alternates=len(filter.params) > 1)


def drawn(template: PyTree, seed: int) -> PyTree:
    template, key = as_device_floats(template), jax.random.key(seed)
    count = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(_weights, template, key)))
    limits.check(
        "the number of weights", count, limits.WEIGHTS, "Use a factored gain or fewer units."
    )
    return replace(template, params=as_device_floats(_weights(template, key)))


_weights = tuned_jit(lambda template, key: template.initial_weights(key))
