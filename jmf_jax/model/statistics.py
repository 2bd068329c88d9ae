"""What is usually unknown about a system: its noise, and how its modes switch."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jmf_jax._utils.arrays import as_floats
from jmf_jax._utils.errors import InputError, unknown
from jmf_jax._utils.linalg import matmul
from jmf_jax._utils.pytree import checked_pytree, is_traced, replace
from jmf_jax.model.mode import as_pytree, evaluate
from jmf_jax.model.model import Model
from jmf_jax.model.noise_models import AccuracyCalibration, BodyNoise, MapBias, StudentT
from jmf_jax.model.scope import Scope

ENTRIES = ("Q", "R", "transition")
Entry: TypeAlias = PyTree  # An array, a function of (x, u) or (x, u, p) that returns one, or None.


@checked_pytree
class Statistics:
    """The noise of each mode, and the Markov chain that switches between them.

    `Q`, `R` and `transition` may each be a function of `(x, u)` or `(x, u, p)`, as f and h are,
    that returns what the constant may be. Q and Π get the estimate before the step, and R gets
    the predicted state. A classical filter needs all entries. `fit` learns those left out.

    Args:
        Q: Process noise covariance, [mode, state, state]. One matrix serves every mode, and
            so does a diagonal, [state], or a scalar.
        R: Observation noise covariance, [mode, obs, obs]. Likewise.
        transition: Π, [mode, mode], where Π[i, j] is the probability of going from i to j.
            One mode needs none. `fit` learns the entries that are NaN, and keeps the others.
        initial: The probability of each mode at x0, [mode]. By default the first is certain.

    Attributes:
        tail: Set by `fit`. The observation noise is then Student's t with `tail.dof` degrees of
            freedom, and R is its scale matrix. Every filter that is given it takes it so.

    Raises:
        InputError: If Q or R is no covariance, or a row of Π does not sum to 1.
    """

    Q: Entry
    R: Entry
    transition: Entry
    initial: Float[Array, "mode"] | None
    # The rest are found by `fit`.
    tail: StudentT | None = dataclasses.field(init=False)
    accuracy: AccuracyCalibration | None = dataclasses.field(init=False)
    drift: Float[Array, "mode state"] | None = dataclasses.field(init=False)  # Of each step.
    body: BodyNoise | None = dataclasses.field(init=False)
    bias: MapBias | None = dataclasses.field(init=False)

    def __init__(
        self,
        Q: Float[ArrayLike, "*mode state state"] | Callable[..., ArrayLike] | None = None,
        R: Float[ArrayLike, "*mode obs obs"] | Callable[..., ArrayLike] | None = None,
        transition: Float[ArrayLike, "mode mode"] | Callable[..., ArrayLike] | None = None,
        initial: Float[ArrayLike, "mode"] | None = None,
    ) -> None:
        modes, chain = None, transition
        if callable(transition):
            chain = as_pytree("transition", transition)
        elif transition is not None:
            modes = len(chain := _transition(transition))
        vars(self).update(
            Q=_covariances("Q", Q, modes),
            R=_covariances("R", R, modes),
            transition=chain,
            initial=None if initial is None else _initial(initial, modes),
            tail=None,
            accuracy=None,
            drift=None,
            body=None,
            bias=None,
        )


def given_entries(model: Model, statistics: Statistics) -> dict[str, Entry]:
    """The entries that were not left out, checked against the model, with Q and R in full."""
    if not isinstance(model, Model) or not isinstance(statistics, Statistics):
        raise InputError("Pass a Model, then its Statistics(Q, R, transition).")
    found = {}
    for name in (*ENTRIES, "initial"):
        entry = getattr(statistics, name)
        if callable(entry):
            _check_function(model, name, entry)
            found[name] = entry
        elif entry is not None:
            found[name] = in_full(model, name, entry)
    return found


def sized(model: Model, statistics: Statistics) -> Statistics:
    """With full matrices for Q and R, or an error if an entry is absent or does not fit."""
    given = given_entries(model, statistics)
    if not model.states:
        given["Q"] = jnp.zeros((len(model.modes), 0, 0))
    if len(model.modes) == 1:
        given.setdefault("transition", as_floats("transition", [[1.0]]))
    for name in ENTRIES:
        if name not in given:
            raise InputError(
                f"A model with {len(model.modes)} modes needs the statistics' {name}. Give it, "
                "or learn it with fit(..., statistics=)."
            )
    if is_partial(given["transition"]):
        raise InputError(
            "transition holds NaN. Fill it in, or learn it with fit(..., statistics=)."
        )
    return replace(statistics, **given)


def is_partial(transition: Entry) -> bool:
    """Whether some entries of Π are left for `fit` to learn."""
    known = not (transition is None or callable(transition) or is_traced(transition))
    return known and bool(np.isnan(np.asarray(transition)).any())


def in_full(model: Model, name: str, value: Array) -> Array:
    """An entry at its full shape, which begins with the modes."""
    modes, states, observations = model.shape
    size = {"Q": states, "R": observations}.get(name, modes)
    shape = {"transition": (size, size), "initial": (size,)}.get(name, (modes, size, size))
    full = value
    if name in ("Q", "R"):
        full = _as_matrices(value[None].repeat(size) if value.ndim == 0 else value)
        full = full.repeat(modes, 0) if len(full) == 1 else full
    if full.shape != shape:
        raise InputError(
            f"{name} has shape {value.shape}, but a model with {modes} modes, {states} states and "
            f"{observations} observations needs {shape}."
        )
    return full


def _as_matrices(array: Array) -> Float[Array, "mode n n"]:
    """A vector is a diagonal, and a matrix that is not square holds each mode's diagonal."""
    if array.ndim == 1 or (array.ndim == 2 and len(array) != array.shape[1]):
        eye = np.eye(array.shape[-1], dtype=array.dtype)
        array = array[..., None] * eye[(None,) * (array.ndim - 1)]
    return array[None] if array.ndim == 2 else array


