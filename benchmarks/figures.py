"""The figures of the results page, and the README's picture.

python benchmarks/figures.py RUN    # The picture, from a finished run on `patrol`.
"""

import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

sys.path.insert(0, str(ROOT := Path(__file__).resolve().parents[1]))

import jmf_jax as jmf
from benchmarks.experiments import REPORT_ORDER
from jmf_jax.report.plots import figure


def plot_sweeps(
    path: Path, sweeps: dict[str, dict[Any, dict[str, list[float]]]], labels: dict[str, str]
) -> None:
    with figure(path, 11, 7) as canvas:
        lines = {}
        for axes, (name, sweep) in zip(canvas.subplots(2, 2).flat, sweeps.items()):
            for colour, filter in enumerate(REPORT_ORDER):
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
        canvas.legend(lines.values(), lines, loc="outside upper center", ncols=len(lines))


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


def plot_picture(path: Path, run: Path) -> None:
    system = jmf.systems.patrol()
    data = system.sample(jax.random.key(1), 1, 100)
    ys, xs = data.observations[0], data.states[0]
    found = {n: jmf.run(jmf.load(run, name=n), ys, system.x0) for n in ("fitted-imm", "neural-imm")}
    with figure(path, 11, 4) as canvas:
        panels = canvas.subplot_mosaic(
            [["plan", "truth"], ["plan", "modes"], ["plan", "error"], ["plan", "error"]]
        )
        plan, error = panels["plan"], panels["error"]
        plan.plot(*ys.T, ".", color="0.6", label="observations")
        plan.plot(
            *np.asarray(found["neural-imm"].mean)[:, ::2].T, "k", linewidth=1, label="neural-imm"
        )
        plan.set(xlabel="x", ylabel="y", title="A target on patrol")
        plan.axis("equal")
        plan.legend()
        shares = {
            "truth": np.eye(3)[data.modes[0]],
            "modes": np.asarray(found["neural-imm"].mode_probs),
        }
        for (key, probs), label in zip(shares.items(), ("truth", "belief")):
            areas = panels[key].stackplot(range(100), probs.T, step="mid", linewidth=0)
            panels[key].set(ylabel=label, xticks=[], yticks=[], xlim=(0, 99), ylim=(0, 1))
        panels["truth"].legend(
            areas, system.model.mode_names, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1)
        )
        for (name, estimate), colour in zip(found.items(), ("C3", "k")):
            error.plot(np.linalg.norm((estimate.mean - xs)[:, 1::2], axis=1), colour, label=name)
        error.set(xlabel="step", ylabel="velocity error", xlim=(0, 99), ymargin=0.25)
        error.set_ylim(bottom=0)
        error.legend(ncols=2, loc="upper center")


if __name__ == "__main__":
    plot_picture(ROOT / "docs" / "figures" / "patrol.png", Path(sys.argv[1]))
