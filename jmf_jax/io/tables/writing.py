"""Write tables that a spreadsheet opens without running anything."""

import contextlib
import csv
import io
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow.csv import WriteOptions, write_csv

from jmf_jax.io.files import replacing
from jmf_jax.io.tables.numbers import plain

_ROWS_AT_ONCE = 65_536  # Bounds the text held in memory.


def as_text(cell: str) -> str:
    """A leading apostrophe stops a spreadsheet from taking text for a formula."""
    formula = cell.startswith(("=", "+", "-", "@", "\t", "\r")) and plain(cell, ".") is None
    return f"'{cell}" if formula else cell


def write_row(cells: Iterable[object], file: IO[str]) -> None:
    texts = (as_text(cell) if isinstance(cell, str) else cell for cell in cells)
    csv.writer(file, lineterminator="\n").writerow(texts)


def write_table(path: Path | None, columns: Sequence[tuple[str, np.ndarray]]) -> None:
    """To standard output if there is no path. Numbers keep every digit, and NaN is left empty."""
    with replacing(path) if path else contextlib.nullcontext(sys.stdout) as file:
        write_row((name for name, _ in columns), file)
        for first in range(0, len(columns[0][1]), _ROWS_AT_ONCE):
            cells = [_cells(values[first : first + _ROWS_AT_ONCE]) for _, values in columns]
            table, rows = pa.table(cells, [name for name, _ in columns]), io.BytesIO()
            try:
                write_csv(table, rows, WriteOptions(include_header=False, quoting_style="none"))
            except pa.ArrowInvalid:  # Some cell needs quotes, and Arrow then quotes all.
                write_csv(table, rows := io.BytesIO(), WriteOptions(include_header=False))
            file.write(rows.getvalue().decode())


def _cells(values: np.ndarray) -> pa.Array:
    if values.dtype.kind in "iuf":
        text = pa.array(values, from_pandas=True).cast(pa.string())
        whole = values.dtype.kind == "f" and (values == np.round(values)).any()
        return pc.replace_substring_regex(text, r"^(-?\d+)$", r"\1.0") if whole else text
    coded = pa.array(list(map(str, values)), pa.string()).dictionary_encode()
    return pa.array(map(as_text, coded.dictionary.to_pylist()), pa.string()).take(coded.indices)


def iso_times(times: pd.Series) -> np.ndarray:
    """In UTC, with only as many digits as they need."""
    zoned = times.dt.tz is not None
    values = (times.dt.tz_convert(None) if zoned else times).to_numpy()
    unit: Any = next(
        u
        for u in ("s", "ms", "us", "ns")
        if u == "ns" or (values == values.astype(f"M8[{u}]")).all()
    )
    return np.datetime_as_string(values, unit, "UTC" if zoned else "naive")
