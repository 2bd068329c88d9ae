"""Put each trajectory's rows in the order of their times, and lay them out on the model's steps."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jmf_jax.io.tables.cells import Cells
from jmf_jax.io.tables.times import CLOCK_DOUBT, Times, usual_gap
from jmf_jax.model.mode import StockMotion
from jmf_jax.model.model import Model, is_timed

_MOST_STEPS_IN_A_GAP = 1000  # A model that follows the time takes longer steps instead.
_MOST_DRIFT, _MOST_JITTER = 0.02, 0.2  # Of fixed steps: over all the rows, and in a typical one.
_MOST_ROWS_LATE = 10  # Rows that overlap those before a step back. More are another recording.


class Clock(NamedTuple):
    """For each row: its time, the time since the row before, and how many steps that is."""

    seconds: Float[np.ndarray, "row"]
    elapsed: Float[np.ndarray, "row"]
    steps: Int[np.ndarray, "row"]
    dt: float | None


def time_order(
    cells: Cells, seconds: Float[np.ndarray, "row"], trajectory: Int[np.ndarray, "row"]
) -> Int[np.ndarray, "row"]:
    """The rows, by trajectory and then by time. A clock that restarts is an error."""
    order = np.argsort(trajectory, kind="stable")
    backward = (np.diff(seconds[order]) < 0) & (np.diff(trajectory[order]) == 0)
    if not backward.any():
        return order
    for each in np.unique(trajectory[order[1:][backward]]):
        rows = order[slice(*np.searchsorted(trajectory[order], [each, each + 1]))]
        sign = direction_of(seconds[rows])
        if (at := restart(sign * seconds[rows])) is not None:
            now, before = (cells.text("time")[row].as_py() for row in rows[[at, at - 1]])
            raise cells.error(
                rows[at],
                "time",
                f"time {now} runs {'backwards' if sign > 0 else 'on'} from {before} on "
                f"{cells.place(rows[at - 1])}, "
                "as if the clock began again. Tell recordings apart with a 'trajectory' column, "
                "or sort the rows.",
            )
        rows[:] = rows[::sign][np.argsort(seconds[rows[::sign]], kind="stable")]
    warnings.warn(
        f"{cells.sheet.where} is not in the order of time, so its rows were sorted.", stacklevel=2
    )
    return order


def direction_of(times: Float[np.ndarray, "row"]) -> int:
    """-1 if the latest row comes first."""
    changes = np.diff(times)
    return -1 if (changes < 0).sum() > (changes > 0).sum() else 1


def restart(times: Float[np.ndarray, "row"]) -> int | None:
    """The first row of a run that goes over the time of the run before it."""
    edges = [0, *np.flatnonzero(np.diff(times) < 0) + 1, len(times)]
    step = usual_gap(np.diff(times)) or 0
    for first, at, end in zip(edges, edges[1:], edges[2:]):
        overlap = min((times[first:at] >= times[at]).sum(), (times[at:end] <= times[at - 1]).sum())
        # A clock that starts again, or a local one that goes back an hour, shows in fewer rows.
        plain = (
            times[at] < times[0] + step / 2
            or abs(times[at - 1] + step - times[at] - 3600) < step / 2
        )
        if overlap > (1 if plain else _MOST_ROWS_LATE):
            return int(at)
    return None


def lay_out(cells: Cells, times: Times, previous: Int[np.ndarray, "row"], model: Model) -> Clock:
    """`previous` is the row before in the same trajectory, or -1."""
    later, dt = np.flatnonzero(previous >= 0), step_of(model)
    gaps = times.seconds[later] - times.seconds[previous[later]]
    usual = usual_gap(gaps)
    elapsed = np.full(len(previous), dt or usual or np.nan)
    elapsed[later] = gaps
    if dt is None:
        if times.doubt == CLOCK_DOUBT and {"dt", "time"} & set(model.inputs):
            raise cells.error(0, "time", f"it can be read two ways. {times.advice}.")
        steps = (elapsed != 0) | ("dt" in model.inputs)
        return Clock(times.absolute, elapsed, steps.astype(int), usual)

    # A unit that was assumed stands only if no other would suit the model better.
    most = times.doubt**0.5 if times.doubt else _MOST_STEPS_IN_A_GAP
    if usual and (usual / dt > most or (times.doubt and usual / dt < 1 / most)):
        problem = f"rows are about {usual:g} s apart, but the model's dt is {dt:g}."
        raise cells.error(later[0], "time", f"{problem} {times.advice}, or correct dt.")
    ratio = elapsed / dt
    if is_timed(model):
        steps = np.clip(np.round(ratio), 1, _MOST_STEPS_IN_A_GAP)
    else:
        steps = np.clip(np.round(ratio), ratio > 0, 2**40)
        _check_whole_steps(cells, ratio, steps, later[gaps > 0], dt)
    return Clock(times.absolute, elapsed, steps.astype(int), dt)


def step_of(model: Model) -> float | None:
    """The model's dt, or else the one that its stock motions were given."""
    own = {mode.f.dt for mode in model.modes if isinstance(mode.f, StockMotion)}
    return model.dt or (own.pop() if len(own) == 1 and "dt" not in model.inputs else None)


def _check_whole_steps(
    cells: Cells, ratio: np.ndarray, steps: np.ndarray, rows: Int[np.ndarray, "later"], dt: float
) -> None:
    """Jitter in the stamps averages out. Another rate does not."""
    off = (ratio - steps)[rows]
    if rows.size and (
        abs(off.sum()) > max(0.5, _MOST_DRIFT * steps.sum())
        or np.median(np.abs(off)) > _MOST_JITTER + 1 / len(rows)
        or ratio[rows].min() < _MOST_JITTER / 2
    ):
        row = int(rows[np.abs(off).argmax()])
        raise cells.error(
            row,
            "time",
            f"{ratio[row] * dt:g} s after the row before, but the model takes fixed steps of "
            f"{dt:g} s. Merge the rows of one step, correct dt, or use the stock motions.",
        )
