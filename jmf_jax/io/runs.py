"""A run's folder: its settings, its filters, and the progress that `--resume` goes on from."""

import contextlib
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

import jax
import numpy as np

from jmf_jax._utils.errors import InputError
from jmf_jax.io.checkpoints.bundles import MANIFEST, read_bundle, write_bundle
from jmf_jax.io.checkpoints.saving import FILTERS, RUN_FILE
from jmf_jax.io.files import FORMAT_VERSION, Json, damaged, read_json, replacing, write_json
from jmf_jax.io.legacy.runs import as_fingerprinted, todays_description, todays_progress
from jmf_jax.io.overwriting import alone_in, files_of
from jmf_jax.learn.config import Preset
from jmf_jax.learn.sgd import Progress
from jmf_jax.learn.tunable import Trainable
from jmf_jax.model.trajectories import Trajectories

METRICS = "metrics.json"
TEST_DATA = "test.npz"
DATA_PATH = "traffic_data"  # The key in run.json of a data file that `evaluate` reads again.
_PROGRESS, _REPLACEMENT = "progress", ".replacement"
TRACKS_PLOT = "tracks.png"
_PLOTS = (TRACKS_PLOT, "estimates.png", "modes.png", "segments.png", "learning.png", "scores.png")
# In the order of removal: a run with no metrics is an unfinished one.
_OWN = (METRICS, FILTERS, _PROGRESS, TEST_DATA, *_PLOTS, RUN_FILE)
_KEYS = {"filters": list, "references": list, "settings": dict, "data": str}


