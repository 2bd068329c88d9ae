"""A picture of many targets' tracks over their detections."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jmf_jax.apps.multitarget.scans import Scans
from jmf_jax.io.figures import figure
from jmf_jax.learn.calibration.structure import evaluated
from jmf_jax.model.model import Model


def plot_scene(
    path: Path | None,
    model: Model,
    scans: Scans,
    found: pd.DataFrame,
    truth: pd.DataFrame | None = None,
    scene: int = 0,
) -> Figure:
    """In the first two observations or, with only one, in that against the scans."""
    name, length = scans.names[scene], scans.lengths[scene]
    times = pd.Series(range(length), scans.times[scene, :length]).groupby(level=0).last()

    def points(scan: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (scan, ys[:, 0]) if ys.shape[1] == 1 else (ys[:, 0], ys[:, 1])

    def paths(frame: pd.DataFrame) -> list[tuple[np.ndarray, np.ndarray]]:
        if (rows := frame[frame["trajectory"] == name]).empty:
            return []
        scan = times[rows["time"]].to_numpy()
        xs = rows.reindex(columns=list(model.states)).fillna(0).to_numpy(float)
        ys = evaluated(
            model, xs[None], None if scans.inputs is None else scans.inputs[scene, scan][None]
        )[1][0, :, 0]
        return [points(scan[own], ys[own]) for own in rows.groupby("target").indices.values()]

    with figure(path, 8, 8) as canvas:
        axes, ys = canvas.subplots(), scans.detections[scene, :length]
        dots = points(np.arange(length).repeat(ys.shape[1]), ys.reshape(-1, ys.shape[2]))
        axes.plot(*dots, ".", color="0.7", markersize=2, label="detections")
        for n, path_of in enumerate([] if truth is None else paths(truth)):
            axes.plot(*path_of, "k", linewidth=3, alpha=0.25, label=None if n else "true targets")
        for n, path_of in enumerate(paths(found)):
            axes.plot(*path_of, linewidth=1.3, label=None if n else "tracks, each in a colour")
        labels = ("scan", *model.observations) if ys.shape[2] == 1 else model.observations
        axes.set(xlabel=labels[0], ylabel=labels[1], title=f"Trajectory {name}")
        canvas.legend(loc="outside lower center", ncols=3, markerscale=4)
    return canvas
