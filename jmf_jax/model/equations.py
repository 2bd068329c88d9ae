"""Evaluate a model's equations, for all of its modes at once."""

import operator
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jmf_jax._utils.arrays import wrap
from jmf_jax._utils.errors import InputError
from jmf_jax._utils.pytree import AnyArray, ArrayType, T, choose, form_of, is_traced, stack
from jmf_jax.model.mode import Equation, Inputs, StockMotion
from jmf_jax.model.model import (
    Model,
    accuracy_inputs,
    has_weights,
    named_inputs,
    observation_angles,
    state_angles,
    within_bounds,
)
from jmf_jax.model.ode import Integrated, carried_noise
from jmf_jax.model.scope import Scope

# Squares of larger values overflow float32, so they count as missing, like NaN and inf.
LARGEST_OBSERVATION = 1e13
_LARGEST_STACKED_LEAF = 4096  # Stacking larger weights copies more than it saves.


def resolve_inputs(model: Model, u: ArrayLike | None, rows: tuple[int, ...] = ()) -> Array | None:
    """Check the inputs of `rows` steps. A model whose only input is dt may go without."""
    if u is None and model.inputs == ("dt",) and model.dt is not None:
        with (
            jax.ensure_compile_time_eval()
        ):  # So that a single step can see that it is a usual one.
            usual = jnp.full(1, model.dt, float)
        return jnp.broadcast_to(usual, (*rows, 1)) if rows else usual
    if u is None and model.inputs:
        raise InputError(
            f"The model has inputs ({', '.join(model.inputs)}): pass inputs= to run, u= to step."
        )
    if u is None:
        return None
    u = jnp.asarray(u, float)
    if model.inputs and (not u.ndim or named_inputs(model, u).shape != (*rows, len(model.inputs))):
        raise InputError(f"The inputs must have shape {(*rows, len(model.inputs))}, not {u.shape}.")
    return u


def step_ratio(model: Model, u: Inputs) -> Float[Array, ""] | float:
    """This step's duration over the usual one. A plain 1 where that is known in advance."""
    if u is None or model.dt is None or "dt" not in model.inputs:
        return 1.0
    at = model.inputs.index("dt")
    return 1.0 if not is_traced(u) and np.asarray(u)[at] == model.dt else u[at] / model.dt


def is_instant(model: Model, u: Inputs) -> Bool[Array, ""] | bool:
    """Whether no time passes in this step, as between two rows of one instant."""
    return False if u is None or "dt" not in model.inputs else u[model.inputs.index("dt")] == 0


def with_usual_dt(model: Model, u: Float[Array, "input"]) -> Float[Array, "input"]:
    return jnp.where(np.isin(model.inputs, "dt"), cast(float, model.dt), u)


def process_noise(
    model: Model, Q: Float[Array, "mode state state"], xs: Float[Array, "mode state"], u: Inputs
) -> Float[Array, "mode state state"]:
    """Each mode's Q for this step from `xs`, given that of a usual one."""
    ratio, dt = step_ratio(model, u), model.dt
    if isinstance(ratio, float) or dt is None:
        return choose(is_instant(model, u), 0 * Q, Q)

    def scaled(f: Equation, at: tuple[Array, Array], u: Array) -> Array:
        Q, x = at
        if isinstance(f, Integrated):
            F = scope_of(model).linearise(f, x, with_usual_dt(model, u))[1]
            return carried_noise(jax.lax.stop_gradient(F), Q, ratio)
        return f.process_noise(Q, dt, ratio) if isinstance(f, StockMotion) else ratio * Q

    return _each_mode(model, scaled, [mode.f for mode in model.modes], (Q, xs), u)


def reported_deviations(model: Model, u: Inputs) -> Float[Array, "obs"]:
    """NaN for an observation that has none in this row."""
    sources = dict(model.accuracy)
    return jnp.stack(
        [
            u[model.inputs.index(sources[name])] if u is not None and name in sources else jnp.nan
            for name in model.observations
        ]
    )


def reading_weights(model: Model, u: Inputs) -> Float[Array, "obs"] | None:
    """How many readings each observation is the mean of, where a table had several at once."""
    return u[len(model.inputs) :] if u is not None and has_weights(model, len(u)) else None


def move(model: Model, xs: Float[Array, "mode state"], u: Inputs) -> Float[Array, "mode state"]:
    moved = _each_mode(model, scope_of(model).evaluate, [mode.f for mode in model.modes], xs, u)
    return choose(is_instant(model, u), xs, within_bounds(model, moved))


