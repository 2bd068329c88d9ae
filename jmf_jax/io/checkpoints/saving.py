"""Save and load filters. Loading builds only this package's classes, and runs no stored code."""

from os import PathLike
from pathlib import Path

import flax.linen as nn
import jax
import numpy as np
from jaxtyping import PyTree

from jmf_jax._utils.errors import InputError, unknown
from jmf_jax._utils.precision import keep_precision
from jmf_jax._utils.pytree import replace
from jmf_jax.filters.capabilities import LearnedFilter, has_capability
from jmf_jax.filters.gated_imm import GatedIMM, plain_fields
from jmf_jax.filters.protocol import Filter
from jmf_jax.io.checkpoints.bundles import MANIFEST, read_bundle, write_bundle
from jmf_jax.io.checkpoints.encoding import UserCodeError, decode, encode
from jmf_jax.io.checkpoints.fingerprints import (
    behaviour,
    check_behaviour,
    flat_parameters,
    outline,
    probe,
    same_model,
    with_functions,
    without_functions,
)
from jmf_jax.io.checkpoints.formats import STORED_NAMES, restored, stored_fields
from jmf_jax.io.files import Json, damaged, read_json
from jmf_jax.io.legacy.migrations import as_stored, with_todays_features, with_todays_leaves
from jmf_jax.learn.create import FittedIMM, with_params
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import Statistics

RUN_FILE = "run.json"
FILTERS = "filters"
_INNER = ("fitted", "filter")  # Fields that hold another filter of the same model.


