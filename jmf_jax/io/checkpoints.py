"""Save and load filters. Loading builds only this package's classes, and runs no stored code."""

import dataclasses
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jmf_jax import equations
from jmf_jax.compiling import over_rows
from jmf_jax.errors import InputError, unknown
from jmf_jax.filters.protocol import Filter
from jmf_jax.filters.start import Start
from jmf_jax.io.bundles import MANIFEST, read_bundle, write_bundle
from jmf_jax.io.files import damaged, read_json
from jmf_jax.model import Model
from jmf_jax.precision import keep_precision
from jmf_jax.pytree import REGISTRY, assemble, replace

RUN_FILE = "run.json"
FILTERS = "filters"
_PROBES = 4


class _UserCodeError(Exception):
    """Something that cannot be stored as data."""


def save(filter: Filter, path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Write a filter to a folder. A model of your own Python functions is only fingerprinted."""
    directory = Path(path)
    if not hasattr(filter, "step") or REGISTRY.get(type(filter).__name__) is not type(filter):
        raise InputError("save takes one of this package's filters, then a path.")
    if (directory / RUN_FILE).exists():
        raise InputError(f"{directory} is a training run's folder. Save to another.")
    if (directory / MANIFEST).exists() and not overwrite:
        raise InputError(f"{directory} already holds a filter. Pass overwrite=True to replace it.")
    arrays: list[np.ndarray] = []
    try:
        model = _encode(filter.model, arrays)
    except _UserCodeError:
        model, arrays = None, []
    fields = {name: _encode(part, arrays) for name, part in vars(filter).items() if name != "model"}
    content = {
        "filter": type(filter).__name__,
        "fields": fields,
        "model": model,
        "outline": outline(filter.model),
        "probes": _encode(probe(filter.model, getattr(filter, "start", None)), arrays),
    }
    write_bundle(directory, content, arrays)


def load(path: str | PathLike[str], model: Model | None = None, *, name: str | None = None) -> Any:
    """Read a saved filter, or from a run's folder the one called `name` (by default its first).

    Pass `model` where it is your own Python. It must be the one that the filter was saved with.
    """
    directory = _filter_folder(Path(path), name)
    content, arrays = read_bundle(directory)
    try:
        stored, probes = _decode(content["model"], arrays), _decode(content["probes"], arrays)
        fields = {key: _decode(part, arrays) for key, part in content["fields"].items()}
        filter = _instance(content["filter"], {**fields, "model": stored})
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise damaged(directory) from error
    if model is not None:
        _check_same_model(path, model, content["outline"], probes)
    elif stored is None:
        raise InputError(
            f"{path} was made with a Python model, which is not stored. Pass it again: "
            "--model FILE.py:NAME on the command line, or model= to load."
        )
    filter = keep_precision(filter)
    return replace(filter, model=model) if stored is None else filter


def outline(model: Model) -> dict[str, Any]:
    return {
        "modes": list(model.mode_names),
        "states": list(model.states),
        "observations": list(model.observations),
        "inputs": list(model.inputs),
        "angles": [list(mode.angles) for mode in model.modes],
        "dt": model.dt,
    }


def _filter_folder(directory: Path, name: str | None) -> Path:
    if (directory / MANIFEST).exists():
        return directory
    if not (directory / RUN_FILE).exists():
        raise InputError(
            f"{directory} holds no saved filter or run: it has no {RUN_FILE} or {MANIFEST}."
        )
    names = read_json(directory / RUN_FILE).get("filters")
    if (
        not isinstance(names, list)
        or not names
        or not all(str(n).replace("-", "").isalnum() for n in names)
    ):
        raise damaged(directory / RUN_FILE)
    if name is not None and name not in names:
        raise unknown(f"filter in {directory}", name, names)
    folder = directory / FILTERS / (name or names[0])
    if not (folder / MANIFEST).exists():
        raise InputError(
            f"{directory} has no finished {folder.name}. If its training was cut short, run the "
            "same command again with --resume. Otherwise the folder is damaged."
        )
    return folder


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, jax.Array | np.ndarray):
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
    if isinstance(value, tuple):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if REGISTRY.get(type(value).__name__) is type(value):
        fields = {name: _encode(part, arrays) for name, part in vars(value).items()}
        return {"class": type(value).__name__, "fields": fields}
    raise _UserCodeError


def _decode(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    parts = {
        key: _decode(item, arrays)
        for key, item in value["dict" if "dict" in value else "fields"].items()
    }
    return parts if "dict" in value else _instance(value["class"], parts)


def _instance(name: str, fields: dict[str, Any]) -> Any:
    if fields.keys() != {field.name for field in dataclasses.fields(REGISTRY[name])}:
        raise ValueError(f"wrong fields for {name}")
    return assemble(REGISTRY[name], fields)


def probe(model: Model, start: Start | None = None) -> dict[str, Any]:
    """The model's fingerprint: f and h at a few states, typical ones if `start` says which."""
    rng = np.random.default_rng(0)
    xs = rng.normal(size=(1, _PROBES, len(model.states)))
    if start is not None:
        xs = np.asarray(start.mean) + np.asarray(start.spread) * xs
    us = rng.uniform(0.5, 1.5, (1, _PROBES, len(model.inputs))) if model.inputs else None
    return _probe_at(model, xs, us)


@over_rows
def _evaluate(model: Model, x: jax.Array, u: Any) -> tuple[jax.Array, jax.Array]:
    xs = equations.for_each_mode(model, x)
    return equations.move(model, xs, u), equations.observe(model, xs, u)


def _probe_at(model: Model, xs: np.ndarray, us: np.ndarray | None) -> dict[str, Any]:
    f, h = _evaluate(model, xs, us)
    return {"x": xs, "u": us, "f": f, "h": h}


def _check_same_model(
    path: Any, model: Model, saved: dict[str, Any], probes: dict[str, Any]
) -> None:
    problem = f"This model does not match the one that {path} was made with"
    if not isinstance(model, Model):
        raise InputError(f"model must be a Model, not {type(model).__name__}.")
    for key, value in outline(model).items():
        if value != saved[key]:
            raise InputError(f"{problem}: its {key} are {value}, not {saved[key]}.")
    found = _probe_at(model, probes["x"], probes["u"])
    for key in "fh":
        rounding = 1e-5 * np.nan_to_num(np.abs(probes[key]), posinf=0).max(axis=1, keepdims=True)
        same = np.isclose(found[key], probes[key], rtol=0, atol=rounding, equal_nan=True)
        if not same.all():
            mode = model.mode_names[int(np.argmin(same.all(axis=(0, 1, 3))))]
            raise InputError(f"{problem}: {key} of mode {mode!r} gives other values.")
