"""Numbers of a model that are only roughly known, and references to numbers by name."""

import functools
import itertools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jmf_jax._utils.arrays import as_floats
from jmf_jax._utils.errors import InputError
from jmf_jax._utils.pytree import T, checked_pytree, is_traced, pytree, replace, static
from jmf_jax.model.bounds import OPEN, Interval, checked_interval, reflected

_ROUNDING = 1e-3  # Of a spread.


@checked_pytree
class Parameter:
    """A guess at a number in f or h. Learned filters refine it, and classical ones use it as it is.

    Args:
        value: The guess: a scalar, an array, or a pytree of arrays such as a network's weights.
        spread: How far off it may be, as a standard deviation. It broadcasts to `value`.
        bounds: The lowest and the highest that it may be. None leaves a side open.

    Raises:
        InputError: If either is not finite, `spread` is not positive, or `value` is out of bounds.
    """

    value: PyTree
    spread: PyTree
    bounds: Interval = static(default=OPEN)

    def __init__(self, value: PyTree, spread: PyTree, bounds: Interval | None = None) -> None:
        guess, sd = _arrays("A parameter's value", value), _arrays("A parameter's spread", spread)
        if not is_traced(sd) and not all(np.all(np.asarray(s) > 0) for s in jax.tree.leaves(sd)):
            raise InputError(
                f"A parameter's spread must be positive, not {spread}. "
                "For a number that is known exactly, write the number itself."
            )
        try:
            sd = jax.tree.map(
                lambda s, part: jax.tree.map(lambda v: jnp.broadcast_to(s, v.shape), part),
                sd,
                guess,
            )
        except ValueError as error:
            raise InputError(
                f"A spread of shape {jax.tree.map(jnp.shape, sd)} does not fit a value of shape "
                f"{jax.tree.map(jnp.shape, guess)}."
            ) from error
        bounds = OPEN if bounds is None else checked_interval("a parameter", bounds)
        if bounds != OPEN and not is_traced(guess):
            values = flattened(guess)
            low, high = np.array(bounds, values.dtype)
            if (values < low).any() or (values > high).any():
                raise InputError(f"A parameter's value, {value}, is outside its bounds {bounds}.")
        vars(self).update(value=guess, spread=sd, bounds=bounds)


def _arrays(what: str, given: PyTree) -> PyTree:
    """Nested lists of numbers are one array. Any other container is a pytree of arrays."""
    if given is None or (isinstance(given, list | tuple) and _holds_only_numbers(given)):
        return as_floats(what, given)
    return jax.tree.map(
        functools.partial(as_floats, what),
        given,
        is_leaf=lambda node: isinstance(node, list) and _holds_only_numbers(node),
    )


def _holds_only_numbers(items: Sequence[object]) -> bool:
    leaves = jax.tree.leaves(items, is_leaf=lambda node: not isinstance(node, list | tuple))
    return jax.tree_util.all_leaves(leaves) and len(set(map(np.shape, leaves))) <= 1


def flattened(value: PyTree) -> Float[np.ndarray, "entry"]:
    return np.concatenate([np.zeros(0, np.float32), *map(np.ravel, jax.tree.leaves(value))])


def search_scale(parameter: Parameter) -> PyTree:
    """Its spread, or 1 where an earlier fit found that it is not identified."""
    return jax.tree.map(lambda spread: jnp.where(jnp.isfinite(spread), spread, 1), parameter.spread)


def shifted(parameter: Parameter, shift: PyTree) -> Parameter:
    """Moved from its guess by so many spreads, and kept within its bounds."""

    def move(value: Array, scale: Array, by: Array) -> Array:
        return reflected(value + scale * by, parameter.bounds, _ROUNDING * scale)

    return replace(
        parameter, value=jax.tree.map(move, parameter.value, search_scale(parameter), shift)
    )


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
