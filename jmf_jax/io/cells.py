"""Find a table's header and delimiter, and collect the wanted columns as text."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jmf_jax.core import limits
from jmf_jax.core.errors import InputError
from jmf_jax.io.files import decodings, read_bytes, warn_of_guess

_DELIMITERS = ",;\t| "
_HEADER_LINES = 100  # Loggers' preambles are shorter than this.


class Cells(NamedTuple):
    """Some columns of a file, under the model's spelling of their names."""

    path: Path
    columns: dict[str, list[str]]
    lines: Sequence[int]
    delimiter: str = ","

    def error(self, row: int, column: str, problem: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}, column {column!r}: {problem}")


def fold(name: str) -> str:
    """Names match whatever their case, and whether words are joined by spaces, - or _."""
    plain = unicodedata.normalize("NFKC", name).replace("\ufeff", "").casefold().strip("#% \t\"'")
    return re.sub(r"[\s_-]+", "", plain)


def match_columns(
    where: str, header: Sequence[str], required: Sequence[str], optional: Sequence[str]
) -> dict[str, int]:
    """Where each wanted column is. An exact spelling wins over a loose one."""
    wanted = dict.fromkeys([*required, *optional])
    positions: dict[str, int] = {}
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for index, cell in enumerate(header):
        exact.setdefault(cell.strip(), []).append(index)
        if cell.strip() not in wanted:
            loose.setdefault(fold(cell), []).append(index)
    for name in wanted:
        found = exact.get(name) or loose.get(fold(name), [])
        if len(found) > 1 or (found and found[0] in positions.values()):
            columns = " and ".join(str(index + 1) for index in found)
            raise InputError(f"{where}: {name!r} is ambiguous (column {columns}). Rename one.")
        if found:
            positions[name] = found[0]
    if missing := [name for name in required if name not in positions]:
        shown = ", ".join(cell.strip()[:30] for cell in header[:16])
        raise InputError(
            f"{where}: the column {missing[0]!r} is missing. The header has: {shown}. "
            "Add the column, or rename it in the table or the model."
        )
    return positions


def read_cells(path: Path, required: Sequence[str], optional: Sequence[str]) -> Cells:
    names = {fold(name) for name in (*required, *optional)}
    encoding, text, delimiter, skipped = _find_layout(path, names)
    rows = _rows(path, text, delimiter, skipped)
    header_line, header = next(rows)
    while len(header) > 1 and not header[-1].strip():
        header.pop()
    positions = match_columns(f"{path}, line {header_line}", header, required, optional)

    columns: dict[str, list[str]] = {name: [] for name in positions}
    targets, lines = [(columns[name], at) for name, at in positions.items()], []
    for line, row in rows:
        if len(row) < len(header) or "".join(row[len(header) :]).strip():
            if row[0].lstrip().startswith("#"):
                continue
            raise InputError(
                f"{path}, line {line}: {len(row)} cells, but the header has {len(header)}. Mend or "
                "remove the line. In a comma-separated file, numbers cannot have decimal commas."
            )
        if row[0].lstrip("\ufeff") == header[0] and row[1 : len(header)] == header[1:]:
            continue  # Files joined end to end repeat their header.
        lines.append(line)
        for column, at in targets:
            column.append(row[at].strip().strip("\0"))
    if not lines:
        raise InputError(f"{path} has a header but no rows.")
    warn_of_guess(path, encoding, columns.get("trajectory", ()))
    return Cells(path, columns, lines, delimiter)


def _find_layout(path: Path, names: set[str]) -> tuple[str, str, str, int]:
    """The encoding, text, delimiter and header line that bring out most of the wanted names."""
    best, layout = (-1, 0), None
    for encoding, text in decodings(path, read_bytes(path, limits.FILE_BYTES)):
        head = itertools.islice(io.StringIO(text[: 2**20], newline=None), _HEADER_LINES)
        for (index, line), delimiter in itertools.product(enumerate(head), _DELIMITERS):
            if not line.strip() or len(line) > csv.field_size_limit():
                continue
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            found = len(names.intersection(map(fold, cells)))
            # Spaces split a title into words, so they count only when nothing else does as well.
            score = found, 0 if delimiter == " " else 1 + (len(cells) > 1)
            if score > best:
                best, layout = score, (encoding, text, delimiter, index)
    if layout is None:
        raise InputError(f"{path} is empty, or is not a text table.")
    return layout


def _rows(path: Path, text: str, delimiter: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, with their line numbers."""
    lines = itertools.islice(io.StringIO(text.rstrip("\x1a"), newline=None), skipped, None)
    trimmed = (line.strip() + "\n" for line in lines) if delimiter == " " else lines
    reader = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True)
    line = skipped + 1
    try:
        for row in reader:
            if "".join(row).strip():
                yield line, row
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Look for an unclosed quote.") from error
