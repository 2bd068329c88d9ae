"""Models from TOML files, or from the user's own Python."""

import importlib.util
import math
import sys
import tomllib
import traceback
from os import PathLike
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jmf_jax import motion
from jmf_jax.core import limits
from jmf_jax.core.errors import InputError, unknown
from jmf_jax.io.cells import fold
from jmf_jax.io.files import decodings, read_bytes, warn_of_guess
from jmf_jax.model.mode import Equation, Linear, Mode, as_floats
from jmf_jax.model.model import Model

_KEYS = ("states", "observations", "inputs", "dt", "modes")
_MODE_KEYS = ("name", "motion", "turn_rate", "F", "H", "B", "angles")
_MOTIONS = ("constant-velocity", "constant-turn", "constant-acceleration")


def read_model(source: str | PathLike[str]) -> Model:
    """Read a model file. docs/data.md describes the format.

    Args:
        source: `robot.toml`, or `robot.py:name` to run that file and take the `Model` so named.

    Returns:
        The model.

    Raises:
        InputError: Naming the key or line at fault.
    """
    file, colon, name = str(source).rpartition(":")
    if colon and file.endswith(".py"):
        return _from_python(Path(file), name)
    path = Path(source)
    if path.suffix == ".py":
        return _from_python(path, "model")
    encoding, text = next(decodings(path, read_bytes(path, limits.MODEL_FILE_BYTES)))
    try:
        model = _from_toml(tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n")))
    except tomllib.TOMLDecodeError as error:
        hint = "Save it as UTF-8, with straight quotes, plain spaces and decimal points."
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    warn_of_guess(path, encoding, [*model.mode_names, *model.states, *model.observations])
    return model


def _from_python(path: Path, name: str) -> Model:
    spec = importlib.util.spec_from_file_location("jmf_user_model", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"There is no file {path}. Check the path.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, folder := str(path.resolve().parent))  # It may import its neighbours.
    try:
        spec.loader.exec_module(module)
        model = getattr(module, name, None)
        model = model() if callable(model) else model
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == spec.origin]
        raise InputError(f"{path}{''.join(lines[-1:])}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(folder)
    if not isinstance(model, Model):
        raise InputError(f"{path} has no Model named {name!r}. Name one as in {path}:model.")
    return model


def _from_toml(content: dict[str, Any]) -> Model:
    content = _known_keys(content, _KEYS, required=("states", "observations", "modes"))
    entries, dt = content["modes"], content.get("dt")
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError("Write each mode under its own [[modes]] heading.")
    limits.check("the number of modes", len(entries), limits.MODES, "Merge similar modes.")
    entries = [_known_keys(entry, _MODE_KEYS) for entry in entries]
    named, inputs = _names(content, "states"), _names(content, "inputs")
    observations, H = _observations(content, named)
    motions = [
        _spelled("motion", e["motion"], _MOTIONS) if "motion" in e else None for e in entries
    ]
    if any(motions) or dt is not None:
        dt = _number("dt, the seconds between rows,", dt)
    states = motion.with_accelerations(named) if _MOTIONS[2] in motions else named
    timed = all(motions)  # An explicit F is for one step, so it ties the whole model to that step.
    modes = []
    for number, (entry, kind) in enumerate(zip(entries, motions), 1):
        try:
            f = _dynamics(entry, kind, named, states, None if timed else dt, len(inputs))
            modes.append(_mode(entry, f, H, (len(observations), len(named)), len(states)))
        except InputError as error:
            raise InputError(f"mode {entry.get('name', number)!r}: {error}") from error
    return Model(modes, states, observations, [*inputs, "dt"] if timed else inputs, dt)


def _observations(
    content: dict[str, Any], states: list[str]
) -> tuple[list[str], np.ndarray | None]:
    """The observed columns, and H if they are given as column = state."""
    given = content["observations"]
    if not isinstance(given, dict):
        return _names(content, "observations"), None
    if misplaced := [key for key in given if key in _KEYS and not isinstance(given[key], str)]:
        raise InputError(f"Move {misplaced[0]} above the [observations] heading.")
    measured = [states.index(_spelled("state", state, states)) for state in given.values()]
    return [name.strip() for name in given], np.eye(len(states))[measured]


def _dynamics(
    entry: dict[str, Any],
    kind: str | None,
    named: list[str],
    states: list[str],
    dt: float | None,
    inputs: int,
) -> Equation:
    if (kind is None) == ("F" not in entry):
        raise InputError("Give either a motion or an F.")
    if "turn_rate" in entry and kind != "constant-turn":
        raise InputError("Only a constant-turn motion has a turn_rate. Remove it.")
    if kind is None:
        size = len(states)
        F = _matrix(entry, "F", (len(named), len(named)), (size, size))
        B = _matrix(entry, "B", (len(named), inputs), (size, inputs)) if "B" in entry else None
        return Linear(F, B)
    if "B" in entry:
        raise InputError("B goes with an explicit F, not with a motion.")
    if kind == "constant-turn":
        return motion.constant_turn(
            states, _number("turn_rate, in rad/s,", entry.get("turn_rate")), dt
        )
    stock = motion.constant_velocity if kind == _MOTIONS[0] else motion.constant_acceleration
    return stock(states, dt)


def _mode(
    entry: dict[str, Any], f: Equation, H: np.ndarray | None, shape: tuple[int, int], states: int
) -> Mode:
    if H is None and "H" not in entry:
        raise InputError("Give it an H, or say under [observations] what each column measures.")
    if not isinstance(entry.get("name", ""), str):
        raise InputError("Its name must be text, in quotes.")
    h = Linear(_matrix({"H": H, **entry}, "H", shape, (shape[0], states)))
    return Mode(f, h, entry.get("angles", ()), entry.get("name"))


def _matrix(
    entry: dict[str, Any], key: str, shape: tuple[int, int], padded: tuple[int, int]
) -> Array:
    """The matrix, with zeros for any accelerations that were added to the states."""
    matrix = as_floats(key, entry[key])
    if matrix.shape not in (shape, padded):
        raise InputError(f"{key} must have shape {shape}, not {matrix.shape}.")
    return jnp.asarray(np.pad(matrix, [(0, p - n) for n, p in zip(matrix.shape, padded)]))


def _known_keys(
    table: dict[str, Any], keys: tuple[str, ...], required: tuple[str, ...] = ()
) -> dict[str, Any]:
    result = {_spelled("key", key, keys): value for key, value in table.items()}
    if len(result) < len(table):
        raise InputError(f"A key is given twice, in different spellings: {', '.join(table)}.")
    if missing := [key for key in required if key not in result]:
        raise InputError(f"The key {missing[0]!r} is missing.")
    return result


def _spelled(kind: str, given: object, choices: tuple[str, ...] | list[str]) -> str:
    matches = (
        [str(given)] if given in choices else [c for c in choices if fold(c) == fold(str(given))]
    )
    if len(matches) != 1:
        raise unknown(kind, given, choices)
    return matches[0]


def _names(content: dict[str, Any], key: str) -> list[str]:
    names = content.get(key, [])
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(f'{key} must be a list of names, such as ["a", "b"].')
    limits.check(f"the number of {key}", len(names), limits.DIMENSION, "Use fewer.")
    return [name.strip() for name in names]


def _number(what: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        found = "is missing" if value is None else f"is {value!r}"
        raise InputError(f"{what} {found}. Give a number, without quotes.")
    return float(value)
