"""The model of `train --modes`, for a table that comes with no model file."""

import sys
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from jmf_jax._utils.errors import InputError
from jmf_jax.io.tables.cells import is_spelled, match_columns, trimmed
from jmf_jax.io.tables.numbers import MISSING, plain
from jmf_jax.io.tables.sheets import read_sheet
from jmf_jax.io.tables.times import TIME_NAMES, Layout, time_columns
from jmf_jax.model.model import Model

_OTHER_ROLES = ("trajectory", "time", "mode")


class Regimes(NamedTuple):
    """The arguments of `Model.switching_linear`. Without `observations`, the table decides."""

    modes: int
    lags: int | None
    states: int | None
    observations: list[str] | None
    inputs: list[str] | None

    def model(self, data: Path, layout: Layout) -> Model:
        inputs = self.inputs or []
        names = self.observations or _numeric_columns(data, inputs, layout)
        if not self.observations:
            print(
                f"The signal is {', '.join(names)}. --observations names others.", file=sys.stderr
            )
        return Model.switching_linear(
            names, self.modes, lags=self.lags, states=self.states, inputs=inputs
        )


def _numeric_columns(data: Path, inputs: list[str], layout: Layout) -> list[str]:
    """Those that have no other role. One with no heading is a saved index."""
    renamed = {name: heading for name, heading in layout.columns.items() if heading}
    sheet = read_sheet(data, [*_OTHER_ROLES, *TIME_NAMES, *inputs, *renamed.values()])
    taken = match_columns(sheet, inputs, _OTHER_ROLES, renamed)
    taken |= time_columns(sheet, taken)
    free = {
        heading.strip(): at
        for at, heading in enumerate(sheet.header)
        if at not in taken.values() and heading.strip() and _holds_numbers(sheet.columns[at])
    }
    if not free or all(plain(heading, ".") for heading in free):
        raise InputError(
            f"{data} has no column of numbers with a heading. Name them with --observations."
        )
    return list(free)


def _holds_numbers(column: pa.Array) -> bool:
    """By its first value, so that a slip further down is reported when the table is read."""
    if not is_spelled(column):
        return pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
    values = (cell for cell in trimmed(column).unique().to_pylist() if cell.lower() not in MISSING)
    return plain(next(values, "none at all"), ",") is not None
