"""Many targets in clutter: our JPDA, the same with one mode, and Stone Soup's.

    python benchmarks/targets.py DATA [easy hard formation boats speed growth] [--trackers truth]

DATA holds radar/. Finished runs are kept. Run `speed` and `growth` on an idle machine.
"""

import argparse
import itertools
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import jmf_jax as jmf
from benchmarks.records import RESULTS, add_record, read_records
from benchmarks.timing import race
from jmf_jax._utils.pytree import replace
from jmf_jax.model.model import first_mode_only

CUTOFFS = {"easy": 500, "hard": 500, "formation": 500, "boats": 20}
TRACKERS = ("truth", "alone", "one mode", "stone soup")
# Stone Soup starts from the true rates where they are known.
AIRCRAFT = {"q": 45, "noise": 50, "speed": 100, "points": 4, "patience": 11}
FIRST_SETTINGS = {
    "easy": AIRCRAFT | {"detection": 0.9, "clutter": 20 / 20e3**2},
    "hard": AIRCRAFT | {"detection": 0.7, "clutter": 50 / 20e3**2, "points": 5, "patience": 21},
    "formation": AIRCRAFT | {"detection": 0.9, "clutter": 5 / 20e3**2},
    "boats": {
        "q": 0.3,
        "noise": 3,
        "speed": 4,
        "points": 6,
        "patience": 3,
        "detection": 0.6,
        "clutter": 1e-5,
    },
}
TEST_BOATS = (4, 13)
TUNING_SECONDS = 400  # Of each training scene, for Stone Soup, whose every try takes long.


def formations(detections: pd.DataFrame, flights: pd.DataFrame) -> list[pd.DataFrame]:
    """Each scene's two longest flights become fours, in a square with sides of two deviations."""
    rng, keys, noise = np.random.default_rng(0), ["trajectory", "time"], AIRCRAFT["noise"]
    lengths = flights.groupby(["trajectory", "target"]).size()
    longest = lengths.groupby("trajectory", group_keys=False).nlargest(2).index
    leaders = flights[flights.set_index(["trajectory", "target"]).index.isin(longest)]
    truth = pd.concat(
        leaders.assign(
            target=leaders["target"].astype(str) + f"-{x}{y}",
            x=leaders["x"] + 2 * noise * x,
            y=leaders["y"] + 2 * noise * y,
        )
        for x, y in itertools.product((0, 1), repeat=2)
    )
    seen, scans = truth[rng.random(len(truth)) < 0.9], detections[keys].drop_duplicates()
    alarms, names = scans.loc[scans.index.repeat(rng.poisson(5, len(scans)))], ["meas_x", "meas_y"]
    points = np.vstack(
        [
            seen[["x", "y"]] + rng.normal(0, noise, (len(seen), 2)),
            rng.uniform(detections[names].min(), detections[names].max(), (len(alarms), 2)),
        ]
    )
    return [pd.concat([seen[keys], alarms]).assign(**dict(zip(names, points.T))), truth]


def tables(folder: Path, name: str, part: str) -> list[pd.DataFrame]:
    """The detections and the truth."""
    if name == "formation":
        return formations(*tables(folder, "easy", part))
    stem = name if name == "boats" else f"{name}_{part}"
    both = [pd.read_csv(folder / f"{stem}{suffix}.csv") for suffix in ("", "_truth")]
    return [
        t[t["trajectory"].isin(TEST_BOATS) == (part == "test")] if name == "boats" else t
        for t in both
    ]


