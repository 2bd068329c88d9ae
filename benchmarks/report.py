"""Rebuild the tables in the manual, and their figures, from the committed results.

    python benchmarks/report.py

A page marks a table's place with `<!-- table: NAME -->` and `<!-- end -->`.
"""

import fnmatch
import json
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(ROOT := Path(__file__).resolve().parents[1]))

from benchmarks import experiments, figures
from benchmarks.experiments import MODEL_FREE, REFERENCES, REPORT_ORDER, SWEEPS, Run, Setting
from benchmarks.records import RESULTS, read_records

PAGES = (ROOT / "docs" / "results.md", ROOT / "docs" / "performance.md")

_HEADINGS = {"noise": "R in dB", "quadratic": "m_q", "pendulum": "variance", "lorenz": "R in dB"}


class Results:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.records = {k: v for p in folder.glob("*.jsonl") for k, v in read_records(p).items()}

    def of(self, run: Run) -> dict[str, Any]:
        return self.records.get(run.name, {})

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
            for name in REPORT_ORDER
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
    spread = "#.2g" if "g" in style else style
    return mean if len(set(values)) == 1 else f"{mean} ± {np.std(values, ddof=1):{spread}}"


def markdown(header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> str:
    header = list(header)
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def by_filter(corner: str, columns: dict[Any, dict[str, list[float]]], style: str = "#.4g") -> str:
    found = dict.fromkeys(name for column in columns.values() for name in column)
    names = [name for name in dict.fromkeys([*REPORT_ORDER, *found]) if name in found]
    rows = ([f"`{n}`", *(cell(column.get(n), style) for column in columns.values())] for n in names)
    return markdown([corner, *columns], rows)


def experiment_tables(results: Results) -> dict[str, str]:
    defaults = {name: Setting(name) for name in SWEEPS if name != "noise"}
    simulated = {name: each for name, each in defaults.items() if name != "traffic"}

    def by_split(each: Setting) -> dict[str, dict[str, list[float]]]:
        return {s: results.scores(each, split=s) for s in ("train", "validation", "test")}

    columns = {
        name: {value: results.scores(each) for value, each in sweep.items()}
        for name, sweep in SWEEPS.items()
    }
    columns["linear"] = by_split(defaults["linear"]) | {"test, gmm noise": columns["linear"]["gmm"]}
    columns["noise"] = {
        level: {name: values for name, values in scores.items() if name not in MODEL_FREE}
        for level, scores in columns["noise"].items()
    }
    columns["traffic"] = by_split(defaults["traffic"]) | {
        f"test, {p}": results.scores(defaults["traffic"], f"mse_{p}") for p in ("seen", "unseen")
    }
    corners = {**_HEADINGS, "traffic": "mph²"}
    tables = {name: by_filter(corners.get(name, ""), found) for name, found in columns.items()}

    counts = {200: Run(defaults["linear"], REFERENCES), **experiments.PARTICLE_RUNS}
    found = (results.of(run).get("particle") for run in counts.values())
    tables["particles"] = markdown(
        ["particles", *counts], [["`particle`", *(cell(row and [row["mse"]]) for row in found)]]
    )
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


def uwb_table(records: dict[str, Any]) -> str:
    def cells(pattern: str) -> list[str]:
        """The mean over all drives and over each route's, for the seeds that scored all eight."""
        seeds: dict[str, dict[str, float]] = {}
        for run in fnmatch.filter(records, pattern):
            seeds.setdefault(run.partition("=")[2], {}).update(records[run]["rmse"])
        whole = [found for found in seeds.values() if len(found) == 8]
        return [
            cell([np.mean([v for d, v in found.items() if route in d]) for found in whole], ".3f")
            for route in ("", "A", "B")
        ]

    authors = {"LS": "authors' least squares", "ESKF": "authors' filter, with an IMU"}
    rows = [[label, *cells(f"authors_{name}"), "", "", ""] for name, label in authors.items()]
    rows += [
        [f"`{name}`", *cells(f"drives*_{name}_*"), *cells(f"route*_{name}_*")]
        for name in REPORT_ORDER[:4]
    ]
    header = ["RMSE, m", "unseen drive", "of A", "of B", "unseen route", "A from B", "B from A"]
    return markdown(header, rows)


def fixes_table(records: dict[str, Any]) -> str:
    """From the `metrics.json` of `train` runs."""
    runs = [record["test"] for record in records.values()]
    rows = [
        [
            f"`{name}`",
            cell([run[name]["mse"] for run in runs], ".3f"),
            cell([run[name]["coverage"] for run in runs if "coverage" in run[name]], ".1%"),
        ]
        for name in runs[0]
    ]
    return markdown(["", "MSE", "95% coverage"], rows)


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
        "uwb": uwb_table(read_records(RESULTS / "uwb.jsonl")),
        "fixes": fixes_table(read_records(RESULTS / "uwb_fixes.jsonl")),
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
