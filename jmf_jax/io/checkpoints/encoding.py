"""Trees of this package's classes as JSON, with their arrays in a list beside it."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jmf_jax.io.checkpoints.formats import STORED_NAMES, restored, stored_fields


class UserCodeError(Exception):
    """Something that cannot be stored as data."""


def encode(value: PyTree, arrays: list[np.ndarray]) -> Any:
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, jax.Array | np.ndarray) and not value.size:  # Orbax refuses these.
        return {"empty": list(value.shape)}
    if isinstance(value, jax.Array | np.ndarray):
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
    if isinstance(value, tuple):
        return [encode(item, arrays) for item in value]
    if isinstance(value, Mapping):
        return {"dict": {key: encode(item, arrays) for key, item in value.items()}}
    if type(value) in STORED_NAMES:
        fields = {name: encode(part, arrays) for name, part in stored_fields(value).items()}
        return {"class": STORED_NAMES[type(value)], "fields": fields}
    raise UserCodeError


def decode(value: Any, arrays: list[np.ndarray]) -> PyTree:
    if isinstance(value, list):
        return tuple(decode(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "empty" in value:
        return np.zeros(value["empty"], np.float32)
    if "array" in value:
        return arrays[value["array"]]
    parts = {
        key: decode(item, arrays)
        for key, item in value["dict" if "dict" in value else "fields"].items()
    }
    return parts if "dict" in value else restored(value["class"], parts)
