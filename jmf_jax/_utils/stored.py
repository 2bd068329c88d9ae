"""How an application says that a class of its own can be saved."""

from collections.abc import Callable

from jmf_jax._utils.pytree import T

# Each stored name, with its class and its stored fields.
STORED_BY_APPLICATIONS: dict[str, tuple[type, str]] = {}


def stored_as(name: str, fields: str) -> Callable[[type[T]], type[T]]:
    """The class may be renamed later, but not this name or these fields."""

    def register(cls: type[T]) -> type[T]:
        STORED_BY_APPLICATIONS[name] = cls, fields
        return cls

    return register
