"""Write tables that a spreadsheet opens without running anything."""

import contextlib
import csv
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jmf_jax.io.files import replacing
from jmf_jax.io.numbers import plain

_ROWS_AT_ONCE = 65_536  # Bounds the text held in memory.


def as_text(cell: str) -> str:
    """A leading apostrophe stops a spreadsheet from taking text for a formula."""
    formula = cell.startswith(("=", "+", "-", "@", "\t", "\r")) and plain(cell, ".") is None
    return f"'{cell}" if formula else cell


def write_table(path: Path | None, columns: Sequence[tuple[str, np.ndarray]]) -> None:
    """To standard output if there is no path. Numbers keep every digit, and NaN is left empty."""
    with replacing(path) if path else contextlib.nullcontext(sys.stdout) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(as_text(name) for name, _ in columns)
        for first in range(0, len(columns[0][1]), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            writer.writerows(zip(*(_cells(values[rows]) for _, values in columns)))


def _cells(values: np.ndarray) -> list[str]:
    if values.dtype.kind == "f":
        return np.where(np.isnan(values), "", values.astype(str)).tolist()
    return [as_text(str(value)) for value in values]
