"""Units of length, angle and speed, as a table's headings state them."""

import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping

from jmf_jax.io.cells import Cells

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


def warn_of_units(cells: Cells, names: Iterable[str], angles: Iterable[str]) -> None:
    """A model does not state its units, so nothing can be converted to them."""
    odd = [
        f"{name} is in {cells.unit(name)}"
        for name in dict.fromkeys(names)
        if name in cells.positions
        and cells.unit(name)
        and (
            stated_size(cells, name, ANGLES) == 1
            if name in angles
            else stated_size(cells, name, LENGTHS | SPEEDS) not in (None, 1)
        )
    ]
    if odd:
        warnings.warn(
            f"{cells.sheet.where}: {', '.join(odd[:4])}. The numbers are taken as they are, so the "
            "model and the training data must use those units too. Angles must be in radians.",
            stacklevel=2,
        )
