"""Turn cells into numbers, with one decimal mark for the whole file."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from jmf_jax.io.tables.cells import Cells, flags, is_spelled

MISSING = frozenset(
    ["", "nan", "-nan", "na", "n/a", "<na>", "null", "none", "\\n", "-"]
    + [f"#{error}" for error in ("n/a", "div/0!", "value!", "ref!", "num!", "name?", "null!")]
)

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)


def decimal_mark(cells: Cells, names: Sequence[str]) -> str:
    """The one that the file uses. Thousands separators are refused, as they look the same."""
    spelled = [name for name in names if is_spelled(cells.column(name))]
    if not any(pc.any(pc.match_substring(cells.column(n), ",")).as_py() for n in spelled):
        return "."
    texts = {name: cells.text(name) for name in spelled}

    def first(pattern: str) -> tuple[int, str] | None:
        found = ((flags(pc.match_substring_regex(t, pattern)), n) for n, t in texts.items())
        return next(((int(rows.argmax()), name) for rows, name in found if rows.any()), None)

    if not (comma := first(r"^[^:/\pL]*,[^:/]*$")):
        return "."
    no_thousands = r"^[+-]?(0?|\d{4,}),\d*$|^[+-]?\d+,(\d{0,2}|\d{4,}|\d*[eE][+-]?\d+)$"
    if not first(r"^[+-]?[\d,]*\.[\d,]*([eE][+-]?\d+)?$") and (
        cells.sheet.delimiter == ";" or first(no_thousands)
    ):
        return ","
    row, name = comma
    raise cells.error(
        row,
        name,
        f"{texts[name][row].as_py()[:40]!r} is ambiguous: its comma may group thousands. Write "
        "all numbers with one decimal mark and no thousands separator.",
    )


def plain(cell: str, mark: str) -> str | None:
    """The cell as Python writes numbers, or None if it is not one."""
    if cell.lower() in MISSING:
        return "nan"
    cell = cell.replace("\u2212", "-").replace("\u221e", "inf").replace(mark, ".")
    return cell if _NUMBER.fullmatch(cell) else None


def number_text(cells: Cells, name: str, mark: str) -> pa.Array:
    """The column as Python writes numbers."""
    text = cells.text(name)
    text = pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(sorted(MISSING))), "nan", text)
    usual = flags(pc.match_substring_regex(text, rf"^(nan|-?\d+(\{mark}\d+)?([eE][+-]?\d+)?)$"))
    rows = np.flatnonzero(~usual)
    mended = [plain(cell, mark) for cell in text.take(rows).to_pylist()]
    if None in mended:
        row = rows[mended.index(None)]
        problem = (
            f"{text[row].as_py()[:40]!r} is not a number. Write one, with no thousands "
            "separator, or leave the cell empty."
        )
        raise cells.error(row, name, problem)
    return pc.replace_with_mask(
        pc.replace_substring(text, mark, "."), pa.array(~usual), pa.array(mended, pa.string())
    )


def read_numbers(cells: Cells, name: str, mark: str) -> Float[np.ndarray, "row"]:
    """The result may share the sheet's memory, and is then read-only."""
    column = cells.column(name)
    if pa.types.is_temporal(column.type) or pa.types.is_nested(column.type):
        raise cells.error(0, name, f"it holds {column.type}, not numbers.")
    if is_spelled(column):
        try:
            quick = (
                pc.if_else(pc.equal(column, ""), None, column).cast(pa.float64())
                if mark == "."
                else None
            )
        except pa.ArrowInvalid:
            quick = None
        column = number_text(cells, name, mark) if quick is None else quick
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
