"""Weights that a filter is built from, where they are not a field of that filter."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float, PyTree

from jmf_jax.core.compiling import tuned_jit
from jmf_jax.core.pytree import Params, pytree, replace
from jmf_jax.model.model import with_shifts

MODEL = "model"  # The weights that move the model's parameters from their guesses, in spreads.


@pytree
class Tunable:
    """`template` with its model's parameters moved. The other `params` are its own."""

    template: PyTree
    params: Params

    def filter(self) -> PyTree:
        model = with_shifts(self.template.model, self.params.get(MODEL, {}))
        return self.assembled(replace(self.template, model=model))

    def assembled(self, template: PyTree) -> PyTree:
        return replace(template, params={n: part for n, part in self.params.items() if n != MODEL})


def no_shifts(template: PyTree) -> Params:
    """The weights that leave the model's parameters at their guesses, if it has any."""
    values = {name: p.value for name, p in template.model.parameters.items()}
    return {MODEL: jax.tree.map(lambda value: 0 * value, values)} if values else {}


def built(filter: PyTree) -> PyTree:
    return filter.filter() if isinstance(filter, Tunable) else filter


def assembled(filter: PyTree) -> PyTree:
    """`built`, outside a compiled function."""
    return _built(filter) if isinstance(filter, Tunable) else filter


_built = tuned_jit(built)


def prior_cost(filter: PyTree) -> Float[ArrayLike, ""]:
    """The negative log of the Gaussian prior that the parameters' spreads describe."""
    shifts = filter.params.get(MODEL, {}) if isinstance(filter, Tunable) else {}
    return sum(jnp.square(shift).sum() for shift in jax.tree.leaves(shifts)) / 2
