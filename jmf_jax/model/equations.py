"""Evaluate a model's equations, for all of its modes at once."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jmf_jax.core.errors import InputError
from jmf_jax.core.pytree import ArrayType, T
from jmf_jax.model.mode import Equation, Inputs, evaluate, is_linear
from jmf_jax.model.model import Model

# Squares of larger values overflow float32, so they count as missing, like NaN and inf.
LARGEST_OBSERVATION = 1e13
_LARGEST_STACKED_LEAF = 4096  # Stacking larger weights copies more than it saves.


def resolve_inputs(model: Model, u: ArrayLike | None, rows: tuple[int, ...] = ()) -> Array | None:
    """Check the inputs of `rows` steps. A model whose only input is dt may go without."""
    if u is None and model.inputs == ("dt",) and model.dt is not None:
        return jnp.full((*rows, 1), model.dt, float)
    if u is None and model.inputs:
        raise InputError(
            f"The model has inputs ({', '.join(model.inputs)}): pass inputs= to run, u= to step."
        )
    if u is None:
        return None
    u = jnp.asarray(u, float)
    if model.inputs and u.shape != (*rows, len(model.inputs)):
        raise InputError(f"The inputs must have shape {(*rows, len(model.inputs))}, not {u.shape}.")
    return u


def step_ratio(model: Model, u: Inputs) -> Float[Array, ""] | float:
    """This step's duration over the usual one. Process noise grows in proportion."""
    if u is None or model.dt is None or "dt" not in model.inputs:
        return 1.0
    return u[model.inputs.index("dt")] / model.dt


def move(model: Model, xs: Float[Array, "mode state"], u: Inputs) -> Float[Array, "mode state"]:
    return _each_mode(evaluate, [mode.f for mode in model.modes], xs, u)


def observe(model: Model, xs: Float[Array, "mode state"], u: Inputs) -> Float[Array, "mode obs"]:
    return _each_mode(evaluate, [mode.h for mode in model.modes], xs, u)


def linearise_f(
    model: Model, xs: Float[Array, "mode state"], u: Inputs
) -> tuple[Float[Array, "mode state"], Float[Array, "mode state state"]]:
    return _each_mode(_value_and_jacobian, [mode.f for mode in model.modes], xs, u)


def linearise_h(
    model: Model, xs: Float[Array, "mode state"], u: Inputs
) -> tuple[Float[Array, "mode obs"], Float[Array, "mode obs state"]]:
    return _each_mode(_value_and_jacobian, [mode.h for mode in model.modes], xs, u)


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
    wraps = np.array([[i in mode.angles for i in range(len(y))] for mode in model.modes])
    if wraps.any():
        turns = jnp.round(difference / (2 * np.pi))
        difference = jnp.where(wraps, difference - 2 * np.pi * turns, difference)
    return jnp.where(seen, difference, 0)


def _value_and_jacobian(equation: Equation, x: Array, u: Inputs) -> tuple[Array, Array]:
    if is_linear(equation):
        return evaluate(equation, x, u), equation.matrix(u).astype(x.dtype)
    jacobian, value = jax.jacfwd(lambda x: (evaluate(equation, x, u),) * 2, has_aux=True)(x)
    # A range has no slope at its own origin. Zero leaves the state alone for that step.
    return value, jnp.where(jnp.isfinite(jacobian), jacobian, 0)


def _each_mode(apply: Callable[..., T], equations: list[Equation], xs: Array, u: Inputs) -> T:
    """Modes that differ only in small arrays share one vectorised evaluation."""
    forms = {
        (jax.tree.structure(equation), tuple(map(jnp.shape, jax.tree.leaves(equation))))
        for equation in equations
    }
    small = all(jnp.size(leaf) <= _LARGEST_STACKED_LEAF for leaf in jax.tree.leaves(equations))
    with jax.default_matmul_precision("highest"):
        if len(forms) == 1 and small:
            return jax.vmap(apply, (0, 0, None))(_stack(equations), xs, u)
        return _stack([apply(equation, x, u) for equation, x in zip(equations, xs)])


def _stack(trees: list[T]) -> T:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)
