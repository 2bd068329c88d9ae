"""The times of a cleaned table, in seconds, and where its tracks fall silent."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jmf_jax._utils.errors import InputError
from jmf_jax.apps.gps.geodesy import Points
from jmf_jax.io.tables.cells import Cells
from jmf_jax.io.tables.sheets import frame_sheet
from jmf_jax.io.tables.times import Layout, read_times

_SILENT_STEPS, _SILENT_SECONDS = 10, 10.0  # A silence is longer than both.
TIME_UNIT = "seconds_per_unit"  # Among a table's `attrs`, if its times are plain numbers.
ONE_BODY = "one_body"  # Among them too, if all tracks come from one device.


class Timeline(NamedTuple):
    """A table's rows by track and then by time."""

    table: pd.DataFrame
    seconds: Float[np.ndarray, "fix"]
    dt: Float[np.ndarray, "fix"]
    first: Bool[np.ndarray, "fix"]
    silent: Bool[np.ndarray, "fix"]  # Since the fix before.

    @property
    def geographic(self) -> bool:
        return "v_east" in self.table

    @property
    def coordinates(self) -> list[str]:
        return ["lon", "lat"] if self.geographic else ["x", "y"]

    @property
    def points(self) -> Points:
        return self.table[self.coordinates].to_numpy(float)


def silences(
    dt: Float[np.ndarray, "fix"], tracks: Int[np.ndarray, "fix"]
) -> Bool[np.ndarray, "fix"]:
    usual = pd.Series(np.where(dt > 0, dt, np.nan)).groupby(tracks).transform("median").to_numpy()
    return dt > np.maximum(_SILENT_STEPS * usual, _SILENT_SECONDS)


def note_time_unit(table: pd.DataFrame, seconds: Float[np.ndarray, "fix"]) -> None:
    if table["time"].dtype.kind in "iuf" and len(table) and np.ptp(seconds):
        numbers = (table["time"] - table["time"].min()).to_numpy(float)
        unit = float(f"{np.ptp(seconds) / numbers.max():.5g}")
        if np.allclose(numbers * unit, seconds - seconds.min(), rtol=1e-4, atol=1e-3):
            table.attrs[TIME_UNIT] = unit


def timeline(table: pd.DataFrame, seconds: Float[np.ndarray, "fix"] | None = None) -> Timeline:
    """Without `seconds`, the column `time` is read as a log's would be."""
    needed = {"trajectory", "time", "speed", "p_stopped"}
    if not isinstance(table, pd.DataFrame) or not needed <= set(table.columns):
        raise InputError("Give the table that jmf.track returns, with its columns as they are.")
    tracks = pd.factorize(table["trajectory"], use_na_sentinel=False)[0]
    if seconds is None and (TIME_UNIT in table.attrs or table.empty):
        seconds = pd.to_numeric(table["time"]).to_numpy(float) * table.attrs.get(TIME_UNIT, 1)
    elif seconds is None:
        cells = Cells(frame_sheet(table[["time"]].reset_index(drop=True), "The table"), {"time": 0})
        seconds = read_times(cells, ".", tracks, Layout(), None).seconds
    order = np.lexsort((seconds, tracks))
    first = np.diff(tracks[order], prepend=-1) != 0
    dt = np.diff(seconds[order], prepend=0) * ~first
    ordered = table.iloc[order].reset_index(drop=True)
    return Timeline(ordered, seconds[order], dt, first, silences(dt, tracks[order]))
