"""One mode's equations."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jmf_jax.core.errors import InputError
from jmf_jax.core.linalg import matvec
from jmf_jax.core.pytree import checked_pytree, is_traced, pytree, static

Inputs = Float[Array, "input"] | None
Equation = Callable[[Array, Any], Array]


def as_floats(name: str, value: object) -> Array:
    """A finite floating-point array, or an error that says which argument is not one."""
    try:
        with jax.ensure_compile_time_eval():
            array = jnp.asarray(value, dtype=float)
            finite = is_traced(array) or bool(jnp.isfinite(array).all())
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers with rows of one length.") from error
    if not finite:
        raise InputError(f"{name} holds NaN or inf. Give finite numbers.")
    return array


@pytree
class Linear:
    """x ↦ A x + B u."""

    A: Float[Array, "out state"]
    B: Float[Array, "out input"] | None = None

    def __call__(self, x: Float[Array, "state"], u: Inputs) -> Float[Array, "out"]:
        if self.B is None or u is None:
            return matvec(self.A, x)
        return matvec(self.A, x) + matvec(self.B, u[: self.B.shape[1]])

    def matrix(self, u: Inputs) -> Float[Array, "out state"]:
        return self.A


def evaluate(equation: Equation, x: Array, u: Inputs) -> Array:
    return jnp.asarray(equation(x, u), x.dtype)


def is_linear(equation: Equation) -> TypeGuard[Linear]:
    return callable(getattr(type(equation), "matrix", None))


def _as_pytree(name: str, equation: Equation) -> Equation:
    if not callable(equation):
        raise InputError(f"{name} must be a function of (x, u). For matrices use Mode.linear.")
    is_plain_function = jax.tree_util.all_leaves([equation])
    return jax.tree_util.Partial(equation) if is_plain_function else equation


@checked_pytree
class Mode:
    """One mode's equations, before noise: x_t = f(x_{t-1}, u_t) and y_t = h(x_t, u_t).

    Args:
        f: Moves a state, [state], by one step. `u` is the step's inputs, [input], or None.
        h: Gives the observation, [obs], of a state.
        angles: Indices of the observations, in radians, whose innovations wrap.
        name: For tables and plots. A `Model` numbers the modes that have none.

    Raises:
        InputError: If f or h is no function, or `angles` holds no indices.
    """

    f: Equation
    h: Equation
    angles: tuple[int, ...] = static()
    name: str | None = static()

    def __init__(
        self, f: Equation, h: Equation, angles: Sequence[int] = (), name: str | None = None
    ) -> None:
        try:
            indices = tuple(map(operator.index, angles))
        except TypeError as error:
            raise InputError(f"angles must list indices, such as (1,), not {angles!r}.") from error
        vars(self).update(f=_as_pytree("f", f), h=_as_pytree("h", h), angles=indices, name=name)

    @classmethod
    def linear(
        cls,
        F: Float[ArrayLike, "state state"],
        H: Float[ArrayLike, "observation state"],
        B: Float[ArrayLike, "state input"] | None = None,
        *,
        angles: Sequence[int] = (),
        name: str | None = None,
    ) -> "Mode":
        """The mode x_t = F x_{t-1} + B u_t, observed as y_t = H x_t.

        Args:
            F: [state, state].
            H: [obs, state].
            B: [state, input], if there are inputs.
            angles: As for `Mode`.
            name: As for `Mode`.

        Returns:
            The mode.

        Raises:
            InputError: If a matrix has the wrong shape or is not finite.
        """
        F, H = as_floats("F", F), as_floats("H", H)
        B = None if B is None else as_floats("B", B)
        if F.ndim != 2 or F.shape[0] != F.shape[1]:
            raise InputError(f"F must be a square matrix, but its shape is {F.shape}.")
        if H.ndim != 2 or H.shape[1] != len(F):
            raise InputError(f"H must have shape [observations, {len(F)}], not {H.shape}.")
        if B is not None and (B.ndim != 2 or len(B) != len(F)):
            raise InputError(f"B must have shape [{len(F)}, inputs], not {B.shape}.")
        return cls(Linear(F, B), Linear(H), angles, name)
