"""Answer each line of standard input as it arrives."""

import functools
import sys
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pyarrow as pa

from jmf_jax._utils.errors import DivergenceError, InputError
from jmf_jax._utils.names import fold
from jmf_jax._utils.pytree import AnyArray
from jmf_jax.apps.cli.estimate import parse_state
from jmf_jax.apps.deploy.stream import Stream
from jmf_jax.filters.protocol import Estimate, Filter
from jmf_jax.io.tables.cells import Cells, Sheet
from jmf_jax.io.tables.delimited import find_layout, split_line
from jmf_jax.io.tables.read import Table, find_columns, from_cells, wanted_columns
from jmf_jax.io.tables.times import Layout
from jmf_jax.io.tables.writing import write_row
from jmf_jax.model.model import Model

_WHERE = "standard input"

_LEAP = 200  # Usual steps.

Step = tuple[AnyArray, AnyArray | None]  # Its observation and its inputs.
Line = tuple[int, list[str]]  # Its number and its cells.


def follow(filter: Filter, dt: float | None, x0: list[str] | None, layout: Layout) -> None:
    """A bad line is reported and passed over, since the recording cannot wait for its repair."""
    model, blank = filter.model, Stream(filter, parse_state(x0, filter.model) if x0 else None)
    print(
        f"Stepping through {blank.backend}{f': {blank.reason}' if blank.reason else ''}.",
        file=sys.stderr,
    )
    required, optional = wanted_columns(model, truth=False)
    layout, first = layout.checked([*required, *optional]), sys.stdin.readline()
    _, text, delimiter, _ = find_layout(
        Path(_WHERE), first.encode(), set(map(fold, [*required, *layout.columns.values()]))
    )
    header = split_line(text.decode().strip("\n"), delimiter)
    sheet = Sheet(_WHERE, header, [], np.zeros(0, int), "line", 1, delimiter)
    positions, faults = find_columns(sheet, model, False, layout), 0
    example = blank.fresh().step(
        np.full(len(model.observations), np.nan), np.ones(len(model.inputs))
    )
    _print_row("trajectory", "time", *_answer(model, blank, example))

    recordings: dict[str, _Recording] = defaultdict(
        lambda: _Recording(blank.fresh(), Cells(sheet, positions), model, dt, layout)
    )
    for number, line in enumerate(sys.stdin, 2):
        if not line.strip() and len(sheet.header) > 1:
            continue
        cells = split_line(line.strip("\r\n"), delimiter) or [""]
        try:
            if len(cells) != len(sheet.header):
                raise InputError(
                    f"{_WHERE}, line {number}: {len(cells)} cells, but the header has "
                    f"{len(sheet.header)}."
                )
            name = cells[positions["trajectory"]].strip() if "trajectory" in positions else "0"
            recordings[name].take(name, (number, cells))
        except InputError as error:
            print(f"error: {error}", file=sys.stderr, flush=True)
            faults += 1
    for recording in recordings.values():
        recording.set_aside("no line followed it")
    if faults:
        raise InputError(f"{faults:,} lines of {_WHERE} could not be read, and have no answer.")


class _Recording:
    """One trajectory. A line whose time leaps ahead waits until the next shows that it is right."""

    def __init__(
        self, stream: Stream, like: Cells, model: Model, dt: float | None, layout: Layout
    ) -> None:
        self.stream, self.model, self.dt, self.count = stream, model, dt, 0
        self.read = functools.partial(_newest_steps, like, model=model, layout=layout)
        self.history: list[Line] = []
        self.waiting: Line | None = None

    def take(self, name: str, line: Line) -> None:
        try:
            table, steps = self.read(self.history, line)
        except InputError:
            # A wrong first time cannot be seen until the second line comes before it.
            if len(self.history) != 1 or not self.leaps(*self.read([line], self.history[0])):
                raise
            self.waiting, self.history, self.stream = self.history[0], [], self.stream.fresh()
            table, steps = self.read([], line)
        if not self.leaps(table, steps):
            self.set_aside("the next line goes on from the earlier time")
        elif self.waiting and self.precedes(self.waiting, line):
            waiting, self.waiting = self.waiting, None
            self.answer(name, waiting, *self.read(self.history, waiting))
            table, steps = self.read(self.history, line)
        else:
            self.set_aside("the next line comes before it")
            self.waiting = line
            return
        self.answer(name, line, table, steps)

    def leaps(self, table: Table, steps: list[Step]) -> bool:
        us, timed = steps[-1][1], "dt" in self.model.inputs
        ratio = (
            us[self.model.inputs.index("dt")] / table.dt
            if timed and table.dt and us is not None
            else 1
        )
        return bool(len(steps) * ratio > _LEAP)

    def precedes(self, first: Line, second: Line) -> bool:
        try:
            self.read([*self.history[:2], first], second)
        except InputError:
            return False
        return True

    def set_aside(self, reason: str) -> None:
        if self.waiting:
            where, self.waiting = f"{_WHERE}, line {self.waiting[0]}", None
            print(
                f"warning: {where} was set aside: its time leaps ahead, and {reason}.",
                file=sys.stderr,
                flush=True,
            )

    def answer(self, name: str, line: Line, table: Table, steps: list[Step]) -> None:
        self.history[2:] = [line]
        for ys, us in steps:
            estimate = self.stream.step(ys, us)
        if not np.isfinite(estimate.mean).all():
            raise DivergenceError(f"The estimate for line {line[0]} is not finite.")
        time = (
            table.times()[-1]
            if table.times
            else str(round(self.count * (table.dt or self.dt or 1.0), 9))
        )
        self.count += 1
        values = _answer(self.model, self.stream, estimate).values()
        _print_row(name, time, *values)


def _print_row(*cells: object) -> None:
    write_row(cells, sys.stdout)
    sys.stdout.flush()


def _newest_steps(
    like: Cells, earlier: list[Line], line: Line, model: Model, layout: Layout
) -> tuple[Table, list[Step]]:
    """Read the line as the table reader would, after the one before it.

    The trajectory's first two lines come along, since they show the unit of its times.
    """
    context = earlier[:2] if len(earlier) > 1 else []
    numbers, rows = zip(*context, *earlier[-1:], line)
    labels = ["first"] * len(context) + ["last"] * (len(rows) - len(context))
    columns = [pa.array(cells, pa.string()) for cells in (*zip(*rows), labels)]
    sheet = like.sheet._replace(
        header=[*like.sheet.header, ""], columns=columns, lines=np.array(numbers)
    )
    cells = Cells(sheet, like.positions | {"trajectory": len(columns) - 1})
    with warnings.catch_warnings(action="ignore" if earlier else "default"):
        table = from_cells(cells, model, layout)
    first, data = table.step[-2] + 1 if earlier else 0, table.data
    if table.step[-1] < first:
        raise cells.error(
            len(rows) - 1, "time", "it is no later than the line before. Send the rows in order."
        )
    steps = range(first, table.step[-1] + 1)
    return table, [
        (data.observations[-1, t], None if data.inputs is None else data.inputs[-1, t])
        for t in steps
    ]


def _answer(model: Model, stream: Stream, estimate: Estimate) -> dict[str, object]:
    """The columns of `estimate`."""
    answer: dict[str, object] = dict(zip(model.states, estimate.mean))
    if estimate.mode_probs is not None:
        answer |= {f"p_{name}": p for name, p in zip(model.mode_names, estimate.mode_probs)}
    if estimate.var is not None:
        answer |= {f"sd_{name}": sd for name, sd in zip(model.states, np.sqrt(estimate.var))}
    return answer if stream.outlier is None else answer | {"outlier": int(stream.outlier)}
