"""Write a filter for use without this package."""

import contextlib
import json
import re
from collections.abc import Callable
from os import PathLike
from pathlib import Path

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jmf_jax._utils.errors import InputError, unknown
from jmf_jax.apps.deploy.c_source import c_files
from jmf_jax.apps.deploy.programs import Arrays, Programs
from jmf_jax.filters.protocol import Filter
from jmf_jax.io.checkpoints.fingerprints import outline
from jmf_jax.io.files import replacing
from jmf_jax.io.overwriting import check_outputs

TARGETS = ("c", "stablehlo")
_KEYWORDS = re.compile(
    "auto|break|case|char|const|continue|default|do|double|else|enum|extern|float|for|goto|if|"
    "inline|int|long|register|restrict|return|short|signed|sizeof|static|struct|switch|typedef|"
    "union|unsigned|void|volatile|while|math|stdio|stdlib|string"
)


def export(
    filter: Filter | str,
    out: str | PathLike[str],
    to: str = "c",
    name: str = "tracker",
    *,
    P0: ArrayLike | None = None,
    double: bool | None = None,
) -> list[Path]:
    """Write a filter as C99 or as StableHLO. See docs/deploy.md.

    Args:
        filter: A filter, or "tracker" for the pretrained one.
        out: The folder. Files of the same names are replaced.
        to: "c" or "stablehlo".
        name: Of the files, and the prefix of every C name.
        P0: The covariance of every start, as for `run`.
        double: Use double precision, as map coordinates need. By default, if training did.

    Returns:
        The files that were written.

    Raises:
        InputError: Naming a primitive, a filter or a name that cannot be written. Nothing is.
    """
    if to not in TARGETS:
        raise unknown("target", to, TARGETS)
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,62}", str(name)) or _KEYWORDS.fullmatch(name):
        raise InputError(
            f"The name {name!r} is no free C identifier. Use a letter, then letters, digits or _."
        )
    if Path(out).exists() and not Path(out).is_dir():
        raise InputError(f"{out} is a file. Give a folder.")
    programs = Programs(filter, P0, double)
    files = (
        _stablehlo_files(programs, name)
        if to == "stablehlo"
        else {path: text.encode() for path, text in c_files(programs, name).items()}
    )
    check_outputs({f"The file {path}": Path(out, path) for path in files}, [Path(out)])
    with contextlib.ExitStack() as stack:
        for path, content in files.items():
            stack.enter_context(replacing(Path(out, path), "wb")).write(content)
    return [Path(out, path) for path in files]


def _stablehlo_files(programs: Programs, name: str) -> dict[str, bytes]:
    """Only arrays and dicts cross the boundary, so loading needs nothing but JAX."""
    model, sizes = programs.model, programs.sizes

    def step(state: Array, y: Array, u: Array | None = None) -> tuple[Array, Arrays]:
        results = programs.step(state, y, jnp.zeros(0) if u is None else u)
        return results.pop("next"), results

    inputs = [sizes["u"]] if sizes["u"] else []
    functions: dict[str, tuple[Callable[..., PyTree], list[int]]] = {
        "init": (lambda x0: programs.init(x0)["next"], [len(model.states)]),
        "step": (step, [sizes["state"], sizes["y"], *inputs]),
    }
    if programs.start is not None:
        functions["start"] = (lambda y, u=(): programs.restart(y, u)["next"], [sizes["y"], *inputs])
    files = {f"{name}.json": json.dumps(outline(model), indent=1).encode()}
    with programs.precision():
        for key, (function, lengths) in functions.items():
            shapes = (jax.ShapeDtypeStruct((length,), programs.real) for length in lengths)
            exported = jax.export.export(jax.jit(function), platforms=("cpu", "cuda"))(*shapes)
            files[f"{name}_{key}.jaxexport"] = bytes(exported.serialize())
    return files
