"""Check the keys and values of a model file."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

from jmf_jax._utils import limits
from jmf_jax._utils.errors import InputError, unknown
from jmf_jax._utils.names import fold
from jmf_jax.model.parameters import Parameter

Entry = dict[str, Any]


def known_keys(table: Entry, keys: Sequence[str], required: tuple[str, ...] = ()) -> Entry:
    result = {spelled("key", key, keys): value for key, value in table.items()}
    if len(result) < len(table):
        raise InputError(f"A key is given twice, in different spellings: {', '.join(table)}.")
    if missing := [key for key in required if key not in result]:
        raise InputError(f"The key {missing[0]!r} is missing.")
    return result


def spelled(kind: str, given: object, choices: Sequence[str]) -> str:
    matches = (
        [str(given)] if given in choices else [c for c in choices if fold(c) == fold(str(given))]
    )
    if len(matches) != 1:
        raise unknown(kind, given, choices)
    return matches[0]


def name_list(content: Entry, key: str) -> list[str]:
    names = content.get(key, [])
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(f'{key} must be a list of names, such as ["a", "b"].')
    limits.check(f"the number of {key}", len(names), limits.DIMENSION, "Use fewer.")
    return [name.strip() for name in names]


def finite_number(what: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        found = "is missing" if value is None else f"is {value!r}"
        raise InputError(f"{what} {found}. Give a number, without quotes.")
    return float(value)


def entries(content: Entry, key: str) -> list[Entry]:
    found = content.get(key, [])
    if not isinstance(found, list) or not all(isinstance(entry, dict) for entry in found):
        raise InputError(f"Write each of the {key} under its own [[{key}]] heading.")
    if not all(isinstance(entry.get("name", ""), str) for entry in found):
        raise InputError(f"The names of the {key} must be text, in quotes.")
    return found


def section(content: Entry, key: str) -> Entry:
    if not isinstance(found := content.get(key, {}), dict):
        raise InputError(f"Write the {key} under a [{key}] heading, one a line.")
    return found


def guess(name: str, given: object) -> Parameter:
    with naming(name):
        if not isinstance(given, dict):
            raise InputError("Write it as { value = 0.1, spread = 0.05 }.")
        return Parameter(
            **known_keys(given, ("value", "spread", "bounds"), required=("value", "spread"))
        )


def number_or_name(name: str, given: object, parameters: dict[str, Parameter]) -> Any:
    """A guess becomes the parameter `name`, so that all modes share it."""
    if isinstance(given, list):
        if any(isinstance(each, list) for each in given):
            raise InputError(f"{name} must be a number or a flat list.")
        return [number_or_name(f"{name}{i}", each, parameters) for i, each in enumerate(given, 1)]
    if isinstance(given, dict):
        parameters[name] = guess(name, given)
        return name
    return given if isinstance(given, str) else finite_number(name, given)


@contextlib.contextmanager
def naming(place: str) -> Iterator[None]:
    """Say where in the file an error is."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error
