"""What is known about a system: each mode's equations, and the names of its quantities."""

import math
from collections import Counter
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jmf_jax.core import limits
from jmf_jax.core.errors import InputError
from jmf_jax.core.pytree import checked_pytree, replace, static
from jmf_jax.model.mode import Linear, Mode, evaluate, is_linear


@checked_pytree
class Model:
    """The modes of a jump Markov system, which share one state and one observation vector.

    Args:
        modes: One or more. A recording starts in the first.
        states: Names of the state's components, and so of a table's columns. They may be left
            out where a linear mode shows their number.
        observations: Names of the observation's components.
        inputs: Names of what is known on every step. One named "dt" is the step's duration.
        dt: The usual time between steps, in seconds.

    Raises:
        InputError: If names repeat, or a mode's f or h fails or gives the wrong shape.
    """

    modes: tuple[Mode, ...]
    states: tuple[str, ...] = static()
    observations: tuple[str, ...] = static()
    inputs: tuple[str, ...] = static()
    dt: float | None = static()

    def __init__(
        self,
        modes: Sequence[Mode],
        states: Sequence[str] | None = None,
        observations: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        dt: float | None = None,
    ) -> None:
        modes = _named(modes)
        if dt is not None and not (math.isfinite(dt) and dt > 0):
            raise InputError(f"dt must be a positive number of seconds, not {dt}.")
        states = _names("states", states, "x", _state_count(modes))
        inputs = _names("inputs", inputs, "u", _input_count(modes))
        if not states:
            raise InputError('Name the states of a nonlinear model: Model(modes, states=["x"]).')
        limits.check("the state dimension", len(states), limits.DIMENSION, "Use fewer states.")
        if any(getattr(mode.f, "reads_dt", False) for mode in modes) and inputs[-1:] != ("dt",):
            raise InputError('Give each stock motion a dt, or end the model\'s inputs with "dt".')
        sizes = [_observation_count(mode, len(states), len(inputs)) for mode in modes]
        observations = _names("observations", observations, "y", sizes[0])
        for mode, size in zip(modes, sizes):
            if size != len(observations):
                raise InputError(
                    f"h of mode {mode.name!r} gives {size} values, but the model has "
                    f"{len(observations)} observations. All modes must have the same dimensions."
                )
        vars(self).update(
            modes=modes,
            states=states,
            observations=observations,
            inputs=inputs,
            dt=None if dt is None else float(dt),
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of modes, states and observations."""
        return len(self.modes), len(self.states), len(self.observations)

    @property
    def mode_names(self) -> tuple[str, ...]:
        return tuple(str(mode.name) for mode in self.modes)


def first_mode_only(model: Model) -> Model:
    return replace(model, modes=model.modes[:1])


def is_timed(model: Model) -> bool:
    """Whether the modes follow the actual time between steps."""
    return "dt" in model.inputs and model.dt is not None


def observes_linearly(model: Model) -> bool:
    return all(is_linear(mode.h) for mode in model.modes)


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


def _observation_count(mode: Mode, states: int, inputs: int) -> int:
    """Trace f and h once, so that a wrong shape is reported here and not deep inside a filter."""
    x = jax.ShapeDtypeStruct((states,), jnp.result_type(float))
    u = jax.ShapeDtypeStruct((inputs,), x.dtype) if inputs else None
    shapes = {}
    for name, equation in (("f", mode.f), ("h", mode.h)):
        if isinstance(equation, Linear) and equation.A.shape[1] != states:
            raise InputError(
                f"Mode {mode.name!r} has {equation.A.shape[1]} states, but the model has {states}. "
                "All modes must have the same dimensions."
            )
        try:
            shapes[name] = jax.eval_shape(evaluate, equation, x, u).shape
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
