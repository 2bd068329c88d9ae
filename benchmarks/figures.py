"""The figures of the results page, and the README's picture."""

import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jmf_jax as jmf
from benchmarks.experiments import PAPER_DESIGNS
from jmf_jax.apps.cli.main import main
from jmf_jax.io.figures import figure
from jmf_jax.learn.recipe import train as train_filter
from jmf_jax.learn.training import Training

_SWEPT = ("jmfnet", "neural-imm", "kalmannet", *PAPER_DESIGNS.values(), "gru", "fitted-imm")


def plot_sweeps(
    path: Path, sweeps: dict[str, dict[Any, dict[str, list[float]]]], labels: dict[str, str]
) -> None:
    with figure(path, 11, 7) as canvas:
        lines = {}
        for axes, (name, sweep) in zip(canvas.subplots(2, 2).flat, sweeps.items()):
            for colour, filter in enumerate(_SWEPT):
                points = {
                    x: np.mean(s[filter]) / s["imm"][0] for x, s in sweep.items() if filter in s
                }
                if len(points) > 1:
                    # Lines often coincide, so each has a marker of its own.
                    style = {"marker": "ox+s^vD"[colour], "fillstyle": "none", "linewidth": 1}
                    (lines[filter],) = axes.plot(*zip(*points.items()), f"C{colour}", **style)
            axes.axhline(1, color="k", linewidth=0.5)
            title = "linear" if name == "noise" else name
            axes.set(title=title, xlabel=labels[name], ylabel="test MSE over the IMM's")
            axes.set_xticks(list(sweep))
        canvas.legend(lines.values(), lines, loc="outside upper center", ncols=4)


def plot_examples(path: Path) -> None:
    def one(system: jmf.systems.System) -> tuple[np.ndarray, np.ndarray]:
        data = system.sample(jax.random.key(1), 1)
        return data.states[0], data.observations[0]

    with figure(path, 12, 9) as canvas:
        for i, name in enumerate(("linear", "linear4", "quadratic"), 1):
            xs, ys = one(getattr(jmf.systems, name)())
            axes = canvas.add_subplot(3, 3, i, title=name, xlabel="x", ylabel="y")
            drawn = axes.plot(*ys.T, ".", *xs[:, ::2].T, markersize=3, linewidth=0.8)
        canvas.legend(drawn, ["observations", "truth"], loc="outside upper center", ncols=2)
        for i, sigma in enumerate((0.01, 0.1, 0.2), 4):
            xs, ys = one(jmf.systems.pendulum(sigma=sigma))
            axes = canvas.add_subplot(
                3, 3, i, title=f"pendulum, {sigma}", xlabel="step", ylabel="angle"
            )
            axes.plot(ys[:, 0], ".", xs[:, 0], markersize=2, linewidth=0.8)
        xs, ys = one(jmf.systems.lorenz())
        canvas.add_subplot(3, 3, 7, projection="3d", title="lorenz").plot(*xs.T, "C1")
        canvas.add_subplot(3, 3, 8, projection="3d", title="its observations").plot(*ys.T, ".")
        xs, ys = one(jmf.systems.patrol())
        axes = canvas.add_subplot(3, 3, 9, title="patrol", xlabel="x", ylabel="y")
        axes.plot(*ys.T, ".", *xs[:, ::2].T, markersize=3, linewidth=0.8)


def plot_ride(path: Path) -> None:
    """A ride with bends, a stop and a few wild fixes, as `jmf track --plot` draws it."""
    rng, time = np.random.default_rng(0), np.arange(300)
    speed = np.interp(time, [0, 110, 122, 160, 175], [6, 6, 0, 0, 8])
    turns = {30: 1, 75: -1, 185: -1, 215: 1, 255: 1}
    rate = sum(side * np.pi / 20 * (abs(time - at - 0.5) < 5) for at, side in turns.items())
    fixes = np.cumsum(speed * np.exp(1j * np.cumsum(rate))) + rng.normal(0, 4, (300, 2)) @ [1, 1j]
    fixes[[55, 140, 235]] += [110, -100j, 120j]
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "ride.csv")
        pd.DataFrame({"time": time, "x": fixes.real, "y": fixes.imag}).to_csv(log, index=False)
        main(["track", str(log), "--out", f"{folder}/clean.csv", "--plot", str(path)])


def plot_flight(path: Path, data: Path) -> None:
    """The first test flight, by the filters that `auto` trains. DATA holds flights/."""
    model = jmf.read_model(data / "flights/aircraft.toml")
    train, test = (
        jmf.read_trajectories(data / f"flights/{n}.csv", model) for n in ("train", "test")
    )
    training, rows = Training(model, train, None, 0, "quick", {}), slice(300, 540)
    ys, truth = test.observations[0], test.states[0, rows, 1::2]
    minutes = np.arange(len(truth)) * model.dt / 60
    with figure(path, 11, 3.6) as canvas:
        plan, errors = canvas.subplots(1, 2, width_ratios=[1, 2])
        plan.plot(*(ys[rows] - np.nanmean(ys[rows], 0)).T / 1e3, "k.", markersize=2)
        plan.set(xlabel="east, km", ylabel="north, km", title="reported positions")
        plan.set_aspect("equal", "datalim")
        for name, colour in (("fitted-imm", "C1"), ("jmfnet", "C0")):
            found = jmf.run(train_filter(name, training).filter, ys, inputs=test.inputs[0]).mean[
                rows, 1::2
            ]
            errors.plot(minutes, np.linalg.norm(found - truth, axis=1), colour, lw=1, label=name)
        errors.set(xlabel="minutes", ylabel="m/s", title="velocity error on an unseen flight")
        errors.legend()


def plot_jmfnet(path: Path) -> None:
    """The README's diagram of one step."""
    steps = {
        "Mix": "the modes' last\nestimates",
        "Predict": "with each mode's\nown equations",
        "Correct": "each mode with\nthe new reading",
        "Weigh": "the modes by\nBayes' rule",
        "Fuse": "state, error bars\nand mode",
    }
    networks = {2: "Gain network\nhow far to trust it", 3: "Mode network\nwhich mode holds"}
    with figure(path, 10, 2.9) as canvas:
        axes = canvas.add_subplot(xlim=(-0.5, 4.5), ylim=(-1, 1.65))
        axes.axis("off")

        def box(x: float, y: float, text: str, colour: str) -> None:
            style = {"boxstyle": "round,pad=0.5", "facecolor": colour, "edgecolor": "0.4"}
            axes.text(x, y, text, ha="center", va="center", bbox=style)

        def arrow(start: tuple[float, float], end: tuple[float, float]) -> None:
            axes.annotate("", end, start, arrowprops={"arrowstyle": "->", "shrinkA": 0})

        for x, (name, text) in enumerate(steps.items()):
            box(x, 0, f"{name}\n{text}", "#dce9f6")
            if x:
                arrow((x - 0.63, 0), (x - 0.37, 0))
        for x, text in networks.items():
            box(x, 1.2, text, "#fde3c8")
            arrow((x, 0.92), (x, 0.38))
        axes.text(1.5, 1.2, "learned from recordings:", ha="right", va="center", style="italic")
        axes.plot([4, 4, 0], [-0.4, -0.75, -0.75], "k", linewidth=1)
        arrow((0, -0.75), (0, -0.38))
        axes.text(2, -0.8, "next step", ha="center", va="top", style="italic")
