"""Evaluate one equation, given what the names in it stand for."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jmf_jax._utils.errors import InputError, unknown
from jmf_jax._utils.precision import in_working_precision
from jmf_jax._utils.pytree import T
from jmf_jax.model.mode import Equation, Inputs, evaluate, is_linear
from jmf_jax.model.parameters import Parameter, names_in, substituted


class Scope(NamedTuple):
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    parameters: Mapping[str, Parameter]

    @property
    def values(self) -> dict[str, Array]:
        return {name: in_working_precision(p.value) for name, p in self.parameters.items()}

    def check_names(self, equation: Equation) -> None:
        known = [*self.states, *self.inputs, *self.parameters]
        for name in names_in(equation):
            if name not in known:
                raise unknown("state, input or parameter", name, known)
            if known.count(name) > 1:
                raise InputError(
                    f"{name!r} names more than one state, input or parameter. Rename one."
                )

    def bind(self, equation: T, u: Inputs) -> T:
        """Fill in the parameters and inputs. Any names that remain are states."""
        names = names_in(equation)
        read = {n: u[i] for i, n in enumerate(self.inputs) if u is not None and n in names}
        return substituted(equation, self.values | read) if names else equation

    def evaluate(self, equation: Equation, x: Float[Array, "state"], u: Inputs) -> Array:
        if names := names_in(equation := self.bind(equation, u)):
            equation = substituted(equation, {name: x[self.states.index(name)] for name in names})
        return evaluate(in_working_precision(equation), x, u, self.values)

    def linearise(
        self, equation: Equation, x: Float[Array, "state"], u: Inputs
    ) -> tuple[Array, Array]:
        """The value and the Jacobian of an equation that is bound already."""
        if is_linear(equation) and not names_in(equation):
            return self.evaluate(equation, x, u), equation.matrix(u).astype(x.dtype)
        jacobian, value = jax.jacfwd(lambda x: (self.evaluate(equation, x, u),) * 2, has_aux=True)(
            x
        )
        # A range has no slope at its own origin. Zero leaves the state alone for that step.
        return value, jnp.where(jnp.isfinite(jacobian), jacobian, 0)
