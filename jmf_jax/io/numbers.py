"""Turn cells into numbers, with one decimal mark for the whole file."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from jmf_jax.io.cells import Cells, flags, is_spelled

MISSING = frozenset(
    ["", "nan", "-nan", "na", "n/a", "<na>", "null", "none", "\\n", "-"]
    + [f"#{error}" for error in ("n/a", "div/0!", "value!", "ref!", "num!", "name?", "null!")]
)

_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"[+-]?\d{1,3}([ '\u2019\u00a0\u202f]\d{3})+([.,]\d*)?")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)


def decimal_mark(cells: Cells, names: Sequence[str]) -> str:
    """1,234 and 1.234 could be read two ways. The other cells, or the delimiter, must settle it."""
    spelled = [name for name in names if is_spelled(cells.column(name))]
    if not any(pc.any(pc.match_substring(cells.column(n), ",")).as_py() for n in spelled):
        return "."
    texts = {name: cells.text(name) for name in spelled}

    def first(pattern: str, unless: str = "^$") -> tuple[int, str] | None:
        for name, text in texts.items():
            found = flags(pc.match_substring_regex(text, pattern))
            if (
                found.any()
                and (found := found & ~flags(pc.match_substring_regex(text, unless))).any()
            ):
                return int(found.argmax()), name
        return None

    proof: dict[str, tuple[int, str]] = {}
    ambiguous: dict[str, tuple[int, str]] = {}
    for mark, other in (".,", ",."):
        lone = rf"^[+-]?[1-9]\d{{0,2}}\{mark}\d{{3}}$"
        decimal = rf"^[^:/{mark}]*\{mark}\d*([eE][+-]?\d+)?$"
        if place := first(decimal, lone) or first(rf"^[+-]?\d{{1,3}}(\{other}\d{{3}}){{2,}}$"):
            proof[mark] = place
        if place := first(lone):
            ambiguous[mark] = place
    if len(proof) == 1:
        (mark,) = proof
        other = "." if mark == "," else ","
        # A lone 1,234 among 0.5s is as likely a slip as a thousand, unless others are grouped too.
        if other not in ambiguous or first(r",.*\.|\..*,"):
            return mark
        row, name = ambiguous[other]
    elif proof:
        row, name = max(proof.values())
    elif cells.sheet.delimiter == ";" and "." not in ambiguous:
        return ","
    elif not ambiguous:
        return "."
    else:
        row, name = ambiguous.get(",") or ambiguous["."]
    raise cells.error(
        row,
        name,
        f"{texts[name][row].as_py()!r} is ambiguous: the file does not keep to one decimal mark. "
        "Write all numbers with a decimal point and no thousands separator.",
    )


def plain(cell: str, mark: str) -> str | None:
    """The cell as Python writes numbers, or None if it is not one."""
    if cell.lower() in MISSING:
        return "nan"
    cell = cell.replace("\u2212", "-").replace("\u221e", "inf")
    if _SPACED.fullmatch(cell):
        cell = re.sub(r"[^\d.,+-]", "", cell)
    whole, point, fraction = cell.partition(mark)
    grouping = "." if mark == "," else ","
    if grouping in whole:
        if not _GROUPED[grouping].fullmatch(whole):
            return None
        whole = whole.replace(grouping, "")
    cell = whole + ("." if point else "") + fraction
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
            f"{text[row].as_py()[:40]!r} is not a number. Write a number, or leave the cell empty."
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
