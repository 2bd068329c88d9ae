"""Refuse a small file that would expand past the limits, before it is unpacked."""

import io
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jmf_jax._utils import limits

_SPLIT = "Split the file."
_CELL = re.compile(rb"""<(?:\w+:)?(?:c|row)\s[^>]*?\br=["']([A-Z]*)(\d+)""")
_SHARED = re.compile(rb"""\bt=["']s["'][^>]*>\s*<(?:\w+:)?v>(\d+)""")


def check_workbook(path: Path, raw: bytes) -> None:
    """The reader fills a sheet's whole rectangle, and copies a shared string into each cell."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    unpacked = sum(member.file_size for member in archive.infolist())
    limits.check(f"{path}, unpacked, in bytes,", unpacked, limits.FILE_BYTES, _SPLIT)
    lengths, cells = np.zeros(1), 0
    uses: list[int] = []
    for name in archive.namelist():
        if name.lower().endswith("sharedstrings.xml"):
            strings = re.split(rb"<(?:\w+:)?si[\s>/]", archive.read(name))[1:]
            lengths = np.array([*map(len, strings), 0])
        elif name.lower().endswith(".xml"):
            text = archive.read(name)
            uses += map(int, _SHARED.findall(text))
            columns, rows = set(), 0
            for found in _CELL.finditer(text):
                columns.add(found[1])
                rows = max(rows, int(found[2]))
            last = max(columns, key=lambda letters: (len(letters), letters), default=b"")
            cells += rows * sum((letter - 64) * 26**i for i, letter in enumerate(last[::-1]))
            fix = f"A sheet reaches {last.decode()}{rows}. Clear any stray cell, or save it as CSV."
            limits.check(f"the number of cells in {path}", cells, limits.WORKBOOK_CELLS, fix)
    size = int(lengths.take(np.array(uses, int), mode="clip").sum())
    limits.check(f"the text in {path}, in bytes,", size, limits.FILE_BYTES, "Remove long cells.")


def read_parquet(path: Path, raw: bytes) -> pa.Table:
    """Text is read as dictionaries, so that its full size is known before it is spelled out."""
    import pyarrow.parquet as parquet

    def check(size: int) -> None:
        limits.check(f"{path}, unpacked, in bytes,", size, limits.PARQUET_BYTES, _SPLIT)

    metadata = parquet.read_metadata(pa.BufferReader(raw))
    columns = [metadata.schema.column(i) for i in range(metadata.num_columns)]
    chunks = [
        (metadata.row_group(group).column(i), column)
        for group in range(metadata.num_row_groups)
        for i, column in enumerate(columns)
    ]
    check(sum(max(c.total_uncompressed_size, c.num_values * max(of.length, 8)) for c, of in chunks))
    delta = {of.path for chunk, of in chunks if any("DELTA" in name for name in chunk.encodings)}
    text = [c.path for c in columns if c.physical_type == "BYTE_ARRAY" and c.path not in delta]
    file = parquet.ParquetFile(pa.BufferReader(raw), read_dictionary=text)
    batches, size = [], 0
    for batch in file.iter_batches(64 if delta else 2**20):  # Delta coding hides the size.
        check(size := size + sum(map(_spelled_size, batch.columns)))
        batches.append(batch)
    return pa.Table.from_batches(batches, file.schema_arrow)


def _spelled_size(column: Any) -> int:
    if not pa.types.is_dictionary(column.type):
        return column.nbytes
    return pc.sum(pc.binary_length(column.dictionary).take(column.indices)).as_py() or 0
