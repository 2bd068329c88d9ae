"""Turn cells into numbers, with one decimal mark for the whole file."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jmf_jax.io.cells import Cells

MISSING = frozenset({"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "\\n", "-"})

_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"[+-]?\d{1,3}([ '\u2019\u00a0\u202f]\d{3})+([.,]\d*)?")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)


def decimal_mark(cells: Cells, names: Sequence[str]) -> str:
    """1,234 and 1.234 could be read two ways. The other cells, or the delimiter, must settle it."""
    proof: dict[str, tuple[int, str]] = {}
    ambiguous: dict[str, tuple[int, str]] = {}
    if not any("," in "".join(cells.columns[name]) for name in names):
        return "."
    for name in names:
        for row, cell in enumerate(cells.columns[name]):
            mark = "," if cell.rfind(",") > cell.rfind(".") else "."
            if mark not in cell or ":" in cell:
                continue
            if cell.count(mark) > 1:
                proof.setdefault("." if mark == "," else ",", (row, name))
            else:
                (ambiguous if _GROUPED[mark].fullmatch(cell) else proof).setdefault(
                    mark, (row, name)
                )
    if len(proof) == 1:
        (mark,) = proof
        other = "." if mark == "," else ","
        # A lone 1,234 among 0.5s is as likely a slip as a thousand, unless others are grouped too.
        if other not in ambiguous or any(
            "," in c and "." in c for n in names for c in cells.columns[n]
        ):
            return mark
        row, name = ambiguous[other]
    elif proof:
        row, name = max(proof.values())
    elif cells.delimiter == ";" and "." not in ambiguous:
        return ","
    elif not ambiguous:
        return "."
    else:
        row, name = ambiguous.get(",") or ambiguous["."]
    raise cells.error(
        row,
        name,
        f"{cells.columns[name][row]!r} is ambiguous: the file does not keep to one decimal mark. "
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


def plain_column(cells: Cells, name: str, mark: str) -> list[str]:
    result = []
    for row, cell in enumerate(cells.columns[name]):
        if (number := plain(cell, mark)) is None:
            problem = f"{cell[:40]!r} is not a number. Write a number, or leave the cell empty."
            raise cells.error(row, name, problem)
        result.append(number)
    return result


def read_numbers(cells: Cells, name: str, mark: str) -> Float[np.ndarray, "row"]:
    column = cells.columns[name]
    if mark == "." and "_" not in "".join(column):
        try:
            return np.array([cell or "nan" for cell in column], float)
        except ValueError:
            pass
    return np.array(plain_column(cells, name, mark), float)
