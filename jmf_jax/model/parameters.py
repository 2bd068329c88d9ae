"""Numbers of a model that are only roughly known, and references to numbers by name."""

import itertools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jmf_jax.core.arrays import as_floats
from jmf_jax.core.errors import InputError
from jmf_jax.core.pytree import T, checked_pytree, is_traced, pytree, static


@checked_pytree
class Parameter:
    """A guess at a number in f or h. Learned filters refine it, and classical ones use it as it is.

    Args:
        value: The guess: a scalar or an array.
        spread: How far off it may be, as a standard deviation. It broadcasts to `value`.

    Raises:
        InputError: If either is not finite, or `spread` is not positive.
    """

    value: Float[Array, "*shape"]
    spread: Float[Array, "*shape"]

    def __init__(
        self, value: ArrayLike | Sequence[float], spread: ArrayLike | Sequence[float]
    ) -> None:
        guess, sd = (
            as_floats("A parameter's value", value),
            as_floats("A parameter's spread", spread),
        )
        if not is_traced(sd) and not np.all(np.asarray(sd) > 0):
            raise InputError(
                f"A parameter's spread must be positive, not {spread}. "
                "For a number that is known exactly, write the number itself."
            )
        try:
            sd = jnp.broadcast_to(sd, guess.shape)
        except ValueError as error:
            raise InputError(
                f"A spread of shape {sd.shape} does not fit a value of shape {guess.shape}."
            ) from error
        vars(self).update(value=guess, spread=sd)


def search_scale(parameter: Parameter) -> Float[Array, "*shape"]:
    """Its spread, or 1 where an earlier fit found that it is not identified."""
    return jnp.where(jnp.isfinite(parameter.spread), parameter.spread, 1)


@pytree
class Named:
    """Stands in a stock equation for the model's state, input or parameter of this name."""

    name: str = static()


# What a stock motion or sensor takes for a number.
Number = float | str | Parameter


def as_number(what: str, given: "Number | Sequence[Number]") -> PyTree:
    """Text is a name. A list becomes a tuple of numbers."""
    if isinstance(given, list | tuple):
        return tuple(as_number(what, each) for each in given)
    if isinstance(given, str):
        return Named(given.strip())
    return given if isinstance(given, Parameter) else as_floats(what, given)


def names_in(tree: PyTree) -> list[str]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Named))
    return [leaf.name for leaf in leaves if isinstance(leaf, Named)]


def substituted(tree: T, values: Mapping[str, Array]) -> T:
    def fill(leaf: object) -> object:
        return values.get(leaf.name, leaf) if isinstance(leaf, Named) else leaf

    return jax.tree.map(fill, tree, is_leaf=lambda node: isinstance(node, Named))


def extract_parameters(tree: T, prefix: str, parameters: dict[str, Parameter]) -> T:
    """Move each `Parameter` in an equation to `parameters`, and leave its name in its place."""

    def hoist(path: tuple[object, ...], leaf: object) -> object:
        if not isinstance(leaf, Parameter):
            return leaf
        fields = [key.name for key in path if isinstance(key, jax.tree_util.GetAttrKey)]
        free = (f"{prefix}.{fields[-1]}{n if n > 1 else ''}" for n in itertools.count(1))
        known = (name for name, other in parameters.items() if other is leaf)
        name = next(known, None) or next(name for name in free if name not in parameters)
        parameters[name] = leaf
        return Named(name)

    return jax.tree.map_with_path(hoist, tree, is_leaf=lambda node: isinstance(node, Parameter))
