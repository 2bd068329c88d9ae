"""Rebuild the tables in the manual, and their figures, from the committed results.

    python benchmarks/report.py [DATA]

With DATA, which holds flights/, it also trains for the README's picture.

A page marks a table's place with `<!-- table: NAME -->` and `<!-- end -->`.
"""

import json
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(ROOT := Path(__file__).resolve().parents[1]))

from benchmarks import experiments, figures
from benchmarks.experiments import MODEL_FREE, REFERENCES, REPORT_ORDER, SWEEPS, Run, Setting
from benchmarks.real_tables import overview, real_tables
from benchmarks.records import RESULTS, read_records
from benchmarks.tables import (
    cell,
    devices_table,
    embedded_table,
    launches_table,
    many_states_table,
    markdown,
    no_equations_table,
    scaling_table,
    speed_table,
    targets_table,
    track_tables,
    waiting_table,
)

PAGES = [page for page in (ROOT / "docs").glob("*.md") if "<!-- table" in page.read_text("utf-8")]

_HEADINGS = {"noise": "R in dB", "quadratic": "m_q", "pendulum": "variance", "lorenz": "R in dB"}


class Results:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.records = {k: v for p in folder.glob("*.jsonl") for k, v in read_records(p).items()}

    def of(self, run: Run) -> dict[str, Any]:
        return self.records.get(run.name, {})

    def seeds(self, setting: Setting, filter: str) -> list[dict[str, Any]]:
        """Those of the seeds that the experiment asks for and that have been run."""
        count = experiments.seed_count(self.folder.name)
        return [found for seed in range(count) if (found := self.of(Run(setting, filter, seed)))]

    def scores(
        self, setting: Setting, key: str = "mse", split: str = "test"
    ) -> dict[str, list[float]]:
        """Each filter's score for each seed. A run that diverged scores infinity."""
        rows = {
            name: [run.get(split, {key: None}) for run in self.seeds(setting, name)]
            for name in REPORT_ORDER
        }
        for name, label in experiments.PAPER_DESIGNS.items():
            if found := self.of(Run(setting, name, 0, experiments.AS_IN_THE_PAPER)):
                rows[label] = [found.get(split, {key: None})]
        if split == "test":
            rows |= {name: [row] for name, row in self.of(Run(setting, REFERENCES)).items()}
        return {
            name: [np.inf if row[key] is None else row[key] for row in found]
            for name, found in rows.items()
            if found and all(key in row for row in found)
        }


def by_filter(corner: str, columns: dict[Any, dict[str, list[float]]], style: str = "#.4g") -> str:
    found = dict.fromkeys(name for column in columns.values() for name in column)
    names = [name for name in dict.fromkeys([*REPORT_ORDER, *found]) if name in found]
    rows = (
        [n if " " in n else f"`{n}`", *(cell(column.get(n), style) for column in columns.values())]
        for n in names
    )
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
    blackwellised = results.of(experiments.RB_PARTICLE_RUN).get("rb-particle")
    tables["particles"] = markdown(
        ["particles", *counts],
        [
            ["`particle`", *(cell(row and [row["mse"]]) for row in found)],
            ["`rb-particle`", cell(blackwellised and [blackwellised["mse"]]), "-", "-"],
        ],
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


def manual_tables(results: Results) -> dict[str, str]:
    def columns(key: str) -> dict[str, dict[str, list[float]]]:
        return {name: results.scores(each, key) for name, each in experiments.IN_THE_MANUAL.items()}

    tables = experiment_tables(results)
    shown = "jmfnet", "neural-imm", experiments.PAPER_DESIGNS["jmfnet"], "imm"
    modes = {
        name: {f: found[f] for f in shown if f in found}
        for name, found in columns("mode_accuracy").items()
    }
    return {
        "systems": by_filter("test MSE", columns("mse")),
        "mode_accuracy": by_filter("modes right", modes, ".0%"),
        **{name: tables[name] for name in ("linear4", "sensitivity", "traffic")},
    }


def full_length_table(results: Results) -> str:
    """The paper's own design, with all of its data and updates."""
    systems = dict.fromkeys(run.setting for run in experiments.FULL_LENGTH)
    columns = {f"`{each.name}`": results.scores(each) for each in systems}
    return by_filter("", {name: scores for name, scores in columns.items() if "jmfnet" in scores})


def committed_tables() -> dict[str, str]:
    def loaded(name: str) -> dict[str, Any]:
        return json.loads((RESULTS / name).read_text())

    real, targets, tracks = (
        read_records(RESULTS / f"{n}.jsonl") for n in ("real", "targets", "tracks")
    )
    quick = Results(RESULTS / "quick")
    return {
        "overview": overview(real, targets, tracks, quick.scores(Setting("traffic"))),
        **manual_tables(quick),
        "full_length": full_length_table(Results(RESULTS / "paper")),
        **real_tables(real),
        **track_tables(tracks),
        "targets": targets_table(targets),
        "many_states": many_states_table(read_records(RESULTS / "many_states.jsonl")),
        "no_equations": no_equations_table(read_records(RESULTS / "no_equations.jsonl")),
        "devices": devices_table(loaded("devices.json")),
        "launches": launches_table(read_records(RESULTS / "launches.jsonl")),
        "speed": speed_table(loaded("speed.json")),
        "waiting": waiting_table(read_records(RESULTS / "waiting.jsonl")),
        "scaling": scaling_table(loaded("scaling.json")),
        "embedded": embedded_table(read_records(RESULTS / "embedded.jsonl")),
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
        figures.plot_jmfnet(pictures / "jmfnet.png")
        figures.plot_ride(pictures / "track.png")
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
    if len(sys.argv) > 1:
        figures.plot_flight(ROOT / "docs/figures/flight.png", Path(sys.argv[1]))
