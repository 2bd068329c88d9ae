"""What is usually unknown about a system: its noise, and how its modes switch."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jmf_jax.core.arrays import as_covariance, as_floats
from jmf_jax.core.errors import InputError
from jmf_jax.core.linalg import from_diagonal
from jmf_jax.core.pytree import checked_pytree, is_traced, replace
from jmf_jax.model.model import Model


@checked_pytree
class Statistics:
    """The noise of each mode, and the Markov chain that switches between them.

    Args:
        Q: Process noise covariance, [mode, state, state]. One matrix serves every mode, and
            so does a diagonal, [state], or a scalar.
        R: Observation noise covariance, [mode, obs, obs]. Likewise.
        transition: Π, [mode, mode], where Π[i, j] is the probability of going from i to j.
            One mode needs none.
        initial: The probability of each mode at x0, [mode]. By default the first is certain.

    Raises:
        InputError: If Q or R is no covariance, or a row of Π does not sum to 1.
    """

    Q: Float[Array, "mode state state"]
    R: Float[Array, "mode obs obs"]
    transition: Float[Array, "mode mode"]
    initial: Float[Array, "mode"] | None

    def __init__(
        self,
        Q: Float[ArrayLike, "*mode state state"],
        R: Float[ArrayLike, "*mode obs obs"],
        transition: Float[ArrayLike, "mode mode"] | None = None,
        initial: Float[ArrayLike, "mode"] | None = None,
    ) -> None:
        transition = as_floats("transition", [[1.0]] if transition is None else transition)
        if transition.ndim != 2 or transition.shape[0] != transition.shape[1]:
            raise InputError(f"transition must have shape [modes, modes], not {transition.shape}.")
        if not is_traced(transition):
            _check_probabilities(np.asarray(transition))
        vars(self).update(
            Q=_covariances("Q", Q, len(transition)),
            R=_covariances("R", R, len(transition)),
            transition=transition,
            initial=None if initial is None else _initial(initial, len(transition)),
        )


def sized(model: Model, statistics: Statistics) -> Statistics:
    """With full matrices for Q and R, or an error if they do not fit the model."""
    if not isinstance(model, Model) or not isinstance(statistics, Statistics):
        raise InputError("Pass a Model, then its Statistics(Q, R, transition).")
    modes, states, observations = model.shape
    full = {}
    for name, size in (("Q", states), ("R", observations)):
        full[name] = getattr(statistics, name)
        if full[name].ndim == 0:
            full[name] = jnp.tile(
                as_covariance(full[name], size), (len(statistics.transition), 1, 1)
            )
        if (shape := full[name].shape) != (modes, size, size):
            raise InputError(
                f"{name} has shape {shape}, but a model with {modes} modes, {states} states and "
                f"{observations} observations needs {(modes, size, size)}."
            )
    return replace(statistics, **full)


def check_covariance(name: str, matrices: Float[np.ndarray, "*batch n n"]) -> None:
    deviation = np.sqrt(np.abs(np.einsum("...ii->...i", matrices), dtype=float))
    deviation[deviation == 0] = 1
    scaled = matrices / (deviation[..., :, None] * deviation[..., None, :])
    symmetric = np.allclose(scaled, np.swapaxes(scaled, -1, -2), atol=1e-4)
    if not symmetric or np.linalg.eigvalsh(scaled).min() < -1e-4:
        raise InputError(f"{name} must be a covariance: symmetric and positive semi-definite.")


def _check_probabilities(transition: Float[np.ndarray, "mode mode"]) -> None:
    if transition.min() < 0:
        raise InputError("transition holds a negative probability.")
    for row, total in enumerate(transition.sum(1)):
        if abs(total - 1) > 1e-4:
            raise InputError(
                f"Row {row} of transition sums to {total:.4g}, but each row must sum to 1: "
                "transition[i, j] is the probability of going from mode i to mode j."
            )


def _initial(value: ArrayLike, modes: int) -> Float[Array, "mode"]:
    initial = as_floats("initial", value)
    given = np.full(modes, 1 / modes) if is_traced(initial) else np.asarray(initial)
    if initial.shape != (modes,) or given.min() < 0 or abs(given.sum() - 1) > 1e-4:
        raise InputError(f"initial must hold {modes} probabilities that sum to 1, not {value}.")
    return initial


def _covariances(name: str, value: ArrayLike, modes: int) -> Float[Array, "mode n n"]:
    array = as_floats(name, value)
    if array.ndim == 0:  # Its size is the model's to say.
        _covariances(name, array[None], modes)
        return array
    if array.ndim == 1 or (array.ndim == 2 and len(array) == modes != array.shape[1]):
        array = from_diagonal(array)
    square = array.ndim >= 2 and array.shape[-1] == array.shape[-2]
    if not square or array.shape[:-2] not in ((), (modes,)):
        raise InputError(
            f"{name} must have shape [{modes}, n, n], one matrix for each row of transition, "
            f"not {array.shape}."
        )
    if not is_traced(array):
        check_covariance(name, np.asarray(array))
    return array if array.ndim == 3 else array[None].repeat(modes, axis=0)


def sticky(modes: int, stay: float) -> Float[np.ndarray, "mode mode"]:
    """A transition matrix that leaves each mode for all others alike."""
    if modes == 1:
        return np.ones((1, 1))
    return np.where(np.eye(modes, dtype=bool), stay, (1 - stay) / (modes - 1))
