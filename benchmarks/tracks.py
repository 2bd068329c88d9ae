"""`jmf.track` beside a constant-velocity Kalman smoother tuned on each log, and movingpandas.

    pip install ".[peers]"
    python benchmarks/tracks.py DATA [--split train] [--peers] [--speed]

Errors are mean distances. DATA holds flights/, logs/, nclt/ and uwb/.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

sys.path.insert(0, str(ROOT := Path(__file__).resolve().parents[1]))

import functools
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import pandas as pd

import jmf_jax as jmf
from benchmarks.records import RESULTS, add_record
from gps_training import motion
from gps_training.receivers import simulate_logs
from jmf_jax.apps.gps.geodesy import unrolled
from jmf_jax.apps.gps.logs.log import Options
from jmf_jax.apps.gps.logs.read import read_log

Result = dict[str, float]
FIX, TRUTH, VELOCITY = ["x", "y"], ["true_x", "true_y"], ["true_vx", "true_vy"]
STATES = ["x", "vx", "y", "vy"]
MODEL = jmf.Model(
    [jmf.Mode(jmf.motion.constant_velocity(STATES), jmf.sensors.position(STATES))],
    STATES,
    inputs=["dt"],
    dt=1.0,
)


def real_logs(data: Path, name: str, split: str) -> list[pd.DataFrame]:
    logs, fix = [], {"uwb": ["meas_x", "meas_y"], "nclt": ["gps_x", "gps_y"]}[name]
    for _, rows in pd.read_csv(data / name / f"{split}.csv").groupby("trajectory"):
        velocity = rows[["vx", "vy"]] if name == "uwb" else np.gradient(rows[FIX], axis=0)
        values = np.column_stack([rows["time"], rows[fix], rows[FIX], velocity])
        logs.append(pd.DataFrame(values, columns=["time", *FIX, *TRUTH, *VELOCITY]).dropna())
    return logs


def spoiled(
    logs: list[pd.DataFrame], error: Callable[[np.random.Generator, int], np.ndarray]
) -> list[pd.DataFrame]:
    """The true paths, with errors of our making."""
    rng = np.random.default_rng(0)
    return [
        log.assign(**dict(zip(FIX, (log[TRUTH].to_numpy() + error(rng, len(log))).T)))
        for log in logs
    ]


def drift(rng: np.random.Generator, count: int, rows: float = 60, order: int = 2) -> np.ndarray:
    values = pd.DataFrame(rng.normal(size=(count + 1000, 2)))
    for _ in range(order):
        values = values.ewm(alpha=1 / rows).mean()
    return (2 * values[1000:] / values[1000:].std()).to_numpy()


def ours(log: pd.DataFrame, causal: bool) -> pd.DataFrame:
    return jmf.track(log[["time", *FIX]], causal, coordinates="metres")


def tuned_kalman(log: pd.DataFrame) -> dict[bool, pd.DataFrame]:
    """Its q and r maximise the log's likelihood."""
    times, ys = log["time"].to_numpy(), log[FIX].to_numpy()
    dt = np.diff(times, prepend=times[0])
    period, white = np.median(dt), np.kron(np.eye(2), [[1 / 3, 1 / 2], [1 / 2, 1]])
    start = np.kron(ys[0], [1, 0]), 1e4, dt / period

    def filter(logs: np.ndarray) -> jmf.KalmanFilter:
        q, r = np.exp(np.clip(logs, -18, 12))
        return jmf.KalmanFilter(MODEL, jmf.Statistics(q * white, r))

    with jax.enable_x64(True):
        cost = lambda logs: -float(np.mean(jmf.run(filter(logs), ys, *start).log_likelihood[2:]))  # noqa: E731
        best = filter(
            minimize(cost, [-3, -2], method="Nelder-Mead", options={"xatol": 0.1, "fatol": 1e-3}).x
        )
        return {
            causal: pd.DataFrame(
                np.asarray(use(best, ys, *start).mean) / [1, period, 1, period], columns=STATES
            )
            for causal, use in ((True, jmf.run), (False, jmf.smooth))
        }