def _check_function(model: Model, name: str, function: Callable[..., Array]) -> None:
    """Call it once, so that a mistake is reported here and not from deep inside a filter."""
    x, u = jnp.ones(len(model.states)), jnp.ones(len(model.inputs)) if model.inputs else None
    values = Scope(model.states, model.inputs, model.parameters).values
    try:
        value = evaluate(function, x, u, values)
        jax.eval_shape(lambda x, u: evaluate(function, x, u, values), x, u)
    except KeyError as error:
        raise unknown(f"parameter in {name}:", error.args[0], values) from error
    except Exception as error:
        raise InputError(
            f"The function for {name} fails ({type(error).__name__}: "
            f"{str(error).partition(chr(10))[0]}). Write it as {name}(x, u) or {name}(x, u, p), "
            "with jax.numpy."
        ) from error
    in_full(model, name, value)
    if name == "transition" and not is_traced(value):
        _check_probabilities(np.nan_to_num(value))


def _transition(value: object) -> Float[Array, "mode mode"]:
    transition = as_floats("transition", _with_zeros_for_nan(value))
    if not is_traced(value) and np.isnan(np.asarray(value, float)).any():
        transition = cast(Array, np.array(value, float))
    if transition.ndim != 2 or transition.shape[0] != transition.shape[1]:
        raise InputError(f"transition must have shape [modes, modes], not {transition.shape}.")
    if not is_traced(transition):
        _check_probabilities(np.asarray(transition))
    return transition


def _with_zeros_for_nan(value: object) -> object:
    try:
        return (
            value if is_traced(value) else np.where(np.isnan(a := np.asarray(value, float)), 0, a)
        )
    except (TypeError, ValueError):
        return value


