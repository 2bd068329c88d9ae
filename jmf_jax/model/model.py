"""What is known about a system: each mode's equations, and the names of its quantities."""

import dataclasses
import math
from collections import Counter
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from flax.core import FrozenDict
from jaxtyping import Array, Bool, Float, PyTree

from jmf_jax._utils import limits
from jmf_jax._utils.errors import InputError, unknown
from jmf_jax._utils.pytree import checked_pytree, is_traced, replace, static
from jmf_jax.model.assumptions import Assumptions
from jmf_jax.model.axes import Geometry, declared_geometry
from jmf_jax.model.bounds import OPEN, Interval, checked_interval, clipped
from jmf_jax.model.grid import Grid, checked_grid
from jmf_jax.model.mode import Linear, Mode, StockMotion, StockSensor, is_linear
from jmf_jax.model.ode import Integrated
from jmf_jax.model.parameters import Parameter, extract_parameters, shifted
from jmf_jax.model.regression import Regressed, regression_parts
from jmf_jax.model.scope import Scope


@checked_pytree
class Model:
    """The modes of a jump Markov system, which share one state and one observation vector.

    Args:
        modes: One or more. A classical filter starts in the first, unless `Statistics` says
            otherwise.
        states: Names of the state's components, and so of a table's columns. They may be left
            out where a linear mode shows their number. An empty list is a model with no state,
            such as a switching regression.
        observations: Names of the observation's components.
        inputs: Names of what is known on every step. One named "dt" is the step's duration.
        dt: The usual time between steps, in seconds.
        parameters: Guesses, by name, for f and h to use and for `fit` to refine.
        accuracy: For an observation, the input that holds its reported standard deviation. A
            row's noise is then D R D, with those deviations in D and 1 where there is none.
        angles: Names of the states and observations, in radians, that wrap.
        bounds: For a state, the lowest and the highest that it can be. None leaves a side open.
        positions: Names of the states that place a body in space: east and north, say, then
            height. Learned filters then work in the body's frame. Stock motions state their own.
            Left out, they are guessed from the states' names, and `[]` says that there are none.
        velocities: The rate of each position.
        accelerations: The rate of each velocity.
        heading: The state that holds the body's direction, from the first axis to the second.
        grid: The cells on which the states lie, such as (400,) or (40, 60). The states are each
            field in turn. JMFNet then takes its local gain.
        periodic: Whether the grid's opposite edges meet.

    Raises:
        InputError: If names repeat or are unknown, or an f or h fails or has the wrong shape.
    """

    modes: tuple[Mode, ...]
    states: tuple[str, ...] = static()
    observations: tuple[str, ...] = static()
    inputs: tuple[str, ...] = static()
    dt: float | None = static()
    parameters: dict[str, Parameter]
    accuracy: tuple[tuple[str, str], ...] = static()
    angles: tuple[str, ...] = static()
    bounds: Mapping[str, Interval] = static()
    grid: Grid | None = static()
    geometry: Geometry | None = dataclasses.field(init=False)
    assumed: Assumptions | None = dataclasses.field(init=False)  # Only a model file gives any.

    def __init__(
        self,
        modes: Sequence[Mode],
        states: Sequence[str] | None = None,
        observations: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        dt: float | None = None,
        parameters: Mapping[str, Parameter] | None = None,
        accuracy: Mapping[str, str] | None = None,
        angles: Sequence[str] = (),
        *,
        bounds: Mapping[str, Interval] | None = None,
        positions: Sequence[str] | None = None,
        velocities: Sequence[str] = (),
        accelerations: Sequence[str] = (),
        heading: str | None = None,
        grid: Sequence[int] | None = None,
        periodic: bool = False,
    ) -> None:
        modes = _named(modes)
        if dt is not None and not (math.isfinite(dt) and dt > 0):
            raise InputError(f"dt must be a positive number of seconds, not {dt}.")
        stateless = states is not None and not len(states)
        states = _names("states", states, "x", _state_count(modes))
        inputs = _names("inputs", inputs, "u", _input_count(modes))
        if not states and not stateless:
            raise InputError(
                'Name the states of a nonlinear model: Model(modes, states=["x"]). '
                "Give states=[] if it has none."
            )
        limits.check("the state dimension", len(states), limits.DIMENSION, "Use fewer states.")
        if any(isinstance(m.f, StockMotion) and m.f.dt is None for m in modes) and inputs[-1:] != (
            "dt",
        ):
            raise InputError('Give each stock motion a dt, or end the model\'s inputs with "dt".')
        parameters, bounds = _checked_parameters(parameters), _checked_bounds(bounds, states)
        modes = tuple(_with_clock(mode, dt, inputs, _in_order(bounds, states)) for mode in modes)
        geometry = declared_geometry(
            states,
            None if positions is None else _names("positions", positions, "", 0),
            (
                _names("velocities", velocities, "", 0),
                _names("accelerations", accelerations, "", 0),
            ),
            heading,
        )
        modes = tuple(extract_parameters(mode, str(mode.name), parameters) for mode in modes)
        scope = Scope(states, inputs, parameters)
        sizes = [_observation_count(mode, scope) for mode in modes]
        observations = _names("observations", observations, "y", sizes[0])
        for mode, size in zip(modes, sizes):
            if size != len(observations):
                raise InputError(
                    f"h of mode {mode.name!r} gives {size} values, but the model has "
                    f"{len(observations)} observations. All modes must have the same dimensions."
                )
        angles = _names("angles", angles, "", 0)
        for name in angles:
            if name not in states + observations:
                raise unknown("state or observation in angles", name, states + observations)
        vars(self).update(
            modes=tuple(_with_angles(mode, scope, observations, angles) for mode in modes),
            parameters=parameters,
            accuracy=_checked_accuracy(accuracy, observations, inputs),
            angles=angles,
            bounds=bounds,
            geometry=geometry,
            grid=checked_grid(grid, periodic, len(states)),
            assumed=None,
            states=states,
            observations=observations,
            inputs=inputs,
            dt=None if dt is None else float(dt),
        )

    @classmethod
    def switching_linear(
        cls,
        observations: Sequence[str],
        modes: int,
        *,
        lags: int | None = None,
        states: int | None = None,
        inputs: Sequence[str] = (),
    ) -> "Model":
        """A model for data with no equations. `fit` finds each mode's linear law.

        Args:
            observations: The names of the signal's columns.
            modes: How many regimes there are.
            lags: Each mode regresses a row on so many rows before it. By default 1.
            states: In place of `lags`: each mode moves so many hidden states, which all modes
                observe alike.
            inputs: Names of columns that are known on every row, and that drive the signal.

        Returns:
            The model. Its rows are its steps.

        Raises:
            InputError: If a count is not positive, or both `lags` and `states` are given.
        """
        names, inputs = _names("observations", observations, "", 0), _names("inputs", inputs, "", 0)
        if not names:
            raise InputError("Name at least one observation.")
        made, state_names, parameters = regression_parts(names, modes, lags, states, len(inputs))
        return cls(made, state_names, names, inputs, parameters=parameters, positions=[])

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of modes, states and observations."""
        return len(self.modes), len(self.states), len(self.observations)

    @property
    def mode_names(self) -> tuple[str, ...]:
        return tuple(str(mode.name) for mode in self.modes)


def state_angles(model: Model) -> Bool[np.ndarray, "state"]:
    return np.isin(model.states, model.angles)


def within_bounds(model: Model, x: Float[Array, "*batch state"]) -> Float[Array, "*batch state"]:
    return clipped(x, _in_order(model.bounds, model.states))


def _in_order(bounds: Mapping[str, Interval], states: tuple[str, ...]) -> tuple[Interval, ...]:
    return tuple(bounds.get(name, OPEN) for name in states) if bounds else ()


def observation_angles(model: Model) -> Bool[np.ndarray, "mode obs"]:
    return np.array([np.isin(range(len(model.observations)), m.angles) for m in model.modes])


def accuracy_inputs(model: Model) -> Bool[np.ndarray, "input"]:
    """The inputs that may be missing."""
    return np.isin(model.inputs, [source for _, source in model.accuracy])


def has_weights(model: Model, width: int) -> bool:
    """Whether inputs of this width end in a weight for each observation."""
    return width == len(model.inputs) + len(model.observations) and "dt" not in model.inputs


def named_inputs(model: Model, u: PyTree) -> PyTree:
    """Without any weights at their end."""
    if u is None or not has_weights(model, u.shape[-1]):
        return u
    return u[..., : len(model.inputs)] if model.inputs else None


def is_switching_linear(model: Model) -> bool:
    return isinstance(model.modes[0].f, Regressed)


def with_hidden_states(model: Model, xs: Float[Array, "*batch carried"]) -> Model:
    """With as many states as a filter carries. Its equations still take only their own."""
    return replace(model, states=model.states + ("",) * (xs.shape[-1] - len(model.states)))


def first_mode_only(model: Model) -> Model:
    return replace(model, modes=model.modes[:1])


def is_timed(model: Model) -> bool:
    """Whether the modes follow the actual time between steps."""
    return "dt" in model.inputs and model.dt is not None


def observes_linearly(model: Model) -> bool:
    sensors = [mode.h for mode in model.modes]
    return all(
        None not in h.measured if isinstance(h, StockSensor) else is_linear(h) for h in sensors
    )


def _named(modes: Sequence[Mode]) -> tuple[Mode, ...]:
    if not isinstance(modes, Sequence) or not modes or not all(isinstance(m, Mode) for m in modes):
        raise InputError("A model needs a list of one or more Mode objects.")
    limits.check("the number of modes", len(modes), limits.MODES, "Merge similar modes.")
    named = tuple(replace(mode, name=mode.name or f"mode{i}") for i, mode in enumerate(modes))
    if len({mode.name for mode in named}) < len(named):
        raise InputError("Two modes have the same name. Give each its own.")
    return named


def _names(kind: str, given: Sequence[str] | None, prefix: str, count: int) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{prefix}{i}" for i in range(count))
    is_list = isinstance(given, Sequence) and not isinstance(given, str)
    if not is_list or not all(isinstance(name, str) and name.strip() for name in given):
        raise InputError(f'{kind} must be a list of names, such as ["a", "b"], not {given!r}.')
    if repeated := [name for name, count in Counter(given).items() if count > 1]:
        raise InputError(f"The name {repeated[0]!r} is used twice in {kind}. Give each its own.")
    return tuple(given)


def _state_count(modes: Sequence[Mode]) -> int:
    matrices = [e.A for mode in modes for e in (mode.f, mode.h) if isinstance(e, Linear)]
    return matrices[0].shape[1] if matrices else 0


def _input_count(modes: Sequence[Mode]) -> int:
    controls = [mode.f.B for mode in modes if isinstance(mode.f, Linear)]
    return max((B.shape[1] for B in controls if B is not None), default=0)


def _checked_parameters(given: Mapping[str, Parameter] | None) -> dict[str, Parameter]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError('parameters must be a dict, such as {"lag": Parameter(0.0, spread=1.0)}.')
    for name, parameter in (given or {}).items():
        if not isinstance(name, str) or not isinstance(parameter, Parameter):
            raise InputError(f"parameters[{name!r}] must be a Parameter(value, spread).")
    return dict(given or {})


def _checked_bounds(
    given: Mapping[str, Interval] | None, states: tuple[str, ...]
) -> Mapping[str, Interval]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError('bounds must map states to pairs, such as {"level": (0, 10)}.')
    for name in (given or {}).keys() - states:
        raise unknown("state in bounds", name, states)
    return FrozenDict({n: checked_interval(repr(n), pair) for n, pair in (given or {}).items()})


def _with_clock(
    mode: Mode, dt: float | None, inputs: tuple[str, ...], bounds: tuple[Interval, ...]
) -> Mode:
    """Tell an `ode` how long a row lasts, and where the states may be."""
    if not isinstance(mode.f, Integrated):
        return mode
    if dt is None:
        raise InputError("motion.ode needs the usual time between rows. Give the Model a dt.")
    clock = {f"{n}_input": inputs.index(n) if n in inputs else None for n in ("dt", "time")}
    return replace(mode, f=replace(mode.f, dt=float(dt), bounds=bounds, **clock))


def _checked_accuracy(
    given: Mapping[str, str] | None, observations: tuple[str, ...], inputs: tuple[str, ...]
) -> tuple[tuple[str, str], ...]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError('accuracy must map observations to inputs, such as {"gps_x": "hacc"}.')
    for observation, source in (given or {}).items():
        if observation not in observations:
            raise unknown("observation in accuracy", observation, observations)
        if source not in inputs:
            raise unknown("input in accuracy", source, inputs)
    return tuple(sorted((given or {}).items()))


def _with_angles(
    mode: Mode, scope: Scope, observations: tuple[str, ...], angles: tuple[str, ...]
) -> Mode:
    """Mark as angles the observations that change by 2π when an angular state does."""
    wraps = np.isin(observations, angles)
    turns = 2 * np.pi * np.diag(np.isin(scope.states, angles))[np.isin(scope.states, angles)]
    if len(turns) and not is_traced(mode, scope.parameters):
        with jax.ensure_compile_time_eval():
            x, u = jnp.linspace(0.3, 0.7, len(scope.states)), jnp.ones(len(scope.inputs))
            ys = np.array([scope.evaluate(mode.h, x + turn, u) for turn in (0, *turns)])
        wraps |= np.isclose(np.abs(ys[1:] - ys[:1]), 2 * np.pi, rtol=1e-3).any(0)
    return replace(
        mode, angles=tuple(dict.fromkeys([*mode.angles, *np.flatnonzero(wraps).tolist()]))
    )


def _observation_count(mode: Mode, scope: Scope) -> int:
    """Trace f and h once, so that a wrong shape is reported here and not deep inside a filter."""
    states, inputs = len(scope.states), len(scope.inputs)
    x = jax.ShapeDtypeStruct((states,), jnp.result_type(float))
    u = jax.ShapeDtypeStruct((inputs,), x.dtype) if inputs else None
    shapes = {}
    for name, equation in (("f", mode.f), ("h", mode.h)):
        if isinstance(equation, Linear) and equation.A.shape[1] != states:
            raise InputError(
                f"Mode {mode.name!r} has {equation.A.shape[1]} states, but the model has {states}. "
                "All modes must have the same dimensions."
            )
        scope.check_names(equation)
        try:
            shapes[name] = jax.eval_shape(scope.evaluate, equation, x, u).shape
        except KeyError as error:
            raise unknown(
                f"parameter in {name} of mode {mode.name!r}:", error.args[0], scope.parameters
            ) from error
        except Exception as error:
            raise InputError(
                f"{name} of mode {mode.name!r} fails on {states} states and {inputs} inputs "
                f"({type(error).__name__}: {str(error).partition(chr(10))[0]}). Write it as "
                f"{name}(x, u) with jax.numpy, and name any inputs in Model(inputs=[...])."
            ) from error
    if shapes["f"] != (states,):
        raise InputError(
            f"f of mode {mode.name!r} gives shape {shapes['f']}, but the model has {states} "
            "states. All modes must have the same dimensions."
        )
    if len(shapes["h"]) != 1 or not shapes["h"][0]:
        raise InputError(f"h of mode {mode.name!r} must give a vector, not shape {shapes['h']}.")
    if not all(0 <= angle < shapes["h"][0] for angle in mode.angles):
        raise InputError(
            f"The angles {mode.angles} of mode {mode.name!r} must be observation indices, "
            f"from 0 to {shapes['h'][0] - 1}."
        )
    return shapes["h"][0]


def with_shifts(model: Model, shifts: Mapping[str, PyTree]) -> Model:
    """Move some parameters from their guesses, by so many spreads."""
    moved = {name: shifted(model.parameters[name], shift) for name, shift in shifts.items()}
    return replace(model, parameters=model.parameters | moved)
