"""Weights that a filter is built from, where they are not a field of that filter."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float, PyTree

from jmf_jax._utils.compiling import tuned_jit
from jmf_jax._utils.pytree import Params, pytree, replace
from jmf_jax.model.model import with_shifts

Trainable: TypeAlias = PyTree  # A filter with `params`, or a `Tunable` that builds one.
MODEL = "model"  # The weights that move the model's parameters from their guesses, in spreads.


@pytree
class Tunable:
    """`template` with its model's parameters moved. The other `params` are its own."""

    template: PyTree
    params: Params

    def filter(self) -> PyTree:
        model = with_shifts(self.template.model, self.params.get(MODEL, {}))
        return self.apply(replace(self.template, model=model))

    def apply(self, template: PyTree) -> PyTree:
        return replace(template, params={n: part for n, part in self.params.items() if n != MODEL})


def no_shifts(template: PyTree) -> Params:
    """The weights that leave the model's parameters at their guesses, if it has any."""
    values = {name: p.value for name, p in template.model.parameters.items()}
    return {MODEL: jax.tree.map(lambda value: 0 * value, values)} if values else {}


def as_filter(trained: Trainable) -> PyTree:
    """The filter that a `Tunable` describes. Any other filter is returned as it is."""
    return _filter(trained) if isinstance(trained, Tunable) else trained


_filter = tuned_jit(Tunable.filter)


def prior_cost(filter: Trainable) -> Float[ArrayLike, ""]:
    """The negative log of the Gaussian prior that the parameters' spreads describe."""
    shifts = filter.params.get(MODEL, {}) if isinstance(filter, Tunable) else {}
    return sum(jnp.square(shift).sum() for shift in jax.tree.leaves(shifts)) / 2
