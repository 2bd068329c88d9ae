"""Results as JSON Lines: one file an experiment, one line a run."""

import json
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).resolve().parent / "results"


def read_records(path: Path) -> dict[str, dict[str, Any]]:
    """Each run's result, by its name."""
    lines = path.read_text().splitlines() if path.exists() else []
    return {record.pop("run"): record for record in map(json.loads, lines)}


def add_record(path: Path, run: str, result: dict[str, Any]) -> None:
    records = dict(sorted({**read_records(path), run: result}.items()))
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text("".join(json.dumps({"run": k, **v}) + "\n" for k, v in records.items()))
    partial.replace(path)
