"""Put each trajectory's rows in the order of their times, and lay them out on the model's steps."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jmf_jax.io.cells import Cells
from jmf_jax.io.times import usual_gap
from jmf_jax.model.model import Model, is_timed

_MOST_STEPS_IN_A_GAP = 1000  # A model that follows the time takes longer steps instead.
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


def lay_out(
    cells: Cells,
    seconds: Float[np.ndarray, "row"],
    previous: Int[np.ndarray, "row"],
    model: Model,
    dt: float | None,
) -> Clock:
    """`previous` is the row before in the same trajectory, or -1."""
    later = np.flatnonzero(previous >= 0)
    gaps = seconds[later] - seconds[previous[later]]
    usual = usual_gap(gaps)
    dt = dt or usual
    elapsed = np.full(len(seconds), dt or np.nan)
    elapsed[later] = gaps
    keeps_own_time = model.dt is None and {"dt", "time"} & set(model.inputs)
    if dt is None or keeps_own_time:
        return Clock(seconds, elapsed, np.ones(len(seconds), int), dt)

    ratio = elapsed / dt
    if (
        usual
        and (usual / dt > _MOST_STEPS_IN_A_GAP or gaps.size >= 10)
        and not 0.02 < usual / dt < 50
    ):
        problem = f"rows are about {usual:g} s apart, but the model's dt is {dt:g}."
        raise cells.error(later[0], "time", f"{problem} Give --time-unit, or correct dt.")
    if is_timed(model):
        return Clock(
            seconds, elapsed, np.clip(np.round(ratio), 1, _MOST_STEPS_IN_A_GAP).astype(int), dt
        )
    # Jitter may bring two rows close. Rows that are steadily closer than dt are an error.
    close = (ratio > 0) & (ratio < 0.75)
    crowded = close & ((ratio < 0.1) | (2 * close.sum() > (ratio > 0).sum()))
    if crowded.any():
        row = int(np.argmax(crowded))
        raise cells.error(
            row,
            "time",
            f"only {elapsed[row]:g} s after the row before, but the model takes fixed steps of "
            f"{dt:g} s. Merge the rows of one step, correct dt, or use the stock motions.",
        )
    steps = np.clip(np.round(ratio), ratio > 0, 2**40).astype(int)
    if model.dt is None and (filled := int(np.maximum(steps - 1, 0).sum())):
        warnings.warn(
            f"{cells.sheet.where} has gaps in its times, and the model states no dt. So a step was "
            f"taken to be {dt:g} s, and {filled:,} empty steps were added. To take each row as "
            """one step, as for business days, give --time '' or columns={"time": ""}.""",
            stacklevel=2,
        )
    return Clock(seconds, elapsed, steps, dt)
