"""Labelled modes, as names or as indices."""

from typing import Any

import jax
import numpy as np

from jmf_jax._utils.names import fold
from jmf_jax.model.model import Model

UNKNOWN_MODE = "unknown mode"  # Among `Trajectories.labels`: a label that the model does not have.
_UNLABELLED = ("", "-1", "nan", "na", "none", "null", "<na>")


def coded_modes(value: Any) -> tuple[Any, tuple[str, ...] | None]:
    """Whole numbers with -1 for no label, and the names that they index, if names were given."""
    if (
        value is None
        or isinstance(value, jax.Array)
        or getattr(value, "dtype", None) in (np.int32, np.int64)
    ):
        return value, None
    import pandas as pd  # Slow to import, and filtering arrays never needs it.

    ragged = isinstance(value, list | tuple) and len(value) > 0 and np.ndim(value[0]) > 0
    parts = [np.asarray(part, object) for part in (value if ragged else [value])]
    codes, distinct = pd.factorize(np.concatenate([part.ravel() for part in parts]))
    whole = all(not isinstance(label, str) and label == int(label) for label in distinct)
    codes = np.array([*distinct, -1], int)[codes] if whole else codes
    pieces = np.split(codes, np.cumsum([part.size for part in parts])[:-1])
    shaped = [piece.reshape(part.shape) for piece, part in zip(pieces, parts)]
    return shaped if ragged else shaped[0], None if whole else tuple(map(str, distinct))


def mode_index(model: Model, label: str) -> int | None:
    """-1 for no label, and None for one that is no mode. A name wins over an index."""
    names, label = model.mode_names, label.strip()
    if label in names:
        return names.index(label)
    if len(alike := [i for i, name in enumerate(names) if fold(name) == fold(label)]) == 1:
        return alike[0]
    if (number := label.removesuffix(".0")).lower() in _UNLABELLED:
        return -1
    return int(number) if number.isdecimal() and int(number) < len(names) else None