def scores(
    folder: Path, name: str, kind: str, saved: Path, settings: dict[str, float] | None
) -> dict[str, object]:
    (train, labels), (test, truth) = (tables(folder, name, part) for part in ("train", "test"))
    model = jmf.read_model(folder / ("boat.toml" if name == "boats" else "aircraft.toml"))
    scans = jmf.read_detections(test, model)
    if kind == "stone soup":
        from benchmarks import stone_soup

        early = (table[table["time"] < TUNING_SECONDS] for table in (train, labels))
        settings = settings or stone_soup.tuned(*early, CUTOFFS[name], FIRST_SETTINGS[name])
        found = stone_soup.tracked(test, settings)
        return jmf.gospa(found, truth, CUTOFFS[name], scans=scans) | {"settings": settings}
    model = first_mode_only(model) if kind == "one mode" else model
    tracker = jmf.fit(
        "jpda", model, jmf.read_detections(train, model), truth=None if kind == "alone" else labels
    )
    jmf.save(tracker, saved / f"{name}-{kind}", overwrite=True)
    return jmf.gospa(jmf.targets(tracker, scans), truth, CUTOFFS[name], scans=scans)


def ms_a_scan(tracker: jmf.JPDA, table: pd.DataFrame) -> float:
    scans = jmf.read_detections(table, tracker.model)
    jmf.targets(tracker, scans[0])
    began = time.perf_counter()
    jmf.targets(tracker, scans)
    return 1e3 * (time.perf_counter() - began) / scans.lengths.sum()


def speed(folder: Path, tracker: jmf.JPDA, settings: dict[str, float]) -> dict[str, float]:
    from benchmarks import stone_soup

    table = tables(folder, "easy", "test")[0].query("trajectory == trajectory.min()")
    scans = jmf.read_detections(table, tracker.model)
    works = {
        "ours": lambda: len(jmf.targets(tracker, scans)),
        "stone soup": lambda: len(stone_soup.tracked(table, settings)),
    }
    times = race(*works.values(), rounds=3, least=1.0)
    return {name: 1e3 * seconds / scans.lengths.sum() for name, (seconds, _) in zip(works, times)}


def growth(folder: Path, tracker: jmf.JPDA) -> dict[str, dict[str, float]]:
    """Scenes laid side by side: more targets and clutter, at the same density."""
    scenes = [rows for _, rows in tables(folder, "easy", "test")[0].groupby("trajectory")]
    found = {}
    for count in (1, 10):
        tiles = zip(range(count), itertools.cycle(scenes))
        table = pd.concat(t.assign(trajectory=0, meas_x=t["meas_x"] + 2e4 * n) for n, t in tiles)
        wider = replace(tracker, slots=count * tracker.slots)
        scans = jmf.read_detections(table, tracker.model)
        with jax.enable_x64(True):  # The wide scene needs it, so both get it.
            step = jax.jit(jmf.JPDA.step).lower(
                wider, wider.init(), scans.detections[0, 0], np.ones(1)
            )
            megabytes = step.compile().memory_analysis().temp_size_in_bytes / 2**20
            found[str(count)] = {"ms": ms_a_scan(wider, table), "MB": megabytes}
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("tasks", nargs="*", default=list(CUTOFFS))
    parser.add_argument("--trackers", nargs="+", choices=TRACKERS, default=TRACKERS)
    parser.add_argument("--out", type=Path, default=RESULTS / "targets.jsonl")
    parser.add_argument("--saved", type=Path, default=Path("runs/targets"), help="for the trackers")
    parser.add_argument("--again", action="store_true", help="keep only Stone Soup's tuning")
    args = parser.parse_args()
    folder = args.data / "radar"
    for name, kind in itertools.product([t for t in args.tasks if t in CUTOFFS], args.trackers):
        before = read_records(args.out).get(key := f"{name}/{kind}", {})
        if args.again or not before:
            add_record(
                args.out,
                key,
                result := scores(folder, name, kind, args.saved, before.get("settings")),
            )
            print(key, result, flush=True)
    if "speed" in args.tasks:
        settings = read_records(args.out)["easy/stone soup"]["settings"]
        add_record(args.out, "speed", speed(folder, jmf.load(args.saved / "easy-truth"), settings))
    if "growth" in args.tasks:
        add_record(args.out, "growth", growth(folder, jmf.load(args.saved / "easy-truth")))


if __name__ == "__main__":
    main()