def moving_pandas(log: pd.DataFrame) -> pd.DataFrame:
    import movingpandas

    frame = log[FIX].assign(t=pd.to_datetime(log["time"], unit="s").dt.round("ms"))
    trajectory = movingpandas.Trajectory(frame, 1, t="t", x="x", y="y", crs="EPSG:3857")
    points = movingpandas.KalmanSmootherCV(trajectory).smooth().df.geometry
    velocity = (np.gradient(axis.to_numpy(), log["time"]) for axis in (points.x, points.y))
    return pd.DataFrame(
        dict(zip(("x", "y", "vx", "vy"), (points.x.to_numpy(), points.y.to_numpy(), *velocity)))
    )


def distance(
    found: list[pd.DataFrame], columns: list[str], logs: list[pd.DataFrame], true: list[str]
) -> float:
    errors = [f[columns].to_numpy() - log[true].to_numpy() for f, log in zip(found, logs)]
    return float(np.linalg.norm(np.concatenate(errors), axis=1).mean())


def accuracy(logs: list[pd.DataFrame], peers: bool) -> dict[str, Result]:
    """Positions over the raw fixes' error, and velocities over the tuned Kalman filter's."""
    kalman, raw, result = list(map(tuned_kalman, logs)), distance(logs, FIX, logs, TRUTH), {}
    for causal, suffix in ((False, ""), (True, ", causal")):
        found = {
            "jmf track": [ours(log, causal) for log in logs],
            "tuned Kalman": [k[causal] for k in kalman],
        }
        if peers and not causal:
            found["movingpandas"] = list(map(moving_pandas, logs))
        usual = distance(found["tuned Kalman"], ["vx", "vy"], logs, VELOCITY)
        for name, each in found.items():
            result[name + suffix] = {
                "position": distance(each, FIX, logs, TRUTH) / raw,
                "positions": [
                    distance([f], FIX, [log], TRUTH) / distance([log], FIX, [log], TRUTH)
                    for f, log in zip(each, logs)
                ],
                "velocities": [
                    distance([f], ["vx", "vy"], [log], VELOCITY) for f, log in zip(each, logs)
                ],
                "velocity": distance(each, ["vx", "vy"], logs, VELOCITY) / usual,
            }
        inside = [
            np.linalg.norm(f[FIX].to_numpy() - log[TRUTH], axis=1)
            < 2.448 * f["sd_position"].to_numpy()
            for f, log in zip(found["jmf track"], logs)
        ]
        result["jmf track" + suffix]["coverage"] = float(np.concatenate(inside).mean())
    return result


def velocity_errors(log: pd.DataFrame, error: Callable[[pd.DataFrame], float]) -> dict[str, Result]:
    """For a log with no true positions. Also how far the fixes moved, and how many were marked."""
    kalman, result = tuned_kalman(log), {}
    for causal, suffix in ((False, ""), (True, ", causal")):
        found = ours(log, causal)
        result["tuned Kalman" + suffix] = {"error": error(kalman[causal])}
        result["jmf track" + suffix] = {
            "error": error(found),
            "moved": float(np.linalg.norm(found[FIX] - log[FIX], axis=1).max()),
            "marked": int(found["outlier"].sum()),
        }
    return result


def ublox(data: Path, every: int) -> dict[str, Result]:
    """From positions alone, against the receiver's Doppler speed."""
    fixes = read_log(data / "logs/ublox-drive.nmea", Options()).fixes[::every]
    steps, _ = unrolled(fixes[["east", "north"]].to_numpy(), np.arange(len(fixes)) == 0, True)
    log = pd.DataFrame(steps.cumsum(0), columns=FIX).assign(time=fixes["seconds"].to_numpy())
    speed = fixes["speed"].to_numpy()
    return velocity_errors(
        log, lambda f: float(np.nanmean(np.abs(np.hypot(f["vx"], f["vy"]).to_numpy() - speed)))
    )