def check_covariance(name: str, matrices: Float[np.ndarray, "*batch n n"]) -> None:
    variances = np.einsum("...ii->...i", matrices)
    if np.count_nonzero(matrices) == np.count_nonzero(variances > 0):  # Quick at any size.
        return
    deviation = np.sqrt(np.abs(variances, dtype=float))
    deviation[deviation == 0] = 1
    scaled = matrices / (deviation[..., :, None] * deviation[..., None, :])
    symmetric = np.allclose(scaled, np.swapaxes(scaled, -1, -2), atol=1e-4)
    if not symmetric or np.linalg.eigvalsh(scaled).min(initial=0) < -1e-4:
        raise InputError(f"{name} must be a covariance: symmetric and positive semi-definite.")


def _check_probabilities(transition: Float[np.ndarray, "mode mode"]) -> None:
    if (transition < 0).any():
        raise InputError("transition holds a negative probability.")
    for row, total in enumerate(np.nansum(transition, 1)):
        if total > 1 + 1e-4 or (total < 1 - 1e-4 and not np.isnan(transition[row]).any()):
            raise InputError(
                f"Row {row} of transition sums to {total:.4g}, but each row must sum to 1: "
                "transition[i, j] is the probability of going from mode i to mode j."
            )


def _initial(value: ArrayLike, modes: int | None) -> Float[Array, "mode"]:
    initial = as_floats("initial", value)
    modes = modes or initial.size
    given = np.full(modes, 1 / modes) if is_traced(initial) else np.asarray(initial)
    if initial.shape != (modes,) or given.min() < 0 or abs(given.sum() - 1) > 1e-4:
        raise InputError(f"initial must hold {modes} probabilities that sum to 1, not {value}.")
    return initial


def _covariances(name: str, value: Entry, modes: int | None) -> Entry:
    if value is None or callable(value):
        return None if value is None else as_pytree(name, value)
    array = as_floats(name, value)
    if array.ndim == 0:  # A scalar is expanded later, when the model gives its size.
        _covariances(name, array[None], modes)
        return array
    full = _as_matrices(array)
    if full.ndim != 3 or full.shape[1] != full.shape[2] or len(full) not in (1, modes or len(full)):
        raise InputError(
            f"{name} must have shape [{modes or 'modes'}, n, n], one matrix for each row of "
            f"transition, not {array.shape}."
        )
    if not is_traced(full):
        check_covariance(name, np.asarray(full))
    return full.repeat(modes or 1, axis=0) if len(full) == 1 else full


def sticky(modes: int, stay: float) -> Float[np.ndarray, "mode mode"]:
    """A transition matrix that leaves each mode for all others alike."""
    if modes == 1:
        return np.ones((1, 1))
    return np.where(np.eye(modes, dtype=bool), stay, (1 - stay) / (modes - 1))


def stationary(transition: Float[Array, "mode mode"]) -> Float[Array, "mode"]:
    """The chain's long-run distribution. One that has several gives an even blend of them."""
    modes = len(transition)

    def squared(power: Array, _: None) -> tuple[Array, None]:
        power = matmul(power, power)
        return power / power.sum(1, keepdims=True), None

    # Half a chance of staying removes any period, and leaves the distribution as it is.
    return jax.lax.scan(squared, (transition + jnp.eye(modes)) / 2, length=24)[0].mean(0)


def known_entries(model: Model, statistics: Statistics | None) -> dict[str, Entry]:
    """What `fit` keeps: those that the user gave, or else those of the model file."""
    given = {} if statistics is None else given_entries(model, statistics)
    empty = {} if model.states else {"Q": jnp.zeros((len(model.modes), 0, 0))}
    return {**(model.assumed.known if model.assumed else {}), **given, **empty}


def is_shared(model: Model, name: str) -> bool:
    return model.assumed is not None and name in model.assumed.shared


def name_ranks(model: Model) -> np.ndarray:
    """Random draws go to the modes in this order, whatever the order of their list."""
    return np.argsort(np.argsort(model.mode_names))
