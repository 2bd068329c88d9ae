"""`train`, `estimate` and `evaluate` for a tracker of many targets."""

import hashlib
import sys
from pathlib import Path
from typing import NamedTuple, cast

import pandas as pd

from jmf_jax._utils import limits
from jmf_jax._utils.errors import InputError
from jmf_jax._utils.pytree import replace
from jmf_jax.apps.cli.runtime import devices_text
from jmf_jax.apps.cli.text import gospa_text, statistics_text, tracker_text
from jmf_jax.apps.gps.logs.output import plain_column
from jmf_jax.apps.multitarget.detections import read_detections, read_truth
from jmf_jax.apps.multitarget.gospa import gospa
from jmf_jax.apps.multitarget.jpda import JPDA
from jmf_jax.apps.multitarget.learning import learn_tracker
from jmf_jax.apps.multitarget.scans import Scans
from jmf_jax.apps.multitarget.targets import targets
from jmf_jax.apps.multitarget.truth import at_scans
from jmf_jax.filters.protocol import Filter
from jmf_jax.io.checkpoints.saving import FILTERS, save
from jmf_jax.io.files import Json, write_json
from jmf_jax.io.model_files.read import read_model
from jmf_jax.io.runs import METRICS, TRACKS_PLOT, RunFolder
from jmf_jax.io.tables.times import Layout
from jmf_jax.io.tables.writing import write_table
from jmf_jax.model.model import Model

_NAME = "jpda"


class SceneFiles(NamedTuple):
    data: Path
    truth: Path | None
    layout: Layout
    sweep: float | None

    def read(self, model: Model) -> tuple[Scans, pd.DataFrame | None]:
        columns, unit, order, _ = self.layout
        scans = read_detections(
            self.data, model, columns=columns, time_unit=unit, date_order=order, sweep=self.sweep
        )
        return scans, None if self.truth is None else read_truth(
            self.truth, model, self.layout, scans
        )


def train_tracker(
    folder: RunFolder, model_file: str, files: SceneFiles, seed: int, options: Json
) -> None:
    with folder.claimed([model_file, files.data, files.truth]):
        scans, truth = files.read(model := read_model(model_file))
        description = {
            "filters": [_NAME],
            "references": [],
            "settings": {"seed": seed, "hyperparameters": options},
        }
        folder.begin(description | {"data": hashlib.sha256(scans.detections.tobytes()).hexdigest()})
        print(f"Training on {devices_text()}.", file=sys.stderr)
        tracker, choices = learn_tracker(model, scans, seed, None, True, options | {"truth": truth})
        save(cast(Filter, tracker), folder.path / FILTERS / _NAME, overwrite=True)
        folder.note_choices({_NAME: choices})
        found, metrics = targets(tracker, scans), {"choices": {_NAME: choices}}
        _plot(folder.path / TRACKS_PLOT, model, scans, found, truth)
        print(f"\n{statistics_text(model, tracker.filter.statistics)}\n\n{tracker_text(tracker)}")
        if truth is not None:
            kept = "kept" if choices["tuned_to_truth"] < choices["by_likelihood"] else "not kept"
            print(
                f"\nTuning to the truth took GOSPA on held-out scans from "
                f"{choices['by_likelihood']:.4g} to {choices['tuned_to_truth']:.4g}, "
                f"and was {kept}."
            )
            scores = gospa(found, truth, choices["cutoff"], scans=scans)
            print(f"On the training scenes: {gospa_text(scores, choices['cutoff'])}")
            metrics["train"] = {_NAME: scores}
        write_json(folder.path / METRICS, metrics)
        print(f"\nSaved in {folder.home}.")


def estimate_targets(
    tracker: JPDA, files: SceneFiles, out: Path | None, plot: Path | None, slots: int | None
) -> None:
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot must end in .png, .svg or .pdf, not {plot.name!r}.")
    scans = files.read(tracker.model)[0]
    found = targets(_sized(tracker, slots), scans, progress=sys.stderr.isatty() or out is not None)
    write_table(out, [(str(name), plain_column(column)) for name, column in found.items()])
    if plot:
        _plot(plot, tracker.model, scans, found, None)


def evaluate_targets(
    name: str,
    tracker: JPDA,
    files: SceneFiles,
    cutoff: float | None,
    slots: int | None,
    out: Path | None,
) -> None:
    if files.data is None or files.truth is None or cutoff is None:
        raise InputError(
            "To score a tracker of many targets, give --data DETECTIONS, --truth TARGETS and "
            "--cutoff, the distance from which a target counts as missed."
        )
    scans, truth = files.read(tracker.model)
    scores = gospa(
        targets(_sized(tracker, slots), scans, progress=True), truth, cutoff, scans=scans
    )
    print(gospa_text(scores, cutoff))
    if out:
        write_json(out, {"test": {name: scores}, "cutoff": cutoff})


def _sized(tracker: JPDA, slots: int | None) -> JPDA:
    limits.check("--slots", slots or 0, limits.SLOTS, "Split the area into parts.")
    return replace(tracker, slots=slots or tracker.slots, grows=not slots)


def _plot(
    path: Path, model: Model, scans: Scans, found: pd.DataFrame, truth: pd.DataFrame | None
) -> None:
    from jmf_jax.apps.multitarget.plot import plot_scene

    plot_scene(path, model, scans, found, None if truth is None else at_scans(model, scans, truth))
