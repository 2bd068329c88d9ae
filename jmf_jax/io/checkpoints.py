"""Save and load filters. Loading builds only this package's classes, and runs no stored code."""

from os import PathLike
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jmf_jax.calibration.structure import evaluated
from jmf_jax.core.errors import InputError, unknown
from jmf_jax.core.precision import keep_precision
from jmf_jax.core.pytree import replace
from jmf_jax.filters.capabilities import LearnedFilter, has_capability
from jmf_jax.filters.protocol import Filter
from jmf_jax.filters.start import Start
from jmf_jax.io.bundles import MANIFEST, read_bundle, write_bundle
from jmf_jax.io.files import damaged, read_json
from jmf_jax.io.formats import STORED_NAMES, restored, stored_fields
from jmf_jax.legacy.migrations import with_todays_features
from jmf_jax.model.model import Model
from jmf_jax.model.noise import entry_at
from jmf_jax.model.parameters import Parameter
from jmf_jax.model.statistics import ENTRIES, Entry, Statistics

RUN_FILE = "run.json"
FILTERS = "filters"
_PROBES = 4  # States at which a model is fingerprinted. Two models rarely agree even at one.


class _UserCodeError(Exception):
    """Something that cannot be stored as data."""


def save(filter: Filter, path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Write a filter to a folder. Your own Python functions are only fingerprinted.

    Args:
        filter: One of this package's filters.
        path: The folder. A crash leaves what it held before.
        overwrite: Whether to replace a filter that is there.

    Raises:
        InputError: If the filter is of another kind, or the folder is taken.
        OSError: If it cannot be written.
    """
    directory = Path(path)
    if not isinstance(filter, Filter) or type(filter) not in STORED_NAMES:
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
    stored = stored_fields(filter)
    if isinstance(statistics := stored.get("statistics"), Statistics):
        own = {
            n: _values_of(filter.model, statistics, n)
            for n in ENTRIES
            if _is_code(getattr(statistics, n))
        }
        stored["statistics"] = replace(statistics, **own)
    fields = {name: _encode(part, arrays) for name, part in stored.items() if name != "model"}
    content = {
        "filter": STORED_NAMES[type(filter)],
        "fields": fields,
        "model": model,
        "outline": outline(filter.model),
        "parameters": _encode(filter.model.parameters, arrays),
        "probes": _encode(
            probe(filter.model, filter.start if has_capability(filter, LearnedFilter) else None),
            arrays,
        ),
    }
    write_bundle(directory, content, arrays)


def load(
    path: str | PathLike[str],
    model: Model | None = None,
    *,
    name: str | None = None,
    statistics: Statistics | None = None,
) -> Filter:
    """Read a filter that this or any earlier release stored.

    Args:
        path: A saved filter's folder, or a run's.
        model: The model that it was made with, where that is your own Python.
        name: Which of a run's filters. By default its first.
        statistics: Those that it was made with, where any of them is your own function.

    Returns:
        The filter.

    Raises:
        InputError: If the folder is damaged or too new, or the model is missing or differs.
    """
    directory = _filter_folder(Path(path), name)
    content, arrays = read_bundle(directory)
    try:
        stored, probes = _decode(content["model"], arrays), _decode(content["probes"], arrays)
        parameters = _decode(content.get("parameters", {"dict": {}}), arrays)
        fields = {key: _decode(part, arrays) for key, part in content["fields"].items()}
        filter = restored(content["filter"], {**fields, "model": stored})
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise damaged(directory) from error
    if model is not None:
        model = _same_model(path, model, content["outline"], probes, parameters)
    elif stored is None:
        raise InputError(
            f"{path} was made with a Python model, which is not stored. Pass it again: "
            "--model FILE.py:NAME on the command line, or model= to load."
        )
    filter = replace(filter, model=model) if stored is None else filter
    filter = with_todays_features(filter, fields)
    filter = replace(
        keep_precision(replace(filter, model=None)),
        model=model if stored is None else keep_precision(stored),
    )
    return _with_functions(path, filter, statistics) if "statistics" in fields else filter


def _is_code(entry: Entry) -> bool:
    return callable(entry) and type(entry) not in STORED_NAMES


def _values_of(model: Model, statistics: Statistics, name: str) -> dict[str, np.ndarray]:
    """What is stored in place of the user's function for Q, R or Π: its values at a few points."""
    rng = np.random.default_rng(0)
    xs = jnp.asarray(rng.uniform(0.5, 1.5, (_PROBES, *model.shape[:2])))
    us = jnp.asarray(rng.uniform(0.5, 1.5, (_PROBES, len(model.inputs)))) if model.inputs else None
    values = jax.vmap(lambda x, u: entry_at(model, statistics, name, x, u))(xs, us)
    return {"values": np.asarray(values)}


def _with_functions(path: str | PathLike[str], filter: Any, given: Statistics | None) -> Filter:
    """Put the user's functions back, or raise an error if they are absent or differ."""
    for name in ENTRIES:
        if not isinstance(saved := getattr(filter.statistics, name), dict):
            continue
        if not callable(function := getattr(given, name, None)):
            raise InputError(
                f"{path} was made with a Python function for {name}, which is not stored. Pass "
                "it again, with statistics= to load."
            )
        filter = replace(filter, statistics=replace(filter.statistics, **{name: function}))
        found = _values_of(filter.model, filter.statistics, name)["values"]
        if not np.allclose(found, saved["values"], rtol=1e-4, atol=0, equal_nan=True):
            raise InputError(
                f"This {name} gives other values than the one that {path} was made with."
            )
    return filter


def outline(model: Model) -> dict[str, Any]:
    """What format 2 added is listed only where a model has it."""
    newer = {
        "parameters": {name: list(p.value.shape) for name, p in sorted(model.parameters.items())},
        "accuracy": dict(model.accuracy),
        "angular states": [name for name in model.states if name in model.angles],
    }
    return {
        "modes": list(model.mode_names),
        "states": list(model.states),
        "observations": list(model.observations),
        "inputs": list(model.inputs),
        "angles": [list(mode.angles) for mode in model.modes],
        "dt": model.dt,
        **{key: value for key, value in newer.items() if value},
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


def _encode(value: PyTree, arrays: list[np.ndarray]) -> PyTree:
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, jax.Array | np.ndarray) and not value.size:  # Orbax refuses these.
        return {"empty": list(value.shape)}
    if isinstance(value, jax.Array | np.ndarray):
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
    if isinstance(value, tuple):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if type(value) in STORED_NAMES:
        fields = {name: _encode(part, arrays) for name, part in stored_fields(value).items()}
        return {"class": STORED_NAMES[type(value)], "fields": fields}
    raise _UserCodeError


def _decode(value: PyTree, arrays: list[np.ndarray]) -> PyTree:
    if isinstance(value, list):
        return tuple(_decode(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "empty" in value:
        return np.zeros(value["empty"], np.float32)
    if "array" in value:
        return arrays[value["array"]]
    parts = {
        key: _decode(item, arrays)
        for key, item in value["dict" if "dict" in value else "fields"].items()
    }
    return parts if "dict" in value else restored(value["class"], parts)


def probe(model: Model, start: Start | None = None) -> dict[str, Any]:
    """The model's fingerprint: f and h at a few states, typical ones if `start` says which."""
    rng = np.random.default_rng(0)
    xs = rng.normal(size=(1, _PROBES, len(model.states)))
    if start is not None:
        xs = np.asarray(start.mean) + np.asarray(start.spread) * xs
    us = rng.uniform(0.5, 1.5, (1, _PROBES, len(model.inputs))) if model.inputs else None
    return _probe_at(model, xs, us)


def _probe_at(model: Model, xs: np.ndarray, us: np.ndarray | None) -> dict[str, Any]:
    f, h = evaluated(model, xs, us)
    return {"x": xs, "u": us, "f": f, "h": h}


def _same_model(
    path: str | PathLike[str],
    model: Model,
    saved: dict[str, Any],
    probes: dict[str, Any],
    parameters: dict[str, Parameter],
) -> Model:
    """The model with the stored values of its parameters, or an error if it is another."""
    problem = f"This model does not match the one that {path} was made with"
    if not isinstance(model, Model):
        raise InputError(f"model must be a Model, not {type(model).__name__}.")
    for key in outline(model) | saved:
        if (value := outline(model).get(key)) != saved.get(key):
            raise InputError(f"{problem}: its {key} are {value}, not {saved.get(key)}.")
    model = replace(model, parameters=keep_precision(parameters))
    found = _probe_at(model, probes["x"], probes["u"])
    for key in "fh":
        rounding = 1e-5 * np.nan_to_num(np.abs(probes[key]), posinf=0).max(axis=1, keepdims=True)
        same = np.isclose(found[key], probes[key], rtol=0, atol=rounding, equal_nan=True)
        if not same.all():
            mode = model.mode_names[int(np.argmin(same.all(axis=(0, 1, 3))))]
            raise InputError(f"{problem}: {key} of mode {mode!r} gives other values.")
    return model