class RunFolder:
    """With several hosts, all read the folder and only the first writes to it.

    `path` is where the run is written. One that replaces another is written inside that one's
    `home`, and takes its place only when it is whole.
    """

    def __init__(self, path: Path, resume: bool = False, overwrite: bool = False) -> None:
        self.path, self.home, self.resume, self.overwrite = path, path, resume, overwrite
        self.writes = jax.process_index() == 0

    def description(self) -> Json:
        if not (self.path / RUN_FILE).exists():
            raise InputError(f"{self.path} is not a run's folder: it has no {RUN_FILE}.")
        description = read_json(self.path / RUN_FILE)
        if not all(isinstance(description.get(key), kind) for key, kind in _KEYS.items()):
            raise damaged(self.path / RUN_FILE)
        return description

    def stored_configs(self) -> dict[str, Preset]:
        """The hyperparameters of each filter of a run to resume."""
        return self._resumed().get("configs", {})

    def stored_filters(self) -> list[str]:
        return self._resumed().get("filters", [])

    def has_finished(self, name: str) -> bool:
        return self.resume and (self.path / FILTERS / name / MANIFEST).exists()

    def fingerprinted(
        self, data: Trajectories, validation: Trajectories | None
    ) -> tuple[Trajectories, Trajectories | None]:
        """The recordings as this run's format hashes them."""
        return as_fingerprinted(self._resumed(), data, validation)

    def note_choices(self, choices: Json) -> None:
        write_json(self.path / RUN_FILE, {**self.description(), "choices": choices})

    def _resumed(self) -> Json:
        resumes = self.resume and (self.path / RUN_FILE).exists()
        return todays_description(self.description()) if resumes else {}

    @contextlib.contextmanager
    def claimed(self, inputs: Iterable[Path | str | None]) -> Iterator[None]:
        """Refuse, before any work is done, to replace what the user has not asked to."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Give --out a folder.")
        own = {(self.path / name).resolve() for name in _OWN}
        for file in (file.resolve() for given in inputs if given for file in files_of(given)):
            if own & {file, *file.parents}:
                raise InputError(
                    f"The run would replace {file}, which it reads. Choose another --out."
                )
        with alone_in(self.path) if self.writes else contextlib.nullcontext():
            self.check_free()
            staged = self.home / _REPLACEMENT
            if (self.overwrite and (self.home / RUN_FILE).exists()) or (
                self.resume and (staged / RUN_FILE).exists()
            ):
                self.path = staged
            try:
                yield
                if self.writes and self.path == staged:
                    self._replace_old_run()
            finally:
                if self.writes and not any(
                    (staged / n).exists() for n in (_PROGRESS, METRICS)
                ):  # Nothing to resume.
                    shutil.rmtree(staged, ignore_errors=True)

    def _replace_old_run(self) -> None:
        """By copying, so that `--resume` can do it again after a crash."""
        _remove(self.home / name for name in _OWN if name != RUN_FILE)
        for name in (name for name in _OWN[::-1] if (self.path / name).exists()):
            copy = shutil.copytree if (self.path / name).is_dir() else shutil.copy2
            copy(self.path / name, self.home / name)
        _remove([self.path / RUN_FILE, self.path])

    def check_free(self) -> None:
        is_run = (self.path / RUN_FILE).exists()
        present = [name for name in (*_OWN, MANIFEST) if (self.path / name).exists()]
        if not self.writes or not present or (is_run and (self.overwrite or self.resume)):
            return
        if present == [RUN_FILE] and self.description():  # One of ours that never got going.
            return
        if not is_run:
            raise InputError(
                f"{self.path} is not a run, but holds {present[0]}. Choose another --out."
            )
        if METRICS in present:
            raise InputError(
                f"{self.path} already holds a finished run. Pass another --out, or --overwrite."
            )
        raise InputError(f"{self.path} holds an unfinished run. Pass --resume or --overwrite.")

    def begin(self, description: Json) -> None:
        if self.resume and (self.path / RUN_FILE).exists():
            _check_same_run(self.path, self._resumed(), description)
        elif self.writes:
            _remove(self.path / name for name in _OWN)
            write_json(self.path / RUN_FILE, description)

    def keep_test_data(self, test: Trajectories) -> None:
        """So that `evaluate` works wherever the folder goes."""
        with replacing(self.path / TEST_DATA, "wb") as file:
            np.savez_compressed(
                file, **{k: v for k, v in vars(test).items() if v is not None and k != "labels"}
            )

    def load(self, name: str, fresh: Progress, filter: Trainable) -> Progress | None:
        folder = self.path / _PROGRESS / name
        if not self.resume or not (folder / MANIFEST).exists():
            return None
        content, arrays = read_bundle(folder)
        if (version := read_json(folder / MANIFEST)["format_version"]) < FORMAT_VERSION:
            try:
                saved = arrays, content["history"], version
                return todays_progress(self.description(), name, *saved, fresh, filter)
            except (KeyError, ValueError, IndexError) as error:
                raise damaged(folder) from error
        leaves, structure = jax.tree.flatten(fresh[:2])
        if [a.shape for a in arrays] != [leaf.shape for leaf in leaves]:
            raise damaged(folder)
        state, best = jax.tree.unflatten(structure, arrays)
        return Progress(state, best, content["history"])

    def save(self, name: str, progress: Progress) -> None:
        if self.writes:
            arrays = list(map(np.asarray, jax.tree.leaves(progress[:2])))
            write_bundle(self.path / _PROGRESS / name, {"history": progress.history}, arrays)


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)


def default_folder(name: str, reuse: bool) -> Path:
    """`runs/NAME`, then `runs/NAME-2` and so on: the first free one or, to `reuse`, the last."""
    last = candidate = Path("runs") / name
    number = 1
    while candidate.exists():
        number += 1
        last, candidate = candidate, Path("runs") / f"{name}-{number}"
    return last if reuse else candidate


def _check_same_run(path: Path, before: Json, now: Json) -> None:
    pairs, settings = {"filters": (before["filters"], now["filters"])}, before["settings"]
    pairs |= {key: (settings.get(key, False), value) for key, value in now["settings"].items()}
    for key, (old, new) in pairs.items():
        if old != new:
            raise InputError(
                f"Cannot resume {path}: it has {key} {old}, and this command has {new}. "
                "Repeat the first command, with --resume added."
            )
    if before["data"] != now["data"]:
        raise InputError(
            f"Cannot resume {path}: the data or the model have changed since it began."
        )