def save(filter: Filter, path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Write a filter to a folder. Your own Python functions are only fingerprinted.

    Args:
        filter: Any pytree filter. Of your own class, or with your own cells, only its arrays are
            stored, and `load` needs `like`.
        path: The folder. A crash leaves what it held before.
        overwrite: Whether to replace a filter that is there.

    Raises:
        InputError: If it is no pytree filter, or the folder is taken.
        OSError: If it cannot be written.
    """
    directory = Path(path)
    if not isinstance(filter, Filter) or jax.tree_util.all_leaves([filter]):
        raise InputError("save takes a filter that is a pytree, then a path.")
    if (directory / RUN_FILE).exists():
        raise InputError(f"{directory} is a training run's folder. Save to another.")
    if (directory / MANIFEST).exists() and not overwrite:
        raise InputError(f"{directory} already holds a filter. Pass overwrite=True to replace it.")
    if isinstance(filter, FittedIMM):  # Its `params` are made anew when it is loaded.
        filter = GatedIMM(**plain_fields(filter))
    arrays: list[np.ndarray] = []
    try:
        model = encode(filter.model, arrays)
    except UserCodeError:
        model, arrays = None, []
    probes = probe(filter.model, filter.start if has_capability(filter, LearnedFilter) else None)
    content = {
        **(_as_arrays if _holds_own_code(filter) else _as_fields)(filter, arrays),
        "model": model,
        "outline": outline(filter.model),
        "parameters": encode(flat_parameters(filter.model), arrays),
        "probes": encode(probes, arrays),
    }
    if "leaves" in content:
        content["behaviour"] = encode(behaviour(filter, probes), arrays)
    write_bundle(directory, content, arrays)


def _holds_own_code(filter: Filter) -> bool:
    fields = vars(filter)
    has_cell = any(isinstance(field, nn.Module) for field in fields.values())
    return (
        has_cell
        or type(filter) not in (*STORED_NAMES, FittedIMM)
        or any(_holds_own_code(fields[name]) for name in _INNER if name in fields)
    )


def _as_fields(filter: Filter, arrays: list[np.ndarray]) -> Json:
    stored = stored_fields(filter)
    for name in stored.keys() & _INNER:
        inner = stored[name]
        inner = GatedIMM(**plain_fields(inner)) if isinstance(inner, FittedIMM) else inner
        stored[name] = without_functions(replace(inner, model=None), filter.model)
    if "statistics" in stored:
        stored["statistics"] = without_functions(filter, filter.model).statistics
    fields = {name: encode(part, arrays) for name, part in stored.items() if name != "model"}
    return {"filter": STORED_NAMES[type(filter)], "fields": fields}


def _as_arrays(filter: Filter, arrays: list[np.ndarray]) -> Json:
    leaves = {
        name: encode(np.asarray(leaf), arrays) for name, leaf in _named_leaves(filter).items()
    }
    return {"filter": type(filter).__name__, "leaves": leaves}


def _named_leaves(filter: Filter) -> dict[str, PyTree]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(filter)}


def _filled(
    path: str | PathLike[str], like: Filter | None, kind: str, leaves: dict[str, np.ndarray]
) -> Filter:
    """`like`, with the stored arrays in place of its own."""
    if like is None:
        raise InputError(
            f"{path} holds a {kind} with code of your own, which is not stored. Make one as you "
            "did before, and pass it as like= to load."
        )
    if type(like).__name__.removeprefix("Paper") != kind.removeprefix("Paper"):
        raise InputError(f"{path} holds a {kind}, but like is a {type(like).__name__}.")
    own = _named_leaves(like)
    for name in own | leaves:
        shapes = [np.shape(side[name]) if name in side else "absent" for side in (leaves, own)]
        if shapes[0] != shapes[1]:
            raise InputError(
                f"like does not match {path}: {name} is {shapes[0]} there, and {shapes[1]} here. "
                "Make it with the same model, cells and sizes."
            )
    return keep_precision(
        jax.tree.unflatten(jax.tree.structure(like), [leaves[name] for name in own])
    )


def load(
    path: str | PathLike[str],
    model: Model | None = None,
    *,
    name: str | None = None,
    statistics: Statistics | None = None,
    like: Filter | None = None,
) -> PyTree:
    """Read a filter that this or any earlier release stored.

    Args:
        path: A saved filter's folder, or a run's.
        model: The model that it was made with, where that is your own Python.
        name: Which of a run's filters. By default its first.
        statistics: Those that it was made with, where any of them is your own function.
        like: For a filter of your own class or with your own cells, another that was made the
            same way. It gives the structure and the model, and none of its arrays is kept.

    Returns:
        The filter.

    Raises:
        InputError: If the folder is damaged or too new, or the model or `like` is missing or
            differs.
    """
    directory = _filter_folder(Path(path), name)
    content, arrays = read_bundle(directory)
    if like is not None and not isinstance(like, Filter):
        raise InputError(f"like must be a filter, not {type(like).__name__}.")
    if like is not None:
        model, statistics = model or like.model, statistics or getattr(like, "statistics", None)
    try:
        stored, probes = decode(content["model"], arrays), decode(content["probes"], arrays)
        parameters = decode(content.get("parameters", {"dict": {}}), arrays)
        has_own_code = "leaves" in content
        fields = decode({"dict": content["leaves" if has_own_code else "fields"]}, arrays)
        filter = None if has_own_code else restored(content["filter"], {**fields, "model": stored})
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise damaged(directory) from error
    if model is not None:
        model = same_model(path, model, content["outline"], probes, parameters)
    if has_own_code:
        fields = with_todays_leaves(fields)
        like = as_stored(like, fields)
        filter = _filled(path, like, content["filter"], fields)
        if (saved := decode(content.get("behaviour"), arrays)) is not None:
            check_behaviour(path, filter, probes, saved)
        return filter
    if model is None and stored is None:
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
    for inner in fields.keys() & _INNER:
        whole = replace(vars(filter)[inner], model=filter.model)
        filter = replace(filter, **{inner: with_functions(path, whole, statistics)})
    filter = with_functions(path, filter, statistics) if "statistics" in fields else filter
    return with_params(filter) if type(filter) is GatedIMM else filter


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
