"""Read the UWB data set as published, and score on its authors' windows.

Data: ADIP lab, Hanyang University, Scientific Data 2025, doi:10.1038/s41597-025-05887-9.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

DT = 0.1
ANCHORS = ("A3", "A5", "A9", "A12")


class Drive(NamedTuple):
    """One row for each ranging round. Times are seconds since the truth began."""

    name: str
    route: str
    times: np.ndarray
    ranges: np.ndarray  # [row, anchor], NaN where missing
    anchors: np.ndarray  # [anchor, 3]
    truth: np.ndarray  # time, x, y, at the receiver's own rate
    authors: dict[str, np.ndarray]  # Their estimates: time, x, y.
    published: dict[str, float]

    def position(self, times: np.ndarray) -> np.ndarray:
        t, x, y = self.truth.T
        return np.stack([np.interp(times, t, v, np.nan, np.nan) for v in (x, y)], axis=1)

    def states(self) -> np.ndarray:
        """x, vx, y, vy. The velocity is the central difference over half a second."""
        velocity = (self.position(self.times + 0.25) - self.position(self.times - 0.25)) / 0.5
        return np.stack([self.position(self.times), velocity], axis=2).reshape(-1, 4)

    def window(self) -> tuple[float, float]:
        t, x, y = self.truth.T
        if self.route == "A":
            opens, closes = (x > 49.3) & (y > -5), (x <= 12) & (y > 3.4)
        else:
            opens, closes = (x < 8.6) & (y < -7), (x > 8.6) & (y < -7)
        first = opens.argmax()
        return t[first], t[first + closes[first:].argmax()]

    def rmse(self, times: np.ndarray, positions: np.ndarray) -> float:
        first, last = self.window()
        inside = (first <= times) & (times <= last)
        t, x, y = self.truth[(first <= self.truth[:, 0]) & (self.truth[:, 0] <= last)].T
        errors = positions[inside] - np.stack([np.interp(times[inside], t, v) for v in (x, y)], 1)
        return float(np.sqrt((errors**2).sum(1).mean()))


def read_drives(upstream: Path) -> list[Drive]:
    folders = sorted(upstream.glob("Dynamic_measurements/*/Trajectory_*/Case_*"))
    if not folders:
        raise SystemExit(f"error: {upstream} has no Dynamic_measurements/*/Trajectory_*/Case_*.")
    return [_read_drive(folder) for folder in folders]


def _read_drive(folder: Path) -> Drive:
    origin = pd.read_csv(folder / "trajectory.csv")["timestamp"][0]

    def track(name: str) -> np.ndarray:
        table = pd.read_csv(folder / f"{name}.csv")
        return np.column_stack([(table["timestamp"] - origin) / 1e9, table["x"], table["y"]])

    logs = [pd.read_csv(folder / f"{anchor}.csv") for anchor in ANCHORS]
    readings = pd.concat(
        pd.DataFrame(
            {
                "time": (log["%time"] - origin) / 1e9,
                "anchor": i,
                "range": log["field.distanceFromTag"],
            }
        )
        for i, log in enumerate(logs)
    ).sort_values("time")
    # A round's readings arrive within milliseconds. Its time is that of the last, to stay causal.
    gaps = np.diff(readings["time"], prepend=readings["time"].iloc[0])
    readings["round"] = np.round(gaps / DT).cumsum().astype(int)
    rounds = np.arange(readings["round"].max() + 1)
    ranges = readings.pivot_table("range", "round", "anchor", aggfunc="last").reindex(rounds)
    times = readings.groupby("round")["time"].max().reindex(rounds).interpolate()

    route = folder.parent.name[-1]
    figures = re.findall(r"(\w+) RMSE_2d: ([\d.]+)", (folder / "RMSD_results.txt").read_text())
    return Drive(
        name=f"{folder.parents[1].name.lower()}_{route}{folder.name[-1]}",
        route=route,
        times=times.to_numpy(),
        ranges=ranges.to_numpy(),
        anchors=np.array([log[["field.x", "field.y", "field.z"]].iloc[0] for log in logs]),
        truth=track("trajectory"),
        authors={name: track(name) for name in ("LS", "ESKF")},
        published={name: float(value) for name, value in figures},
    )
