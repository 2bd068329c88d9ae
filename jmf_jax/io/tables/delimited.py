"""Text tables: find the encoding, the delimiter and the header, and split the rest into cells."""

import contextlib
import csv
import itertools
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
from jaxtyping import Int

from jmf_jax._utils.errors import InputError
from jmf_jax.io.files import decoded
from jmf_jax.io.tables.cells import RULE, Sheet, bare, is_empty, names_found, without_headings

HEADER_LINES = 100  # Loggers' preambles are shorter than this.
_HEADING_LINES = 16  # That the quoted headings of one header may span.
_HEAD = 2**22  # Bytes, within which the header lies.
_DELIMITERS = ",;\t| "
_OF_NUMBERS = "0123456789+-.:" + _DELIMITERS


def read_delimited(path: Path, raw: bytes, names: set[str], numeric: set[str]) -> Sheet:
    """Columns with `numeric` names are parsed as numbers, if all of their cells plainly are."""
    encoding, text, delimiter, skipped = find_layout(path, raw, names)
    head = _first_lines(text, skipped + _HEADING_LINES)
    header, spanned = _record_at(head, skipped, delimiter)
    while len(header) > 1 and not header[-1].strip():
        header.pop()
    first, end = sum(len(each.encode()) + 1 for each in head[: skipped + spanned]), len(text)
    while end > first and text[end - 1] in b"\x1a\n":
        tail = text[max(end - _HEAD, first) : end]
        end -= len(tail) - len(tail.rstrip(b"\x1a\n"))
    body, line = memoryview(text)[first:end], skipped + spanned + 1

    def holds(part: str) -> bool:
        return text.find(part.encode(), first, end) >= 0

    def regular(numbers: list[bool]) -> list[pa.Array] | None:
        padded = (holds('"') and holds(f'{delimiter} "')) or (delimiter == " " and holds("  "))
        return None if padded else _read_regular(body, delimiter, numbers)

    # Only where no cell can hold a comma is the decimal mark beyond doubt.
    numbers = [bare(cell) in numeric for cell in header] if delimiter == "," else []
    columns = regular(numbers) if any(numbers) and not holds('"') else None
    if columns and all(is_empty(column[-1:]).all() for column in columns):
        columns = None  # Only the text tells a last row of NaN from a blank one.
    if (columns := columns or regular([False] * len(header))) is not None:
        lines = line + np.arange(len(columns[0]))
    elif not names_found(header, names):  # The caller says what is missing, which helps more.
        return Sheet(
            str(path), header, [pa.array([""])] * len(header), np.array([line]), "line", line - 1
        )
    else:
        columns, lines = _read_row_by_row(path, str(body, "utf-8"), delimiter, len(header), line)
    return without_headings(
        Sheet(str(path), header, columns, lines, "line", line - 1, delimiter, encoding)
    )


def split_line(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _record_at(lines: list[str], first: int, delimiter: str) -> tuple[list[str], int]:
    """The cells that begin on a line, and the lines that they span with quoted line breaks."""
    for end in range(first + 1, min(first + _HEADING_LINES, len(lines)) + 1):
        record = "\n".join(lines[first:end])
        if record.count('"') % 2 == 0:
            with contextlib.suppress(csv.Error):
                return split_line(record, delimiter), end - first
            break
    return split_line(lines[first], delimiter), 1


def _first_lines(text: bytes, count: int) -> list[str]:
    return [line.decode(errors="ignore") for line in text[:_HEAD].split(b"\n", count)[:count]]


def find_layout(path: Path, raw: bytes, names: set[str]) -> tuple[str, bytes, str, int]:
    """The encoding, the text in UTF-8, and the delimiter and header that show most names."""
    encoding, text = "ascii", raw
    if not raw.isascii() or 0 in raw[:_HEAD]:  # Decoding would take as long as parsing.
        encoding, letters = decoded(path, raw)
        text = letters.encode()
    if b"\r" in text:
        text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    best, layout, head = (-1, 0), None, _first_lines(text, HEADER_LINES)
    for (index, line), delimiter in itertools.product(enumerate(head), _DELIMITERS):
        if not line.strip() or len(line) > csv.field_size_limit():
            continue
        if best[0] > 0 and not line.strip(_OF_NUMBERS):
            continue
        cells = _record_at(head, index, delimiter)[0]
        # Spaces split a title into words, so they count only when nothing else does as well.
        score = names_found(cells, names), 0 if delimiter == " " else 1 + (len(cells) > 1)
        if score > best:
            best, layout = score, (encoding, text, delimiter, index)
    if layout is None:
        raise InputError(f"{path} is empty, or is not a text table.")
    return layout


def _read_regular(body: memoryview, delimiter: str, numbers: list[bool]) -> list[pa.Array] | None:
    """Arrow's reader, for the usual file in which each line is one whole row."""
    types = {str(i): pa.float64() if number else pa.string() for i, number in enumerate(numbers)}
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=list(types)),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(column_types=types, null_values=[""]),
        )
    except pa.ArrowException:
        return None
    # With fewer rows than lines, it passed over blank lines or joined some.
    whole = len(table) == 1 + sum(
        np.count_nonzero(np.frombuffer(body[at : at + _HEAD], np.uint8) == ord("\n"))
        for at in range(0, len(body), _HEAD)
    )
    return [column.combine_chunks() for column in table.columns] if whole else None


def _read_row_by_row(
    path: Path, body: str, delimiter: str, width: int, first: int
) -> tuple[list[pa.Array], Int[np.ndarray, "row"]]:
    """Slower, but it passes over comments and blank lines, and can name a line at fault."""
    source = [line.strip() if delimiter == " " else line for line in body.split("\n")]
    reader = csv.reader(
        (line + "\n" for line in source), delimiter=delimiter, skipinitialspace=True
    )
    rows, lines, done = [], [], 0
    try:
        for row in reader:
            line, *swallowed = source[done : reader.line_num]
            number = first + done
            done = reader.line_num
            # A stray quote, unlike a quoted line break, takes a whole row's delimiters into a cell.
            if any(
                rest.count(delimiter) >= width - 1 for rest in swallowed if rest.strip()
            ) and any("\n" in cell and cell.count(delimiter) >= width - 1 for cell in row):
                raise InputError(
                    f"{path}, line {number}: an unclosed quote runs on over the next rows. Close "
                    "or remove it."
                )
            if not "".join(row).strip():
                if width > 1 and not line.strip():
                    continue
                row = [""] * width
            elif len(row) < width or "".join(row[width:]).strip():
                if row[0].lstrip().startswith("#") or RULE.fullmatch(line.strip()):
                    continue
                raise InputError(
                    f"{path}, line {number}: {len(row)} cells, but the header has {width}. Mend or "
                    "remove the line. In a comma-separated file, numbers cannot have decimal "
                    "commas."
                )
            rows.append(row[:width])
            lines.append(number)
    except csv.Error as error:
        raise InputError(
            f"{path}, line {first + done}: {error}. Look for an unclosed quote."
        ) from error
    return [pa.array(cells, pa.string()) for cells in zip(*rows)] if body else [], np.array(
        lines, int
    )