def flight(rows: pd.DataFrame) -> dict[str, Result]:
    """Against the aircraft's own velocity."""
    values = rows[["time", "meas_x", "meas_y", "vx", "vy"]].dropna().to_numpy()
    log = pd.DataFrame(values, columns=["time", *FIX, *VELOCITY])
    return velocity_errors(log, lambda found: distance([found], ["vx", "vy"], [log], VELOCITY))


def harbour(data: Path) -> Result:
    """Ship-hours under way: ours from positions alone, and where the ships report half a knot."""
    ships = pd.read_csv(data / "logs/harbour.csv").sort_values(["MMSI", "BaseDateTime"])
    hours = (
        pd.to_datetime(ships["BaseDateTime"]).groupby(ships["MMSI"]).diff().dt.total_seconds()
        / 3600
    )
    found = jmf.track(ships[["MMSI", "BaseDateTime", "LAT", "LON"]])
    return {
        "jmf track": float(hours[found["p_stopped"] < 0.5].sum()),
        "reported": float(hours[ships["SOG"] > 0.5].sum()),
    }


def exact_fixes(logs: list[pd.DataFrame]) -> Result:
    logs = spoiled(logs, lambda _, count: np.zeros((count, 2)))
    step = np.median(
        np.concatenate([np.linalg.norm(np.diff(log[FIX], axis=0), axis=1) for log in logs])
    )
    return {
        name: distance([ours(log, causal) for log in logs], FIX, logs, FIX) / step
        for name, causal in (("smoothed", False), ("causal", True))
    }


def at_rest() -> Result:
    """The cleaned distance over the raw one, in ten minutes at 1 Hz."""
    rng, result = np.random.default_rng(0), {}
    for name, share in (("white", 0), ("white and drifting", 1), ("mostly drifting", 5)):
        ratios = []
        for _ in range(5):
            fixes = rng.normal(size=(600, 2)) + share * drift(rng, 600, 30, 1)
            moved = ours(pd.DataFrame(fixes, columns=FIX).assign(time=range(600)), False)[FIX]
            ratios.append(
                np.divide(
                    *(np.linalg.norm(np.diff(p, axis=0), axis=1).sum() for p in (moved, fixes))
                )
            )
        result[name] = float(np.mean(ratios))
    return result


