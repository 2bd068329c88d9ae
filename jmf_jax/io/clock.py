"""Read a time column, and lay each trajectory's rows out on the model's steps."""

from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jmf_jax.io.cells import Cells
from jmf_jax.io.numbers import plain, plain_column, read_numbers
from jmf_jax.model.model import Model, is_timed

_UNITS = (1.0, 1e-3, 1e-6, 1e-9)
_EPOCH = 1e8  # Seconds. A larger time is a date, not a duration.
_MOST_STEPS_IN_A_GAP = 1000  # A model that follows the time takes longer steps instead.


class Clock(NamedTuple):
    """For each row: its time, the time since the row before, and how many steps that is."""

    seconds: Float[np.ndarray, "row"]
    elapsed: Float[np.ndarray, "row"]
    steps: Int[np.ndarray, "row"]
    dt: float | None


def read_clock(
    cells: Cells, mark: str, previous: Int[np.ndarray, "row"], model: Model, dt: float | None
) -> Clock:
    """`previous` is the row before in the same trajectory, or -1."""
    times, unit, is_date = _read_times(cells, mark)
    later = np.flatnonzero(previous >= 0)
    gaps = (times[later] - times[previous[later]]).astype(float)
    if (gaps <= 0).any():
        row = later[np.argmax(gaps <= 0)]
        before = f"{cells.columns['time'][previous[row]]} on line {cells.lines[previous[row]]}"
        fault = "repeats" if times[row] == times[previous[row]] else "runs backwards from"
        raise cells.error(
            row,
            "time",
            f"time {cells.columns['time'][row]} {fault} {before}. Sort the rows, merge "
            "those of one instant, or tell recordings apart with a 'trajectory' column.",
        )
    usual = float(np.median(gaps[gaps < 1.5 * np.quantile(gaps, 0.25)])) if gaps.size else None
    if unit is None:  # A count from zero does not show its unit, but the model's step does.
        fitting = [u for u in _UNITS if dt and usual and 0.2 < usual * u / dt < 5]
        unit = fitting[0] if fitting else 1.0
    seconds = (times - times.min() if is_date else times).astype(float) * unit
    dt = dt or (usual and usual * unit)
    elapsed, steps = np.full(len(times), dt or np.nan), np.ones(len(times), int)
    elapsed[later] = gaps * unit
    keeps_own_time = model.dt is None and {"dt", "time"} & set(model.inputs)
    if dt is None or usual is None or keeps_own_time:
        return Clock(seconds, elapsed, steps, dt)

    ratio = elapsed / dt
    if gaps.size >= 10 and not 0.02 < usual * unit / dt < 50:
        problem = f"rows are about {usual * unit:g} s apart, but the model's dt is {dt:g}."
        raise cells.error(later[0], "time", f"{problem} Give the time in seconds, or correct dt.")
    if is_timed(model):
        return Clock(
            seconds, elapsed, np.clip(np.round(ratio), 1, _MOST_STEPS_IN_A_GAP).astype(int), dt
        )
    # Jitter may bring two rows close. Only a lasting excess of rows cannot be told from a fault.
    crowded = (ratio < 0.1) | ((ratio < 0.75) & (np.median(ratio) < 0.75))
    if crowded.any():
        row = int(np.argmax(crowded))
        raise cells.error(
            row,
            "time",
            f"only {elapsed[row]:g} s after the row before, but the model takes fixed steps of "
            f"{dt:g} s. Merge the rows of one step, correct dt, or use the stock motions.",
        )
    return Clock(seconds, elapsed, np.clip(np.round(ratio), 1, 2**40).astype(int), dt)


def _read_times(cells: Cells, mark: str) -> tuple[np.ndarray, float | None, bool]:
    """The times, their unit in seconds if they show it, and whether they are dates."""
    column = cells.columns["time"]
    if plain(column[0], mark) is None:
        return _read_dates(cells), 1e-9, True
    values = read_numbers(cells, "time", mark)
    if not np.isfinite(values).all():
        raise cells.error(int(np.argmin(np.isfinite(values))), "time", "every row needs a time.")
    smallest = np.abs(values).min()
    if smallest < _EPOCH or np.ptp(values) > smallest:
        return values, None, False
    # Float64 cannot hold a date to the nanosecond, so the offset is removed in decimal.
    exact = [Decimal(cell) for cell in plain_column(cells, "time", mark)]
    shown = [u for u in _UNITS if _EPOCH <= smallest * u < 100 * _EPOCH]
    return np.array([float(time - exact[0]) for time in exact]), shown[0] if shown else None, True


def _read_dates(cells: Cells) -> Int[np.ndarray, "row"]:
    text = pd.Series(cells.columns["time"]).str.replace(",", ".")
    dates = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    zoned = text.str.contains(r":.*(?:Z|[+-]\d\d(?::?\d\d)?)$").to_numpy()
    valid = dates.notna() & dates.dt.year.between(1700, 2250) & text.str.match(r"\d{4}")
    if not valid.all():
        row = int(np.argmin(valid))
        problem = (
            f"{text[row][:40]!r} is neither a number nor an ISO date like 2024-01-31T12:00:00.5."
        )
        raise cells.error(row, "time", problem)
    if zoned.any() and not zoned.all():
        problem = "some times have a time zone and some do not. Give all of them one, or none."
        raise cells.error(int(np.argmax(zoned != zoned[0])), "time", problem)
    return dates.dt.tz_localize(None).dt.as_unit("ns").to_numpy().astype(np.int64)
