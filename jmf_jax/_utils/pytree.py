"""Frozen dataclasses that are pytrees."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, PyTree

T = TypeVar("T")
# Data are prepared in NumPy and become JAX arrays on entering a compiled function.
AnyArray = jax.Array | np.ndarray
ArrayType = TypeVar("ArrayType", bound=AnyArray)
Params = dict[str, PyTree]  # Weights, by the name of their network or group.


def static(**settings: Any) -> Any:
    """A field that is part of the tree's structure, and so of the compiled program."""
    return struct.field(pytree_node=False, **settings)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """A `flax.struct` dataclass that compares by identity, as arrays need."""
    own: Any = getattr(cls, "replace", None)
    made: Any = struct.dataclass(cls, eq=False)
    made.replace = own or made.replace  # Flax would overwrite an own or inherited one.
    return made


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def checked_pytree(cls: type[T]) -> type[T]:
    """For classes that check their arguments: `flax.struct` would check JAX's placeholders too."""
    made: Any = dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in vars(cls))(cls)
    fixed = [f.name for f in dataclasses.fields(made) if not f.metadata.get("pytree_node", True)]
    traced = [f.name for f in dataclasses.fields(made) if f.name not in fixed]

    def flatten(instance: T) -> tuple[list[PyTree], tuple[object, ...]]:
        values = vars(instance)
        children = [(jax.tree_util.GetAttrKey(name), values[name]) for name in traced]
        return children, tuple([values[name] for name in fixed])

    def unflatten(structure: tuple[object, ...], children: Iterable[PyTree]) -> T:
        return assemble(cls, dict(zip(fixed + traced, (*structure, *children))))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def assemble(cls: type[T], fields: Mapping[str, object]) -> T:
    """Build an instance without running its checks."""
    instance = object.__new__(cls)
    instance.__dict__.update(fields)
    return instance


def replace(instance: T, **changes: object) -> T:
    return assemble(type(instance), {**vars(instance), **changes})


def with_weights(filter: T, params: PyTree) -> T:
    """Through the filter's own `replace` if it has one, as other fields may follow from them."""
    own = getattr(filter, "replace", None)
    return own(params=params) if own else replace(filter, params=params)


def choose(condition: Bool[Array, ""] | bool, if_true: T, if_false: T) -> T:
    if isinstance(condition, bool):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def form_of(tree: PyTree) -> object:
    """Trees of one form can be stacked."""
    return jax.tree.structure(tree), tuple(map(jnp.shape, jax.tree.leaves(tree)))


def stack(trees: Sequence[T]) -> T:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)
