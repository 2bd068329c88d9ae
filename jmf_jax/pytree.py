"""Frozen dataclasses that are pytrees and may check their arguments."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

T = TypeVar("T")
# Data are prepared in NumPy and become JAX arrays on entering a compiled function.
AnyArray = jax.Array | np.ndarray

# The only classes that a checkpoint may name. Class and field names are part of its format.
REGISTRY: dict[str, type] = {}


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A field that is part of the tree's structure: changing it recompiles."""
    return dataclasses.field(default=default, metadata={"static": True})


def assemble(cls: type[T], fields: dict[str, Any]) -> T:
    """Build an instance without running its checks, which JAX's placeholder leaves would fail."""
    instance = object.__new__(cls)
    instance.__dict__.update(fields)
    return instance


def replace(instance: T, **changes: Any) -> T:
    return assemble(type(instance), {**vars(instance), **changes})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    made: Any = dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in vars(cls))(cls)
    fields = dataclasses.fields(made)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]

    def flatten(instance: T) -> tuple[list[Any], tuple[Any, ...]]:
        values = vars(instance)
        return [values[name] for name in traced], tuple([values[name] for name in fixed])

    def flatten_with_keys(instance: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(instance)
        return list(zip(map(jax.tree_util.GetAttrKey, traced), children)), structure

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        return assemble(cls, dict(zip(fixed + traced, (*structure, *children))))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    REGISTRY[cls.__name__] = cls
    return cls


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
