"""A table as columns of cells, and how its header is matched to the names that are wanted."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int

from jmf_jax._utils.errors import InputError
from jmf_jax._utils.names import fold
from jmf_jax.io.files import CODE_PAGE

_UNIT_SUFFIX = re.compile(r"\s*[(\[{]([^()\[\]{}]*)[)\]}]\s*$")
_UNIT = re.compile(
    r"[(\[].*[)\]]|-|%|°.?|(([kcmuµμn]?(m|s|g|rad|sec|hz|v|pa)|deg\w*|(milli|micro|"
    r"nano)?(seconds?|secs|met(er|re)s?)"
    r"|min|h|hr|ft|kt|kn|knots|mph|kph|radians?|utc|1|hh:mm:ss\S*)(\^?-?[23²³]|\^?-1)?(/|\s|\*|"
    r"$))+",
    re.IGNORECASE,
)
RULE = re.compile(r"[-=_+|: ]*[-=_]{2}[-=_+|: ]*")  # A line drawn under the header.
_LAYOUT_OF_A_TIME = re.compile(r"(?i)(?=.*(yy|hh|mm|dd))[ymdhstzf:./ -]+|iso.?8601|.* since .*")
_TIME_HEADING = re.compile(r"(?i).*(time|date|stamp|utc).*|t")
_ROWS_UNDER_THE_HEADER = 3  # A line, the units and another line.


class Sheet(NamedTuple):
    """Every column of a table. `lines` says where each row is, counted in `line_word`s."""

    where: str
    header: list[str]
    columns: list[pa.Array]
    lines: Int[np.ndarray, "row"]
    line_word: str
    header_line: int | None = None
    delimiter: str = ","
    encoding: str = "utf-8"
    units: Sequence[str] = ()

    def rows(self, kept: Bool[np.ndarray, "row"]) -> "Sheet":
        if kept.all():
            return self
        return self._replace(columns=[c.filter(kept) for c in self.columns], lines=self.lines[kept])

    def blank_rows(self) -> Bool[np.ndarray, "row"]:
        blank = np.ones(len(self.lines), bool)
        for column in self.columns:
            if blank.any():
                blank &= is_empty(column)
        return blank


class Cells(NamedTuple):
    """Some columns of a sheet, by our names for them."""

    sheet: Sheet
    positions: dict[str, int]

    def column(self, name: str) -> pa.Array:
        return self.sheet.columns[self.positions[name]]

    def text(self, name: str) -> pa.Array:
        return trimmed(self.column(name))

    def unit(self, name: str) -> str:
        """What the header, or a row under it, says."""
        at = self.positions[name]
        stated = _UNIT_SUFFIX.search(self.sheet.header[at])
        return stated[1] if stated else "".join(self.sheet.units[at : at + 1]).strip(" ()[]")

    def place(self, row: int) -> str:
        return f"{self.sheet.line_word} {self.sheet.lines[row]}"

    def error(self, row: int, name: str, problem: str) -> InputError:
        heading = self.sheet.header[self.positions[name]].strip()
        shown = name if fold(heading) == fold(name) else heading
        return InputError(f"{self.sheet.where}, {self.place(row)}, column {shown!r}: {problem}")


def _as_text(column: pa.Array) -> pa.Array:
    return column.cast(pa.string()).fill_null("")


def trimmed(column: pa.Array) -> pa.Array:
    return pc.utf8_trim(_as_text(column), " \t\n\0\u00a0")


def is_spelled(column: pa.Array) -> bool:
    kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_timestamp, pa.types.is_duration
    return not any(test(column.type) for test in (*kinds, pa.types.is_boolean, pa.types.is_nested))


def flags(mask: pa.Array) -> Bool[np.ndarray, "row"]:
    return mask.fill_null(False).to_numpy(zero_copy_only=False)


def is_empty(column: pa.Array) -> Bool[np.ndarray, "row"]:
    return flags(
        pc.equal(pc.utf8_trim_whitespace(column), "")
        if is_spelled(column)
        else column.is_null(nan_is_null=True)
    )


def bare(heading: str) -> str:
    """Folded, and without a unit in brackets."""
    return fold(_UNIT_SUFFIX.sub("", heading))


def names_found(header: Iterable[str], names: set[str]) -> int:
    return len(names & {spelling(cell) for cell in header for spelling in (fold, bare)})


def without_headings(sheet: Sheet) -> Sheet:
    """Drop rows of units or dashes under the header, and the headers of files joined end to end."""
    if not sheet.columns or sheet.blank_rows().all():
        raise InputError(f"{sheet.where} has a header but no rows.")

    def row(index: int) -> list[str]:
        return [
            _as_text(column[index : index + 1])[0].as_py().strip(" \ufeff")
            for column in sheet.columns
        ]

    kept, header = np.ones(len(sheet.lines), bool), [cell.strip() for cell in sheet.header]
    for index in (
        np.flatnonzero(flags(pc.match_substring(sheet.columns[-1], header[-1])))
        if header[-1] and is_spelled(sheet.columns[-1])
        else ()
    ):
        kept[index] = row(int(index)) != header
    timed = any(_TIME_HEADING.fullmatch(cell) for cell in header)
    for depth in range(min(_ROWS_UNDER_THE_HEADER, len(kept))):
        stated = [cell for cell in row(depth) if cell not in ("", "-", "1")]
        # With no time column, a row of single dashes is a step on which nothing was observed.
        if all(map(RULE.fullmatch, stated)) and (
            stated or (timed and "-" in row(depth) and "1" not in row(depth))
        ):
            pass
        elif _are_units(stated):
            sheet = sheet._replace(units=row(depth))
        else:
            break
        first = _as_text(sheet.columns[0])
        alike = np.flatnonzero(flags(pc.equal(first, first[depth])))
        kept[
            [
                index
                for index in alike
                if index == depth
                or (index and not kept[index - 1] and row(int(index)) == row(depth))
            ]
        ] = False
    if not kept.any():
        raise InputError(f"{sheet.where} has a header but no rows.")
    return sheet.rows(kept)


def _are_units(cells: list[str]) -> bool:
    """No cell is a number or a time, and a third or more are units that are known."""
    known = sum(bool(_UNIT.fullmatch(c) or _LAYOUT_OF_A_TIME.fullmatch(c)) for c in cells)
    return (
        known > 0
        and 3 * known >= len(cells)
        and not any(re.match(r"[-+.,]?\d(?!/[a-z])", c) for c in cells)
    )


def match_columns(
    sheet: Sheet, required: Sequence[str], optional: Sequence[str], renamed: Mapping[str, str]
) -> dict[str, int]:
    """Where each wanted column is. An exact spelling wins over a loose one.

    `renamed` gives the table's heading for some of the names.
    """
    where = f"{sheet.where}, line {sheet.header_line}" if sheet.header_line else sheet.where
    wanted = dict.fromkeys([*renamed, *required, *optional])
    spoken_for = {renamed.get(name, name) for name in wanted}
    index: dict[tuple[int, str], list[int]] = defaultdict(list)
    for at, cell in enumerate(sheet.header):
        keys = (
            [cell.strip()] if cell.strip() in spoken_for else [cell.strip(), fold(cell), bare(cell)]
        )
        for key in enumerate(keys):
            index[key].append(at)
    positions: dict[str, int] = {}
    for name in wanted:
        heading = renamed.get(name, name)
        found = index[0, heading] or index[1, fold(heading)] or index[2, fold(heading)]
        found = [at for at in found if at not in (positions.get(other) for other in renamed)]
        if len(found) > 1 or (found and found[0] in positions.values()):
            columns = " and ".join(str(at + 1) for at in found)
            raise InputError(f"{where}: {heading!r} is ambiguous (column {columns}). Rename one.")
        if found:
            positions[name] = found[0]
    if missing := [name for name in (*renamed, *required) if name not in positions]:
        shown = ", ".join(cell.strip()[:30] for cell in sheet.header[:16])
        message = (
            f"{where}: the column {renamed.get(missing[0], missing[0])!r} is missing. The header "
            f"has: {shown}. Add the column, or say which it is with --column {missing[0]}=HEADING."
        )
        if sheet.encoding == CODE_PAGE:
            message += " The file is not UTF-8. If its letters look wrong, save it so."
        raise InputError(message)
    return positions