def observe(model: Model, xs: Float[Array, "mode state"], u: Inputs) -> Float[Array, "mode obs"]:
    return _each_mode(model, scope_of(model).evaluate, [mode.h for mode in model.modes], xs, u)


def linearise_f(
    model: Model, xs: Float[Array, "mode state"], u: Inputs
) -> tuple[Float[Array, "mode state"], Float[Array, "mode state state"]]:
    moved = _each_mode(model, scope_of(model).linearise, [mode.f for mode in model.modes], xs, u)
    return choose(is_instant(model, u), (xs, for_each_mode(model, jnp.eye(xs.shape[1]))), moved)


def linearise_h(
    model: Model, xs: Float[Array, "mode state"], u: Inputs
) -> tuple[Float[Array, "mode obs"], Float[Array, "mode obs state"]]:
    return _each_mode(model, scope_of(model).linearise, [mode.h for mode in model.modes], xs, u)


def for_each_mode(model: Model, x: Float[Array, "*shape"]) -> Float[Array, "mode *shape"]:
    return jnp.broadcast_to(x, (len(model.modes), *x.shape))


def is_seen(y: Float[ArrayType, "*batch obs"]) -> Bool[ArrayType, "*batch obs"]:
    return cast(ArrayType, (y > -LARGEST_OBSERVATION) & (y < LARGEST_OBSERVATION))


def innovations(
    model: Model, y: Float[Array, "obs"], expected: Float[Array, "mode obs"]
) -> Float[Array, "mode obs"]:
    """Observed minus expected, with angles wrapped and zero where the observation is missing."""
    seen = is_seen(y)[None]
    difference = jnp.where(seen, y[None], 0) - expected
    return jnp.where(seen, wrap(difference, observation_angles(model)), 0)


def state_error(
    model: Model, estimated: Float[ArrayType, "*batch state"], true: AnyArray
) -> Float[ArrayType, "*batch state"]:
    return wrap(cast(ArrayType, estimated - true), state_angles(model))


def finite_inputs(model: Model, u: Inputs) -> Inputs:
    """Zero for an accuracy that was not reported. A NaN spoils gradients even where unused."""
    if (u := named_inputs(model, u)) is None or not model.accuracy:
        return u
    return jnp.where(accuracy_inputs(model) & ~is_seen(u), 0, u)


def scope_of(model: Model) -> Scope:
    return Scope(model.states, model.inputs, model.parameters)


def _each_mode(
    model: Model, apply: Callable[..., T], equations: list[Equation], xs: PyTree, u: Inputs
) -> T:
    """Modes that differ only in small arrays share one vectorised evaluation."""
    u = finite_inputs(model, u)
    equations = [scope_of(model).bind(equation, u) for equation in equations]
    forms = set(map(form_of, equations))
    small = all(jnp.size(leaf) <= _LARGEST_STACKED_LEAF for leaf in jax.tree.leaves(equations))
    with jax.default_matmul_precision("highest"):
        if len(forms) == 1 and small:
            return jax.vmap(apply, (0, 0, None))(stack(equations), xs, u)
        parts = [jax.tree.map(operator.itemgetter(j), xs) for j in range(len(equations))]
        return stack([apply(equation, x, u) for equation, x in zip(equations, parts)])


def read_by_sensors(
    model: Model, xs: Float[Array, "mode state"], u: Inputs, *values: Float[AnyArray, "state"]
) -> list[Float[Array, "mode obs"]]:
    """Where each observation reads one state: its slope, then each of `values` at that state."""
    push = jax.linearize(lambda xs: observe(model, xs, u), xs)[1]
    slope = push(jnp.ones_like(xs))
    pushed = (push(jnp.broadcast_to(each, xs.shape).astype(xs.dtype)) for each in values)
    return [slope, *(each / jnp.where(slope == 0, 1, slope) for each in pushed)]


def check_local(model: Model, what: str) -> None:
    """Raise an error unless each observation reads a single state."""
    rng, size = np.random.default_rng(0), len(model.states)
    xs, marks = for_each_mode(model, jnp.asarray(rng.uniform(1, 2, size))), rng.normal(size=size)
    u = jnp.ones(len(model.inputs)) if model.inputs else None
    _, mean, square = map(np.asarray, read_by_sensors(model, xs, u, marks, marks**2))
    if (mixes := ~np.isclose(square, mean**2, atol=1e-3)).any():
        raise InputError(
            f"{what} needs each observation to read one state, and "
            f"{model.observations[mixes.any(0).argmax()]!r} reads several. Leave out the grid, "
            "and use fitted-imm."
        )
