"""The C files of a filter: its header, its source and an example."""

import math
import re
import string
from collections.abc import Callable, Mapping
from importlib import resources

import numpy as np

from jmf_jax._utils.errors import InputError
from jmf_jax.apps.deploy.emit import Emitter
from jmf_jax.apps.deploy.primitives import Function, translate
from jmf_jax.apps.deploy.programs import Arrays, Programs
from jmf_jax.filters.capabilities import IgnoresModel, has_capability
from jmf_jax.filters.particle import ParticleFilter

_IN, _OUT = "const $name_real *", "$name_real *"
# In the order of the struct, with the meaning of each.
RESULTS = {
    "mean": "In the order of the states.",
    "cov": "Row by row.",
    "mode_probs": "In the order of the modes.",
    "log_likelihood": "Of this row, given the earlier ones.",
    "outlier": "1 if an observation was set aside, otherwise 0.",
}
_START = """\
    if (!state->started) {
        $name_real latest[$NAME_OBSERVATIONS], enough[1];
        $name_notice(state->held, y, latest, enough);
        $name_copy(state->held, latest, $NAME_OBSERVATIONS);
        state->started = enough[0] > 0;
        if (state->started) $name_restart(state->held, u, state->values);
    }
"""


def c_files(programs: Programs, name: str, self_starting: bool = True) -> dict[str, str]:
    """Each file's text, by its path."""
    model, kind = programs.model, type(programs.filter).__name__
    if has_capability(programs.filter, IgnoresModel) or isinstance(programs.filter, ParticleFilter):
        raise InputError(
            f"{kind} cannot be written in C. Use --to stablehlo, or a model-based filter."
        )
    self_starting &= programs.start is not None
    emitter = _translated(programs, self_starting)
    usual = Emitter(programs.real).literal(model.dt, "real")
    optional = model.inputs == ("dt",) and model.dt is not None
    groups = {
        "state": model.states,
        "observation": model.observations,
        "input": model.inputs,
        "mode": model.mode_names,
    }
    single = programs.real is np.float32
    usual_u = f"    const $name_real usual[1] = {{{usual}}};\n    if (!u) u = usual;\n"
    without_u = "u holds the inputs." if model.inputs else "u may be NULL."
    code = {
        "definitions": "\n".join(emitter.definitions),
        "prelude": (usual_u if optional else "") + (_START if self_starting else ""),
        "fields": "\n".join(
            _field(key, programs.results[key].shape) for key in RESULTS if key in programs.results
        ),
        "usual_dt": usual,
    }
    words = {
        "name": name,
        "NAME": name.upper(),
        "f": "f" if single else "",
        "real": "float" if single else "double",
        "digits": "9" if single else "17",
        "size": str(programs.size),
        "kind": _quoted(kind)[1:-1],
        "without_x0": "it starts from the first observations." if self_starting else "it is zero.",
        "without_u": "u may be NULL for the usual dt." if optional else without_u,
        **{f"{group}s": str(len(names)) for group, names in groups.items()},
        "legend": "\n".join(
            f" * {group}s: {', '.join(map(_quoted, names)) or 'none'}"
            for group, names in groups.items()
        ),
        "names": "\n".join(
            f"#define {name.upper()}_{group.upper()}_NAMES "
            f"{{{', '.join([*map(_quoted, names), '0'])}}}"
            for group, names in groups.items()
        ),
    }
    paths = {f"{name}.h": "filter.h", f"{name}.c": "filter.c", "example/filter_csv.c": "example.c"}
    templates = {
        path: resources.files(__package__).joinpath(file).read_text("utf-8")
        for path, file in paths.items()
    }
    return {
        path: filled(without_unused_helpers(filled(text, code)), words)
        for path, text in templates.items()
    }


def _translated(programs: Programs, self_starting: bool) -> Emitter:
    emitter, sizes = Emitter(programs.real), programs.sizes

    def write(
        name: str, function: Callable[..., Arrays], given: dict[str, int], *results: str
    ) -> None:
        with programs.precision():
            graph, outputs = translate(function, given, programs.real)
        types = dict.fromkeys(given, _IN) | dict.fromkeys(results, _OUT)
        if fields := [key for key in outputs if key not in results]:
            types["out"] = "$name_estimate *"
            outputs = {key: outputs[key] for key in results} | {
                (f"out->{key}" if programs.results[key].shape else f"(&out->{key})"): outputs[key]
                for key in fields
            }
        emitter.function(name, types, Function(graph, outputs))

    write("from", programs.init, {"x0": len(programs.model.states)}, "next")
    write("cold", programs.cold, {}, "next")
    if self_starting:
        write("notice", programs.notice, {"held": sizes["y"], "y": sizes["y"]}, "latest", "enough")
        write("restart", programs.restart, {"held": sizes["y"], "u": sizes["u"]}, "next")
    write("advance", programs.step, sizes, "next")
    return emitter


def _field(name: str, shape: tuple[int, ...]) -> str:
    return f"    $real {name}{f'[{math.prod(shape)}]' if shape else ''}; /* {RESULTS[name]} */"


def _quoted(text: str) -> str:
    """A C string that is harmless in a comment too."""
    plain = (string.ascii_letters + string.digits + " _-+.,:;()[]<>=#&|'^~!@").encode()
    return (
        '"'
        + "".join(chr(b) if b in plain else f"\\{b:03o}" for b in text.encode(errors="replace"))
        + '"'
    )


def filled(template: str, words: Mapping[str, str]) -> str:
    """In one pass, so that what is filled in is never read as a blank."""
    blanks = "|".join(sorted(words, key=len, reverse=True))
    return re.sub(rf"\$({blanks})", lambda found: words[found[1]], template)


def without_unused_helpers(source: str) -> str:
    head, *helpers = source.split("/* helper */\n")
    used = [h for h in helpers[:-1] if re.findall(r"\$name_\w+\(", h)[0] in helpers[-1]]
    return "".join([head, *used, *helpers[-1:]])
