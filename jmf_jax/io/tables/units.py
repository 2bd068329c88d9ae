"""Units of length, angle and speed, as a table's headings state them."""

import itertools
import math
import re
import unicodedata
import warnings
from collections.abc import Mapping

import jax

from jmf_jax.io.tables.cells import Cells
from jmf_jax.model.mode import StockMotion
from jmf_jax.model.model import Model, observation_angles
from jmf_jax.model.parameters import Named

KNOT = 1852 / 3600  # In metres a second.
_METRE = r"met(er|re)s?"
# Each unit's spellings, and its size in metres, degrees or metres a second.
LENGTHS = {
    f"m|{_METRE}": 1.0,
    f"km|kilo{_METRE}": 1e3,
    f"dm|deci{_METRE}": 0.1,
    f"cm|centi{_METRE}": 1e-2,
    f"mm|milli{_METRE}": 1e-3,
    "ft|feet|foot": 0.3048,
    "us.?ft|ft.?us|us survey f(ee|oo)t": 1200 / 3937,
    "yd|yards?": 0.9144,
    "inch(es)?": 0.0254,
    "mi|miles?": 1609.344,
    "nmi?|nautical miles?": 1852.0,
}
ANGLES = {
    r"[°º].?|(decimal.)?deg.*|dd|[nsew]|wgs.?84": 1.0,
    "rad|radians?": 180 / math.pi,
    "semicircles?": 180 / 2**31,
}
_IN_RADIANS = {
    f"({form})(/s(ec)?)?": size
    for form, size in {
        "[°o][tm]?|deg(ree)?s?([ .]?(true|[tm]))?|dps": math.pi / 180,
        "mrad": 1e-3,
        "gons?|grads?": math.pi / 200,
        "revs?": 2 * math.pi,
    }.items()
}
_ANGULAR_SETTINGS = ("heading", "heading_bias", "yaw", "yaw_rate", "yaw_rate_bias", "turn_rate")
SPEEDS = {
    "m/s(ec)?|mps": 1.0,
    "km/hr?|kph|kmh": 1 / 3.6,
    "mph": 0.44704,
    "kts?|kn|knots?": KNOT,
    "ft/s|fps": 0.3048,
    "cm/s": 0.01,
}


def stated_size(cells: Cells, name: str, units: Mapping[str, float]) -> float | None:
    """The size of the column's unit, if it is one of `units`. A heading such as x_km states one."""
    words = re.split(r"[\s_]+", cells.sheet.header[cells.positions[name]].strip())
    stated = cells.unit(name) or (words[-1] if len(words) > 1 else "")
    stated = unicodedata.normalize("NFKC", stated).casefold().strip()
    return next((size for form, size in units.items() if re.fullmatch(form, stated)), None)


def size_or(
    cells: Cells, name: str, units: Mapping[str, float], usual: float, called: str
) -> float:
    """With a warning if the heading states a unit that is not known."""
    if (size := stated_size(cells, name, units)) is None and cells.unit(name) not in ("", "-"):
        warnings.warn(
            f"{cells.sheet.where}: {cells.unit(name)!r} is no unit that is known for {name}, so it "
            f"was taken to be in {called}. Convert the column if it is not.",
            stacklevel=2,
        )
    return size or usual


def model_units(cells: Cells, model: Model) -> dict[str, float]:
    """The factor that brings each column to the model's units, where that is not 1.

    Angles are in radians. A model states no unit of length, so lengths stay as they are, unless
    stock motions would mix several. Then all go to metres and seconds.
    """
    present = [n for n in model.observations + model.states + model.inputs if n in cells.positions]
    angular = _angular(model)
    angles = {n: stated_size(cells, n, _IN_RADIANS) for n in present if n in angular}
    lengths = {
        n: size
        for n in present
        if n not in angular and cells.unit(n) and (size := stated_size(cells, n, LENGTHS | SPEEDS))
    }
    sizes, stock = set(lengths.values()), all(isinstance(m.f, StockMotion) for m in model.modes)
    if not (stock and (len(sizes) > 1 or sizes - set(LENGTHS.values()))):
        if odd := [f"{n} is in {cells.unit(n)}" for n, size in lengths.items() if size != 1]:
            warnings.warn(
                f"{cells.sheet.where}: {', '.join(odd[:4])}. The model and the training data must "
                "use those units too, since a model states none.",
                stacklevel=2,
            )
        lengths = {}
    return {name: size for name, size in (angles | lengths).items() if size and size != 1}


def _angular(model: Model) -> set[str]:
    """The names that the model takes for angles or their rates."""
    names = {
        *model.angles,
        *itertools.compress(model.observations, observation_angles(model).max(0)),
    }
    names |= {source for observation, source in model.accuracy if observation in names}
    for path, leaf in jax.tree.leaves_with_path(model.modes, lambda node: isinstance(node, Named)):
        if isinstance(leaf, Named) and any(
            getattr(key, "name", "") in _ANGULAR_SETTINGS for key in path
        ):
            names.add(leaf.name)
    return names
