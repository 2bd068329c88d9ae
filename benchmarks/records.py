"""Results as JSON Lines: one file an experiment, one line a run."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

RESULTS = Path(__file__).resolve().parent / "results"


def read_records(path: Path) -> dict[str, dict[str, Any]]:
    """Each run's result, by its name."""
    lines = path.read_text().splitlines() if path.exists() else []
    return {record.pop("run"): record for record in map(json.loads, lines)}


def add_record(path: Path, run: str, result: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        records = dict(sorted({**read_records(path), run: result}.items()))
        partial = path.with_suffix(".partial")
        partial.write_text("".join(json.dumps({"run": k, **v}) + "\n" for k, v in records.items()))
        partial.replace(path)


@contextlib.contextmanager
def claimed(path: Path, work: str) -> Iterator[bool]:
    """Whether this process is to do the work. The lock goes with it, however it ends."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path.with_suffix(f".{work.replace('/', '-')}.lock"), blocking=False)
    try:
        lock.acquire()
    except Timeout:
        yield False
        return
    try:
        yield True
    finally:
        lock.release()
