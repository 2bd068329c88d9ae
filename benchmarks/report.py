"""Rebuild the tables in the manual, and their figures, from the committed results.

    python benchmarks/report.py

A page marks a table's place with `<!-- table: NAME -->` and `<!-- end -->`.
"""

import json
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(ROOT := Path(__file__).resolve().parents[1]))

from benchmarks import experiments, figures
from benchmarks.experiments import REFERENCES, SWEEPS, Run, Setting

RESULTS = ROOT / "benchmarks" / "results"
PAGES = (ROOT / "docs" / "results.md", ROOT / "docs" / "performance.md")

_ORDER = ("jmfnet", "neural-imm", "fitted-imm", "kalmannet", "gru", "lstm", "transformer")
_HEADINGS = {"noise": "R in dB", "quadratic": "m_q", "pendulum": "variance", "lorenz": "R in dB"}


class Results:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def of(self, run: Run) -> dict[str, Any]:
        path = self.folder / run.setting.name / f"{run.name}.json"
        return json.loads(path.read_text()) if path.exists() else {}

    def seeds(self, setting: Setting, filter: str) -> list[dict[str, Any]]:
        """Those of the seeds that the experiment asks for and that have been run."""
        count = experiments.seed_count(setting, self.folder.name)
        return [found for seed in range(count) if (found := self.of(Run(setting, filter, seed)))]

    def scores(
        self, setting: Setting, key: str = "mse", split: str = "test"
    ) -> dict[str, list[float]]:
        """Each filter's score for each seed. A run that diverged scores infinity."""
        rows = {
            name: [run.get(split, {key: None}) for run in self.seeds(setting, name)]
            for name in _ORDER
        }
        if split == "test":
            rows |= {name: [row] for name, row in self.of(Run(setting, REFERENCES)).items()}
        return {
            name: [np.inf if row[key] is None else row[key] for row in found]
            for name, found in rows.items()
            if found and all(key in row for row in found)
        }


def cell(values: Sequence[float] | None, style: str = "#.4g") -> str:
    if not values:
        return "-"
    if not np.isfinite(values).all():
        return "diverged"
    mean = format(np.mean(values), style).rstrip(".")
    spread = ".1%" if "%" in style else ".2g"
    return mean if len(values) == 1 else f"{mean} ± {np.std(values, ddof=1):{spread}}"


