"""Time whole `train` commands beside those of an earlier commit, with no compilation cache.

    python benchmarks/waiting.py DATA COMMIT

DATA holds flights/. Run it in a clone, on an idle machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(ROOT := Path(__file__).resolve().parents[1]))

from benchmarks.records import RESULTS, add_record


def commands(data: Path) -> dict[str, list[object]]:
    def auto(folder: Path, model: Path) -> list[object]:
        tables = ["--data", folder / "train.csv", "--test", folder / "test.csv"]
        return ["--filter", "auto", "--model", model, *tables]

    return {
        "flights": auto(data / "flights", data / "flights/aircraft.toml"),
        "lorenz": ["--system", "lorenz"],
    }


def timed(code: Path, flags: list[object]) -> dict[str, object]:
    """The seconds that the package in `code` takes, and each filter's test MSE."""
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "0", "PYTHONPATH": str(code)}
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "jmf_jax.train", *map(str, flags), "--out", out]
        start = time.perf_counter()
        subprocess.run(command, env=environment, cwd=code, stdout=subprocess.DEVNULL, check=True)
        seconds = time.perf_counter() - start
        test = json.loads(Path(out, "metrics.json").read_text())["test"]
    return {"seconds": seconds, "mse": {name: row.get("mse") for name, row in test.items()}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("commit")
    parser.add_argument("--out", type=Path, default=RESULTS / "waiting.jsonl")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", args.commit, "jmf_jax"], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", earlier], input=archive, check=True)
        for name, flags in commands(args.data.resolve()).items():
            found = {"today": timed(ROOT, flags), "earlier": timed(Path(earlier), flags)}
            add_record(args.out, name, {**found, "commit": args.commit})
            print(name, found, flush=True)


if __name__ == "__main__":
    main()
