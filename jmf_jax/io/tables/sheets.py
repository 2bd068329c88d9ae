"""A table's header and columns, from whatever holds them."""

import datetime
import io
import zipfile
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jmf_jax._utils import limits
from jmf_jax._utils.errors import InputError
from jmf_jax._utils.names import fold
from jmf_jax.io.files import read_unpacked
from jmf_jax.io.tables.cells import Sheet, is_spelled, names_found, without_headings
from jmf_jax.io.tables.delimited import HEADER_LINES, read_delimited
from jmf_jax.io.tables.expansion import check_workbook, read_parquet

# A file, or a pandas or polars frame.
Source = Any


def read_sheet(
    source: Source, names: Iterable[str], raw: bytes | None = None, numeric: Iterable[str] = ()
) -> Sheet:
    """The header is the row that holds most of `names`. `raw` is a file that was read already.

    The spelling of the `numeric` columns need not be kept.
    """
    if not isinstance(source, str | PathLike):
        return frame_sheet(source, "The frame")
    path, wanted = Path(source), set(map(fold, names))
    raw = read_unpacked(path, limits.FILE_BYTES) if raw is None else raw
    if raw.startswith(b"PAR1"):
        return _from_parquet(path, raw)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _from_workbook(path, raw, wanted)
    return read_delimited(path, raw, wanted, set(map(fold, numeric)))


def frame_sheet(frame: Source, where: str, may_be_empty: bool = False) -> Sheet:
    if hasattr(frame, "iloc"):
        columns = [(name, frame.iloc[:, i]) for i, name in enumerate(frame.columns)]
        levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
        for level in levels[::-1]:
            name = level.name or ("time" if level.dtype.kind in "Mm" else None)
            if name is not None and name not in frame.columns:
                columns.insert(0, (name, level))
        header, arrays = [str(name) for name, _ in columns], [_arrow(c) for _, c in columns]
    elif hasattr(frame, "__arrow_c_stream__"):
        table = pa.table(frame)
        header, arrays = table.column_names, table.columns
    else:
        raise InputError(
            f"Give a file's path, or a pandas or polars frame, not a {type(frame).__name__}."
        )
    count = len(arrays[0]) if arrays else 0
    if not (count or may_be_empty):
        raise InputError(f"{where} has no rows.")
    return Sheet(where, header, list(map(_plain_type, arrays)), np.arange(count) + 1, "row")


def _arrow(column: Source) -> pa.Array:
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):  # Mixed kinds, or huge integers.
        return pa.array(column.astype(str).where(column.notna(), ""), pa.string())


def _plain_type(column: pa.Array) -> pa.Array:
    """Numbers, instants and durations stay as they are. Whatever has a spelling becomes text."""
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    kind = column.type
    if pa.types.is_boolean(kind) or pa.types.is_nested(kind) or not is_spelled(column):
        return column
    column = (
        column.dictionary_decode()
        if pa.types.is_dictionary(kind) and not pa.types.is_string_view(kind.value_type)
        else column
    )
    try:
        return column.cast(pa.string()).fill_null("")
    except pa.ArrowException:
        return pa.array(["" if v is None else str(v) for v in column.to_pylist()], pa.string())


def _from_parquet(path: Path, raw: bytes) -> Sheet:
    try:
        table = read_parquet(path, raw)
    except MemoryError:  # Arrow's is an ArrowException too, but the file is valid.
        raise
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is not valid Parquet ({error}). Write it again.") from error
    unnamed = [
        f.name
        for f in table.schema
        if f.name.startswith("__index") and pa.types.is_temporal(f.type)
    ]
    return frame_sheet(table.rename_columns(dict.fromkeys(unnamed[:1], "time")), str(path))


def _from_workbook(path: Path, raw: bytes, names: set[str]) -> Sheet:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if raw.startswith(b"PK"):
            check_workbook(path, raw)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        tabs = [book.get_sheet_by_name(name).to_python(False) for name in book.sheet_names]
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is not a workbook that can be read ({error}). Save it as CSV."
        ) from error
    headers = [
        (tab, at) for tab in tabs for at in range(min(len(tab), HEADER_LINES)) if any(tab[at])
    ]
    if not headers:
        raise InputError(f"{path} is empty.")
    tab, at = max(headers, key=lambda h: names_found(map(str, h[0][h[1]]), names))

    def text(cell: object) -> str:
        if isinstance(cell, datetime.timedelta):
            cell = cell.total_seconds()
        return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)

    columns = [pa.array(list(map(text, cells)), pa.string()) for cells in zip(*tab[at + 1 :])]
    lines = np.arange(at + 1, len(tab)) + 1
    return without_headings(Sheet(str(path), list(map(text, tab[at])), columns, lines, "row"))
