"""One mode's equations."""

import abc
import inspect
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jmf_jax._utils.arrays import as_floats
from jmf_jax._utils.errors import InputError
from jmf_jax._utils.linalg import matvec
from jmf_jax._utils.pytree import checked_pytree, pytree, static

Inputs = Float[Array, "input"] | None
Equation = Callable[..., Array]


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


@pytree
class Affine:
    """x ↦ A x + B u + offset, whose entries are numbers or the names of parameters."""

    A: tuple[tuple[Float[Array, ""], ...], ...]
    B: tuple[tuple[Float[Array, ""], ...], ...] | None
    offset: tuple[Float[Array, ""], ...] | None

    def __call__(self, x: Float[Array, "state"], u: Inputs) -> Float[Array, "out"]:
        value = Linear(self.matrix(u), None if self.B is None else jnp.array(self.B, float))(x, u)
        return value if self.offset is None else value + jnp.array(self.offset, float)

    def matrix(self, u: Inputs) -> Float[Array, "out state"]:
        return jnp.array(self.A, float)


@pytree
class Unchanged:
    """The f of a mode that was given none."""

    def __call__(self, x: Float[Array, "state"], u: Inputs) -> Float[Array, "state"]:
        return x


class StockMotion(abc.ABC):
    """An f that is exact for any time step. With `dt=None` that is the model's last input."""

    dt: float | None

    def __call__(self, x: Float[Array, "state"], u: Inputs) -> Float[Array, "state"]:
        return self.advance(x, self.duration(u))

    def duration(self, u: Inputs) -> Float[Array, ""]:
        return jnp.asarray(u[-1] if self.dt is None and u is not None else self.dt, float)

    @abc.abstractmethod
    def advance(self, x: Float[Array, "state"], dt: Float[Array, ""]) -> Float[Array, "state"]: ...

    @property
    def moved_axes(self) -> tuple[tuple[int, int | None, int | None], ...] | None:
        """The position, velocity and acceleration of each axis, if it knows them."""
        return None

    def process_noise(
        self, Q: Float[Array, "state state"], usual_dt: float, ratio: Float[Array, ""]
    ) -> Float[Array, "state state"]:
        """The noise of `ratio` usual steps, given that of one. By default, a random walk's."""
        return ratio * Q


class StockSensor(abc.ABC):
    """An h that can say what it measures."""

    @property
    @abc.abstractmethod
    def angles(self) -> tuple[int, ...]:
        """The observations that wrap."""

    @property
    @abc.abstractmethod
    def measured(self) -> tuple[int | None, ...]:
        """For each observation, the state that it reads directly, or None."""


def takes_parameters(equation: Equation) -> bool:
    """A third argument counts if it has no default, so `lambda x, u, k=k` keeps its meaning."""
    try:
        arguments = list(inspect.signature(equation).parameters.values())[:3]
    except (TypeError, ValueError):
        return False
    positional = [a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]
    return len(positional) == 3 and positional[2].default is inspect.Parameter.empty


def evaluate(equation: Equation, x: Array, u: Inputs, p: Mapping[str, Array]) -> Array:
    def value() -> Array:
        arguments = (x, u, p) if takes_parameters(equation) else (x, u)
        return jnp.asarray(equation(*arguments), x.dtype)

    return _with_own_constants(value) if isinstance(equation, jax.tree_util.Partial) else value()


def _with_own_constants(function: Callable[[], Array]) -> Array:
    """Call a user's function, with copies of the NumPy arrays that it refers to.

    While a compiled program holds such an array in float32, JAX hands that version to float64
    programs too, which then fail. Programs that hold copies leave each other alone.
    """
    traced = jax.make_jaxpr(function)()
    constants = [np.array(c) if isinstance(c, np.ndarray) else c for c in traced.consts]
    return jax.core.eval_jaxpr(traced.jaxpr, constants)[0]


def is_linear(equation: Equation) -> TypeGuard[Linear]:
    return callable(getattr(type(equation), "matrix", None))


def as_pytree(name: str, equation: Callable[..., Any]) -> Equation:
    if not callable(equation):
        raise InputError(f"{name} must be a function of (x, u). For matrices use Mode.linear.")
    is_plain_function = jax.tree_util.all_leaves([equation])
    return jax.tree_util.Partial(equation) if is_plain_function else equation


def _as_matrix(name: str, value: ArrayLike) -> Array:
    array = as_floats(name, value)
    return array.reshape(1, -1) if array.ndim < 2 else array


@checked_pytree
class Mode:
    """One mode's equations, before noise: x_t = f(x_{t-1}, u_t) and y_t = h(x_t, u_t).

    Args:
        f: Moves a state, [state], by one step. `u` is the step's inputs, [input], or None.
            A model with no state needs no f.
        h: Gives the observation, [obs], of a state. Either may take a third argument, and then
            gets the values of the model's parameters, by name.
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
        self, f: Equation | None, h: Equation, angles: Sequence[int] = (), name: str | None = None
    ) -> None:
        try:
            indices = tuple(map(operator.index, angles))
        except TypeError as error:
            raise InputError(f"angles must list indices, such as (1,), not {angles!r}.") from error
        if isinstance(h, StockSensor):
            indices = tuple(sorted({*indices, *h.angles}))
        vars(self).update(
            f=Unchanged() if f is None else as_pytree("f", f),
            h=as_pytree("h", h),
            angles=indices,
            name=name,
        )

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
        F, H = _as_matrix("F", F), _as_matrix("H", H)
        B = None if B is None else as_floats("B", B)
        if F.ndim != 2 or F.shape[0] != F.shape[1]:
            raise InputError(f"F must be a square matrix, but its shape is {F.shape}.")
        if H.ndim != 2 or H.shape[1] != len(F):
            raise InputError(f"H must have shape [observations, {len(F)}], not {H.shape}.")
        if B is not None and (B.ndim != 2 or len(B) != len(F)):
            raise InputError(f"B must have shape [{len(F)}, inputs], not {B.shape}.")
        return cls(Linear(F, B), Linear(H), angles, name)
