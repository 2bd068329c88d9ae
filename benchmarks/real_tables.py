"""The manual's tables of real recordings."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks.tables import Records, cell, markdown

FILTERS = ("auto", "fitted-imm", "neural-imm", "jmfnet", "mle")


class Column(NamedTuple):
    """A score on a task. `part` picks the drives whose names hold it."""

    task: str
    score: str
    style: str
    part: str = ""

    def values(self, records: Records, name: str) -> list[float]:
        """One for each seed: the mean over its folds and their drives."""
        seeds = defaultdict(list)
        for run, record in records.items():
            task, _, seed = run.rpartition("/")
            if (task == self.task or ("/" in self.task and self.task in task)) and name in record:
                seeds[seed] += self.numbers(record[name].get(self.score))
        return [float(np.mean(found)) for found in seeds.values() if found]

    def numbers(self, score: Any) -> list[float]:
        if isinstance(score, dict):
            return [value for drive, value in score.items() if self.part in drive]
        return [] if score is None else [score]


def _covered(task: str, score: str = "coverage") -> Column:
    return Column(task, score, ".0%")


TABLES = {
    "flights": {
        "MSE": Column("flights", "mse", ".1f"),
        "turned": Column("flights", "turned", ".1f"),
        "wild rows": Column("flights", "wild", ".1f"),
        "95% region": _covered("flights"),
    },
    "battery": {
        "exact start": Column("battery", "exact", ".2f"),
        "its coverage": _covered("battery", "exact coverage"),
        "wrong start": Column("battery", "wrong", ".2f"),
        "coverage from there": _covered("battery", "wrong coverage"),
    },
    "tanks": {"RMSE, V": Column("tanks", "rmse", ".3f")},
    "nclt": {
        "RMSE, m": Column("nclt", "rmse", ".2f"),
        "95% region": _covered("nclt"),
        "with no truth": Column("nclt-unlabelled", "rmse", ".1f"),
        "its 95% region": _covered("nclt-unlabelled"),
    },
    "uwb": {
        "unseen drive, m": Column("uwb-ranges/drives", "rmse", ".3f"),
        "95% region": _covered("uwb-ranges/drives"),
        "unseen route, m": Column("uwb-ranges/route", "rmse", ".3f"),
        "its 95% region": _covered("uwb-ranges/route"),
        "fixes, MSE": Column("uwb-fixes", "mse", ".4f"),
    },
    "no_truth": {
        "flights, MSE": Column("flights-unlabelled", "mse", ".1f"),
        "95% region": _covered("flights-unlabelled"),
        "UWB fixes, MSE": Column("uwb-unlabelled", "mse", ".2f"),
        "its 95% region": _covered("uwb-unlabelled"),
    },
    "valve": {
        f"{label}, {score}": Column(task, score, ".1%")
        for label, task in (("labels", "valve-labelled"), ("no labels", "valve"))
        for score in ("causal", "segments")
    },
}


def real_tables(records: Records) -> dict[str, str]:
    def table(columns: dict[str, Column]) -> str:
        rows = (
            [f"`{name}`" if name in FILTERS else "the peer"]
            + [cell(column.values(records, name), column.style) for column in columns.values()]
            for name in (*FILTERS, "peer")
        )
        return markdown(["", *columns], (row for row in rows if set(row[1:]) != {"-"}))

    return {name: table(columns) for name, columns in TABLES.items()}


def overview(
    real: Records, targets: Records, tracks: Records, traffic: dict[str, list[float]]
) -> str:
    """Peers that are given as numbers are published figures, or from the page that is linked."""

    def mean(table: str, column: str, name: str = "auto") -> float:
        return float(np.mean(TABLES[table][column].values(real, name)))

    def row(
        what: str, ours: float, peer: str, theirs: float, best: Callable[..., float] = min
    ) -> list[str]:
        winner = "ours" if best(ours, theirs) == ours else "**the peer**"
        winner = "a tie" if abs(ours / theirs - 1) < 0.01 else winner
        return [what, f"{ours:.3g}", f"{peer}: {theirs:.3g}", winner]

    calibrated = np.mean(list(real["uwb-ranges/others"]["calibrated LS"].values()))
    own, gps = "our fitted IMM", tracks["UWB fixes"]
    rows = [
        row(
            "[Aircraft](#aircraft), velocity MSE",
            mean("flights", "MSE"),
            own,
            mean("flights", "MSE", "fitted-imm"),
        ),
        *(
            row(
                f"[Battery](#a-battery), {start}, RMSE in %",
                mean("battery", start),
                "a tuned EKF",
                mean("battery", start, "peer"),
            )
            for start in ("exact start", "wrong start")
        ),
        row("[Tanks](#two-tanks), RMSE in V", mean("tanks", "RMSE, V"), "published NLSS2", 0.34),
        row("[NCLT](#nclt), RMSE in m", mean("nclt", "RMSE, m"), "published SIKNet", 9.37),
        row("NCLT with no truth", mean("nclt", "with no truth"), "published EKF", 13.33),
        row(
            "[UWB ranges](#uwb), RMSE in m",
            mean("uwb", "unseen drive, m"),
            "calibrated least squares",
            calibrated,
        ),
        row(
            "[Valve](modes.md#a-pumps-valve), % right with labels",
            100 * mean("valve", "labels, causal"),
            "a Gaussian HMM",
            93.4,
            max,
        ),
        row(
            "[Traffic](#traffic), JMFNet's MSE",
            traffic["jmfnet"][0],
            "a ridge regression",
            traffic["ridge-from-x0"][0],
        ),
        *(
            row(
                f"[{what}](targets.md#accuracy), GOSPA in m",
                targets[f"{key}/truth"]["gospa"],
                "Stone Soup",
                targets[f"{key}/stone soup"]["gospa"],
            )
            for key, what in (("hard", "Aircraft in clutter"), ("boats", "Boats"))
        ),
        row(
            "[`jmf track`](tracks.md#accuracy) on UWB fixes, error over the raw one",
            gps["jmf track"]["position"],
            "movingpandas",
            gps["movingpandas"]["position"],
        ),
    ]
    return markdown(["data and score", "ours", "the strongest peer", "which wins"], rows)
