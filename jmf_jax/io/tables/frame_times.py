"""The times in a data frame that is not read into `Trajectories`."""

import numpy as np
from jaxtyping import Float

from jmf_jax._utils.errors import InputError
from jmf_jax.io.tables.cells import Cells, match_columns
from jmf_jax.io.tables.clock import lay_out
from jmf_jax.io.tables.numbers import decimal_mark
from jmf_jax.io.tables.sheets import Source, frame_sheet
from jmf_jax.io.tables.times import Layout, Times, read_times, time_columns
from jmf_jax.model.model import Model, is_timed

_FIX = (
    "Read it with read_trajectories(frame, model), and pass its observations and inputs. To take "
    "each row as one step, pass a plain array."
)


def clock_inputs(
    model: Model, frame: Source, has_inputs: bool
) -> Float[np.ndarray, "row input"] | None:
    """The inputs "dt" and "time" from a frame's times, if the model has no others.

    It is an error if the frame's rows cannot be filtered one by one, as they stand.
    """
    frame = frame.to_frame() if hasattr(frame, "to_frame") else frame
    cells = _cells(frame, [n for n in model.observations + model.inputs if n != "time"])
    if "trajectory" in cells.positions and len(cells.text("trajectory").unique()) > 1:
        raise InputError(f"This frame holds several trajectories. {_FIX}")
    clocks = {"dt", "time"} & set(model.inputs)
    if "time" not in cells.positions or (clocks and has_inputs):
        return None
    try:
        times = _times(cells, Layout())
        if (back := np.diff(times.seconds) < 0).any():
            raise cells.error(int(back.argmax()) + 1, "time", "time runs backwards.")
        clock = lay_out(cells, times, np.arange(len(times.seconds)) - 1, model)
        if not is_timed(model) and (uneven := clock.steps != 1).any():
            raise cells.error(int(uneven.argmax()), "time", "this is not one step after the last.")
    except InputError as error:
        raise InputError(f"{error} {_FIX}") from None
    if not clocks or clocks != set(model.inputs):
        return None
    return np.stack([clock.elapsed if n == "dt" else clock.seconds for n in model.inputs], 1)


def seconds_of(
    frame: Source, date_order: str | None = None, bare_unit: float | None = None
) -> Float[np.ndarray, "row"]:
    """Each row's time. `bare_unit` is that of numbers whose heading states none."""
    cells = _cells(frame, [])
    if "time" not in cells.positions:
        raise InputError("The frame has no column 'time'. Add it.")
    return _times(cells, Layout(date_order=date_order, bare_unit=bare_unit)).absolute


def _cells(frame: Source, others: list[str]) -> Cells:
    """`others` are the names of columns that hold no time."""
    sheet = frame_sheet(frame, "The frame")
    positions = match_columns(sheet, [], [*others, "trajectory"], {})
    return Cells(sheet, positions | time_columns(sheet, positions))


def _times(cells: Cells, layout: Layout) -> Times:
    count = len(cells.sheet.lines)
    named = "trajectory" in cells.positions
    numbers = cells.text("trajectory").dictionary_encode().indices if named else np.zeros(count)
    return read_times(cells, decimal_mark(cells, ["time"]), np.asarray(numbers), layout, None)