def with_outliers(logs: list[pd.DataFrame], burst: int) -> Result:
    rng, logs = (
        np.random.default_rng(1),
        spoiled(logs, lambda rng, count: rng.normal(size=(count, 2))),
    )
    thrown, marks = [], []
    for log in logs:
        begins = rng.choice(
            np.arange(1, len(log) // 10 - 1) * 10, len(log) // (100 * burst), replace=False
        )
        rows, angles = begins[:, None] + np.arange(burst), rng.uniform(0, 2 * np.pi, len(begins))
        fixes = log[FIX].to_numpy(copy=True)
        fixes[rows] += 50 * np.stack([np.cos(angles), np.sin(angles)], 1)[:, None]
        thrown.append(ours(log.assign(**dict(zip(FIX, fixes.T))), False))
        marks += thrown[-1]["outlier"].to_numpy()[rows.ravel()].tolist()
    clean = distance([ours(log, False) for log in logs], FIX, logs, TRUTH)
    return {"marked": float(np.mean(marks)), "error": distance(thrown, FIX, logs, TRUTH) / clean}


def fleet(fixes: int, tracks: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    shares = rng.lognormal(0, 1, tracks)
    ship = np.sort(rng.choice(tracks, fixes, p=shares / shares.sum()))
    path = np.exp(1j * rng.normal(0, 0.05, fixes).cumsum()).cumsum() * 1e-5 + rng.normal(
        0, 1e-5, fixes
    )
    return pd.DataFrame(
        {"trajectory": ship, "time": np.arange(fixes), "lat": 50 + path.real, "lon": 8 + path.imag}
    )


def command(table: pd.DataFrame, folder: Path) -> tuple[float, float]:
    """The whole command's seconds, and its peak memory in MB."""
    table.to_csv(folder / "log.csv", index=False)
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | {
        "XDG_CACHE_HOME": str(folder)
    }
    program = "import sys; from jmf_jax.apps.cli.main import main; sys.exit(main())"
    arguments = ["track", folder / "log.csv", "--out", folder / "out.csv"]
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-c", program, *arguments],
        env=environment,
        cwd=ROOT,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def speed() -> Result:
    with tempfile.TemporaryDirectory() as folder:
        sizes = {
            "first": (1000, 1),
            "warm": (1000, 1),
            "compiling": (10**5, 200),
            "tenth": (10**5, 200),
            "million": (10**6, 2000),
        }
        found = {name: command(fleet(*size), Path(folder)) for name, size in sizes.items()}
    return {name: each[0] for name, each in found.items()} | {"memory": found["million"][1]}


def simulated_classes() -> Result:
    """The position's error over the raw one, on fresh logs of each class, outliers aside."""
    found = {}
    for name, (_, *kind) in dict(motion._KINDS).items():  # noqa: SLF001
        with mock.patch.object(motion, "_KINDS", {name: (1, *kind)}):
            logs = simulate_logs(2**30, 100, 160)
        x, y = logs.fixes.real.ravel(), logs.fixes.imag.ravel()
        table = {"trajectory": np.arange(x.size) // 160, "time": logs.dt.cumsum(1).ravel()}
        clean = jmf.track(pd.DataFrame(table | {"x": x, "y": y}), coordinates="metres")
        points = (clean["x"] + 1j * clean["y"]).to_numpy().reshape(logs.fixes.shape), logs.fixes
        ours, raw = (np.abs(each - logs.positions)[~logs.outliers].mean() for each in points)
        found[name] = float(ours / raw)
    return found


def motorway() -> Result:
    """A straight drive whose speed swells by 1 m/s each minute, over the raw error."""
    seconds, rng, found = np.arange(600.0), np.random.default_rng(0), {}
    truth = np.stack([28 * seconds - 30 / np.pi * np.cos(np.pi * seconds / 30), 0 * seconds], 1)
    for noise in (0.3, 2):
        fixes = rng.normal(truth, noise)
        clean = jmf.track(pd.DataFrame(fixes, columns=FIX).assign(time=seconds))[FIX].to_numpy()
        errors = (np.linalg.norm(each - truth, axis=1).mean() for each in (clean, fixes))
        found[f"{noise} m of noise"] = float(np.divide(*errors))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--split", choices=("train", "test"), default="test")
    parser.add_argument("--peers", action="store_true", help="score movingpandas too")
    parser.add_argument("--speed", action="store_true", help="time it, on an idle machine")
    parser.add_argument("--out", type=Path, default=RESULTS / "tracks.jsonl")
    args = parser.parse_args()
    uwb, nclt = (real_logs(args.data, name, args.split) for name in ("uwb", "nclt"))
    flights = pd.read_csv(args.data / "flights" / f"{args.split}.csv").groupby("trajectory")
    peers = args.peers
    cases: dict[str, Callable[[], dict[str, Any]]] = {
        "UWB fixes": lambda: accuracy(uwb, peers),
        "NCLT GPS": lambda: accuracy(nclt, peers),
        "NCLT paths with a smooth drift": lambda: accuracy(spoiled(nclt, drift), peers),
        **{
            f"u-blox drive, every {n} s": functools.partial(ublox, args.data, n)
            for n in (1, 5, 15, 30, 60)
        },
        **{f"flight {name}": functools.partial(flight, rows) for name, rows in flights},
        "harbour": lambda: harbour(args.data),
        "exact NCLT paths": lambda: exact_fixes(nclt),
        "exact UWB paths": lambda: exact_fixes(uwb),
        "at rest": at_rest,
        "motorway": motorway,
        "simulated classes": simulated_classes,
        "single outliers": lambda: with_outliers(nclt, 1),
        "bursts of five": lambda: with_outliers(nclt, 5),
    }
    for name, case in ({"speed": speed} if args.speed else cases).items():
        add_record(args.out, name, result := case())
        print(name, result, flush=True)


if __name__ == "__main__":
    main()
