"""Read the UWB data set as published, and score on its authors' windows.

Data: ADIP lab, Hanyang University, Scientific Data 2025, doi:10.1038/s41597-025-05887-9.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

DT = 0.1
TAG_HEIGHT = 1.0  # Metres.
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

    def table(self) -> pd.DataFrame:
        """With the columns that models/uwb_ranges.toml names."""
        anchors = {f"{a}_{c}": v for a, at in zip(ANCHORS, self.anchors) for c, v in zip("xyz", at)}
        states, ranges = zip(("x", "vx", "y", "vy"), self.states().T), zip(ANCHORS, self.ranges.T)
        return pd.DataFrame({"trajectory": self.name, **dict(states), **dict(ranges), **anchors})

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


def folds(drives: list[Drive]) -> dict[str, list[Drive]]:
    """The drives that each fold holds out: one of each route, or a whole route."""
    routes = {route: [drive for drive in drives if drive.route == route] for route in "AB"}
    by_drive = {f"drives{i}": list(pair) for i, pair in enumerate(zip(*routes.values()))}
    return by_drive | {f"route{route}": held for route, held in routes.items()}


def other_rmses(drives: list[Drive]) -> dict[str, dict[str, float]]:
    """The authors' sixteen figures, from their own estimates, and calibrated least squares."""
    found = {
        name: {d.name: d.rmse(d.authors[name][:, 0], d.authors[name][:, 1:]) for d in drives}
        for name in ("LS", "ESKF")
    }
    for name, figures in found.items():
        published = [d.published[name] for d in drives]
        np.testing.assert_allclose(list(figures.values()), published, atol=1e-3)
    calibrated = {}
    for held in (part for fold, part in folds(drives).items() if "drives" in fold):
        sensor = calibrate([d for d in drives if d.name not in {each.name for each in held}])
        calibrated |= {d.name: d.rmse(*least_squares_fixes(sensor, d)) for d in held}
    return {**found, "calibrated LS": calibrated}


def _ranges(sensor: np.ndarray, drive: Drive, positions: np.ndarray) -> np.ndarray:
    """`sensor` holds the lag, the rig's yaw, the scale error, and each anchor's offset."""
    (x, y), yaw = positions.T, sensor[1]
    tag = np.stack([x - yaw * y, y + yaw * x, np.full(len(x), TAG_HEIGHT)], axis=1)
    return (1 + sensor[2]) * np.linalg.norm(tag[:, None] - drive.anchors, axis=2) + sensor[3:]


def calibrate(drives: list[Drive]) -> np.ndarray:
    """The seven numbers of models/uwb_ranges.toml, by robust least squares on true positions."""

    def residuals(sensor: np.ndarray) -> np.ndarray:
        errors = np.concatenate(
            [d.ranges - _ranges(sensor, d, d.position(d.times - sensor[0])) for d in drives]
        )
        # Most of an error is common to all four ranges, and the bearing lies in the rest.
        return np.nan_to_num(errors - 0.75 * errors.mean(1, keepdims=True)).ravel()

    return least_squares(residuals, np.zeros(3 + len(ANCHORS)), loss="soft_l1", f_scale=0.03).x


def least_squares_fixes(sensor: np.ndarray, drive: Drive) -> tuple[np.ndarray, np.ndarray]:
    """The authors' fixes with the calibration applied: moved as it moves a least-squares fix."""
    times, fixes = drive.authors["LS"][:, 0], drive.authors["LS"][:, 1:]
    ideal, moved = _ranges(0 * sensor, drive, fixes), fixes.copy()
    for _ in range(5):  # Gauss-Newton.
        here = _ranges(sensor, drive, moved)
        slope = (
            np.stack([_ranges(sensor, drive, moved + 1e-4 * e) - here for e in np.eye(2)], 2) / 1e-4
        )
        moved += (np.linalg.pinv(slope) @ (ideal - here)[..., None])[..., 0]
    return times - sensor[0], moved
