"""The raw and the cleaned tracks, coloured by mode, over speed against time."""

import json
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jmf_jax.apps.gps.geodesy import geodesics
from jmf_jax.apps.gps.logs.log import Log
from jmf_jax.apps.gps.plane import MODES
from jmf_jax.apps.gps.timeline import silences
from jmf_jax.io.files import replacing

COLOURS = ("#d55e00", "#0072b2", "#009e73")  # Of the modes. They suit colour-blind eyes.
_MOST_FIXES = 20_000  # More would not show, and would slow the page.


class Scene(NamedTuple):
    """In metres from a fix in the middle, and minutes from each track's first."""

    name: str
    raw: Float[np.ndarray, "fix 2"]
    clean: Float[np.ndarray, "fix 2"]
    minutes: Float[np.ndarray, "fix"]
    speed: Float[np.ndarray, "fix"]
    mode: Int[np.ndarray, "fix"]
    outlier: Bool[np.ndarray, "fix"]
    joined: Bool[np.ndarray, "fix"]  # To the fix before, with no silence between.
    stops: Float[np.ndarray, "stop 2"]


def scenes(logs: list[Log], tables: list[pd.DataFrame], stops: pd.DataFrame) -> list[Scene]:
    fixes, table = (
        pd.concat(frames, ignore_index=True) for frames in ([log.fixes for log in logs], tables)
    )
    geographic, every = logs[0].geographic, -(-len(table) // _MOST_FIXES)
    axes = ["lon", "lat"] if geographic else ["x", "y"]
    clean, stopped = table[axes].to_numpy(), stops.groupby(stops["trajectory"].astype(str)).indices
    raw, centre = fixes[["east", "north"]].to_numpy(), clean[len(clean) // 2]

    def flat(points: np.ndarray) -> np.ndarray:
        if not geographic:
            return points
        azimuth, _, distance = geodesics(np.tile(centre, (len(points), 1)), points)
        return distance[:, None] * np.stack(
            [np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))], 1
        )

    found, seconds = [], fixes["seconds"].to_numpy()
    modes = table[[f"p_{mode}" for mode in MODES]].to_numpy().argmax(1)
    for name, rows in table.groupby(table["trajectory"].astype(str), sort=False).indices.items():
        rows = rows[np.argsort(seconds[rows], kind="stable")]
        silent = silences(
            np.diff(seconds[rows], prepend=seconds[rows[0]]), np.zeros(len(rows), int)
        )
        rows, joined = rows[::every], np.diff(np.cumsum(silent)[::every], prepend=-1) == 0
        places = flat(stops[axes].to_numpy(float)[stopped.get(name, [])])
        speed, outlier = (table[column].to_numpy()[rows] for column in ("speed", "outlier"))
        minutes = (seconds[rows] - seconds[rows[0]]) / 60
        found.append(
            Scene(
                name,
                flat(raw[rows]),
                flat(clean[rows]),
                minutes,
                speed,
                modes[rows],
                outlier,
                joined,
                places,
            )
        )
    return found


def write_page(path: Path, title: str, shown: list[Scene]) -> None:
    tracks = [
        {
            key: value if key == "name" else np.round(value.astype(float), 3).tolist()
            for key, value in scene._asdict().items()
        }
        for scene in shown
    ]
    data = json.dumps({"title": title, "modes": MODES, "colours": COLOURS, "tracks": tracks})
    page = resources.files(__package__).joinpath("map.html").read_text("utf-8")
    with replacing(path) as file:
        file.write(page.replace("DATA", data.replace("<", "\\u003c")))


def write_picture(path: Path, title: str, shown: list[Scene]) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    from jmf_jax.io.figures import figure

    def by_mode(points: list[np.ndarray]) -> LineCollection:
        segments: Any = np.concatenate([np.stack([p[:-1], p[1:]], axis=1) for p in points])
        colours = np.array(COLOURS)[np.concatenate([scene.mode[1:] for scene in shown])]
        joined = np.concatenate([scene.joined[1:] for scene in shown])
        return LineCollection(
            segments[joined], colors=colours[joined].tolist(), linewidths=2, capstyle="round"
        )

    with figure(path, 9, 7) as canvas:
        plan, speed = canvas.subplots(2, height_ratios=(3, 1))
        raw, wild = (
            np.concatenate([getattr(scene, key) for scene in shown]) for key in ("raw", "outlier")
        )
        plan.plot(*raw[~wild].T, ".", color="0.6", markersize=4, label="raw fixes", zorder=1)
        plan.add_collection(by_mode([scene.clean for scene in shown]))
        places = np.concatenate([scene.stops for scene in shown])
        plan.plot(
            *places.T, "o", color=COLOURS[0], markerfacecolor="none", markersize=12, label="stops"
        )
        plan.set(xlabel="east, m", ylabel="north, m", title=title)
        plan.set_aspect("equal", "datalim")
        plan.autoscale_view()
        # A far outlier must not shrink the track to a dot.
        plan.add_artist(
            Line2D(*raw[wild].T, marker="x", linestyle="", color="k", label="outliers")
        ).set_in_layout(False)
        speed.add_collection(by_mode([np.stack([s.minutes, s.speed], axis=1) for s in shown]))
        speed.autoscale_view()
        speed.set(xlabel="minutes", ylabel="speed, m/s", ylim=(0, None))
        modes = [Line2D([], [], color=c, linewidth=2, label=m) for c, m in zip(COLOURS, MODES)]
        canvas.legend(handles=[*plan.lines, *modes], loc="outside upper center", ncols=6)