def markdown(header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> str:
    header = list(header)
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def by_filter(corner: str, columns: dict[Any, dict[str, list[float]]], style: str = "#.4g") -> str:
    found = dict.fromkeys(name for column in columns.values() for name in column)
    names = sorted(found, key=lambda name: _ORDER.index(name) if name in _ORDER else len(_ORDER))
    rows = ([f"`{n}`", *(cell(column.get(n), style) for column in columns.values())] for n in names)
    return markdown([corner, *columns], rows)


def experiment_tables(results: Results) -> dict[str, str]:
    defaults = {name: Setting(name) for name in SWEEPS if name != "noise"}
    simulated = {name: each for name, each in defaults.items() if name != "traffic"}
    tables = {
        name: by_filter(
            _HEADINGS.get(name, ""), {v: results.scores(each) for v, each in sweep.items()}
        )
        for name, sweep in SWEEPS.items()
    }
    splits = {
        s: results.scores(defaults["linear"], split=s) for s in ("train", "validation", "test")
    }
    tables["linear"] = by_filter(
        "", {**splits, "test, gmm noise": results.scores(SWEEPS["linear"]["gmm"])}
    )
    parts = {
        s: results.scores(defaults["traffic"], split=s) for s in ("train", "validation", "test")
    }
    parts |= {
        f"test, {p}": results.scores(defaults["traffic"], f"mse_{p}") for p in ("seen", "unseen")
    }
    tables["traffic"] = by_filter("mph²", parts)
    for key in ("mode_accuracy", "coverage"):
        tables[key] = by_filter(
            "", {n: results.scores(each, key) for n, each in simulated.items()}, ".1%"
        )

    def mse(run: Run) -> list[float]:
        found = results.of(run)
        return [found.get("test", {}).get("mse") or np.inf] if found else []

    rows = []
    for name, runs in experiments.sensitivity(results.folder.name).items():
        values = [value for run in runs for value in mse(run)]
        variation = f"{np.std(values, ddof=1) / np.mean(values):.2%}" if len(values) > 1 else "-"
        rows.append([f"`{name}`", len(values), cell(values), variation])
    tables["sensitivity"] = markdown(["varied", "runs", "MSE", "coefficient of variation"], rows)

    variants = {"the preset": (), **experiments.ablations(results.folder.name)}
    rows = [
        [label, *(cell(mse(Run(Setting(s), "jmfnet", 0, tuning))) for s in experiments.ABLATED)]
        for label, tuning in variants.items()
    ]
    tables["ablations"] = markdown(["`jmfnet`, seed 0", *experiments.ABLATED], rows)
    return tables


def uwb_table(folder: Path) -> str:
    def merged(pattern: str) -> dict[str, float]:
        return {
            k: v for path in folder.glob(pattern) for k, v in json.loads(path.read_text()).items()
        }

    def means(found: dict[str, float]) -> list[str]:
        routes = ([v for name, v in found.items() if route in name] for route in "AB")
        return [
            cell([np.mean(v)], ".3f") if len(found) == 8 else "-"
            for v in (list(found.values()), *routes)
        ]

    rows = [
        [label, *means(merged(f"authors_{name}.json")), "", "", ""]
        for name, label in (
            ("LS", "authors' least squares"),
            ("ESKF", "authors' filter, with an IMU"),
        )
    ]
    for name in _ORDER[:4]:
        rows.append(
            [
                f"`{name}`",
                *means(merged(f"drives*_{name}.json")),
                *means(merged(f"route*_{name}.json")),
            ]
        )
    header = ["RMSE, m", "unseen drive", "of A", "of B", "unseen route", "A from B", "B from A"]
    return markdown(header, rows)


def speed_table(speed: dict[str, Any]) -> str:
    cases = {
        "als-16": ("ALS epoch, 2,048 trajectories, batch 16", "PyTorch"),
        "als-128": ("the same, batch 128", "PyTorch"),
        "jmfnet": ("JMFNet, one trajectory", "PyTorch"),
        "imm": ("IMM, 1,024 trajectories, sharded", "filterpy"),
        "imm-one-device": ("the same, on one device", "filterpy"),
        "imm-step": ("IMM, 500 calls of a jitted `step`", "filterpy"),
        "kalman": ("Kalman filter, 1,024 trajectories", "dynamax"),
    }
    rows = [
        [
            work,
            f"{1e3 * found['ours']:,.2f}",
            f"{found['ratio']:,.1f} x {peer}",
            f"{found['compile']:.1f}" if found["compile"] else "-",  # The check had compiled it.
        ]
        for key, (work, peer) in cases.items()
        for found in [speed[key]]
    ]
    lorenz, peak, machine = speed["lorenz"], speed["matmul"]["gflops"], speed["hardware"]
    shares = [f"{speed[key]['gflops'] / peak:.0%}" for key in ("als-16", "als-128")]
    return (
        markdown(["work", "run, ms", "speed", "compile, s"], rows)
        + f"\n\n`train --system lorenz` takes {lorenz['ours']:.0f} s with no cache, "
        f"{lorenz['compile']:.0f} s compiling, and scores {lorenz['mse_over_imm']:.3f} x `imm`.\n"
        f"The float32 matmul peak is {peak:.0f} GFLOP/s. The ALS epoch reaches {shares[0]} "
        f"of it at batch 16 and {shares[1]} at batch 128.\n"
        f"Hardware: {machine['cores']} shared cores of an {machine['processor']}, "
        f"Python {machine['python']}, JAX {machine['jax']}."
    )


def scaling_table(scaling: dict[str, Any]) -> str:
    works, usual = ("imm", "jmfnet", "training"), scaling["usual"]
    rows = [
        [
            case,
            *(f"{found[work]['run'] / usual[work]['run']:.1f} x" for work in works),
            f"{found['training']['compile']:.0f}",
            f"{found['peak_mb']:,.0f}",
        ]
        for case, found in scaling.items()
        if "training" in found
    ]
    long, streamed = scaling["million steps"], scaling["streaming"]
    header = ["case", "IMM", "JMFNet", "its training", "training's compile, s", "peak memory, MB"]
    return (
        markdown(header, rows)
        + f"\n\nA million IMM steps give {long['output_mb']:.0f} MB of output and add "
        f"{long['added_mb']:.0f} MB to the process.\n"
        "Training on 40,000 trajectories of `linear4`, with "
        f"20,000 more held ({streamed['data_mb']:,.0f} MB in all), "
        f"peaks at {streamed['peak_mb']:,.0f} MB over 2,000 updates."
    )


def committed_tables() -> dict[str, str]:
    return {
        **experiment_tables(Results(RESULTS / "quick")),
        "uwb": uwb_table(RESULTS / "uwb"),
        "speed": speed_table(json.loads((RESULTS / "speed.json").read_text())),
        "scaling": scaling_table(json.loads((RESULTS / "scaling.json").read_text())),
    }


def filled(page: str, tables: dict[str, str]) -> str:
    return re.sub(
        r"<!-- table: (\w+) -->.*?<!-- end -->",
        lambda match: f"<!-- table: {match[1]} -->\n{tables[match[1]]}\n<!-- end -->",
        page,
        flags=re.DOTALL,
    )


def write_report(folder: Path = RESULTS, preset: str = "quick") -> None:
    """The committed results go into the manual. Any others get a page beside them."""
    results = Results(folder / preset)
    if results.folder.resolve() == RESULTS / "quick":
        pictures, tables = ROOT / "docs" / "figures", committed_tables()
        for page in PAGES:
            page.write_text(filled(page.read_text(), tables))
    else:
        pictures = results.folder
        sections = (f"## {name}\n\n{table}\n" for name, table in experiment_tables(results).items())
        pictures.mkdir(parents=True, exist_ok=True)
        (pictures / "tables.md").write_text("\n".join(sections))
    sweeps = {
        name: {v: results.scores(each) for v, each in SWEEPS[name].items()} for name in _HEADINGS
    }
    figures.plot_sweeps(pictures / "sweeps.png", sweeps, _HEADINGS)
    figures.plot_examples(pictures / "examples.png")


if __name__ == "__main__":
    write_report()
