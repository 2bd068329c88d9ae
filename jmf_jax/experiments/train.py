"""A training run: make the task, train each filter, and fill the run's folder."""

import dataclasses
import functools
import hashlib
import sys
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jmf_jax.experiments import tasks
from jmf_jax.experiments.sources import Files, source_of
from jmf_jax.experiments.summary import summarise
from jmf_jax.experiments.tasks import GIVEN_TRUE_STATISTICS, Settings, Task, sample_sizes
from jmf_jax.io.checkpoints import FILTERS, load, outline, probe, save
from jmf_jax.io.runs import DATA_PATH, RunFolder
from jmf_jax.methods.method import Trained
from jmf_jax.methods.registry import AUTO, REGISTRY
from jmf_jax.methods.session import Session
from jmf_jax.model.trajectories import has_true_states


def train_run(folder: RunFolder, settings: Settings, files: Files, requested: list[str]) -> None:
    folder.check_free()
    particle = {"particle", "rb-particle", "all"} & set(requested)
    told = [name for name in GIVEN_TRUE_STATISTICS if particle or "particle" not in name]
    source = source_of(settings.system)
    references = told * source.simulated
    task = source.task(settings, files, references)
    names = _learned(requested or list(source.filters), task)
    assert task.train is not None
    if not (settings.system or settings.use_modes) and (
        task.train.modes is not None or task.train.labels
    ):
        print("The column mode is not trained on. To do so, add --use-modes.", file=sys.stderr)
    sessions = _sessions(settings, task, names, folder)
    for session in sessions.values():
        session.stored = folder.stored_configs()
    if AUTO in names:
        sessions = {
            **sessions,
            **{n: sessions.get(n, sessions[AUTO]) for n in sessions[AUTO].candidates()},
        }
        names = list(sessions)

    configs = {n: dataclasses.asdict(sessions[n].config(n)) for n in names if n != AUTO}
    description = {"filters": names, "references": references, "settings": settings._asdict()}
    reads_again = source.test_task and files.data
    extras = {"dt": task.dt, DATA_PATH: str(files.data.resolve()) if reads_again else None}
    folder.begin(
        {
            **description,
            "configs": configs,
            **extras,
            "data": _fingerprint(settings, task, folder.fingerprinted(*sessions[names[0]].given)),
        }
    )

    trained: dict[str, Trained] = {}
    for name in names:
        trained[name] = sessions[name].train(name)
        if folder.keeps(name):
            stored: Any = load(folder.path, task.model, name=name)
            trained[name] = trained[name]._replace(filter=stored)
        elif folder.writes:
            save(trained[name].filter, folder.path / FILTERS / name, overwrite=True)
    if folder.writes:
        if source.test_task is None:
            tasks.add_measurements(task, trained[names[0]].filter.start.mean)
            folder.keep_test_data(task.test)
        folder.note_choices({name: result.choices for name, result in trained.items()})
        summarise(folder.path, task, trained)


def _learned(requested: list[str], task: Task) -> list[str]:
    """The fitted IMM joins every run that it can, as the mark for the networks to beat."""
    assert task.train is not None
    if not (labelled := has_true_states(task.train)):
        print("No true states: training by the likelihood of the observations.", file=sys.stderr)
    able = [
        name
        for name, method in REGISTRY.items()
        if method.build and not method.why_unsuitable(task.model, labelled)
    ]
    if "all" in requested:
        requested = [AUTO] * (AUTO in requested) + (able or ["jmfnet"])
    names = [
        n for n in requested or ["jmfnet" if labelled else "neural-imm"] if n in (AUTO, *REGISTRY)
    ]
    return list(dict.fromkeys(names + ["fitted-imm"] * ("fitted-imm" in able)))


def _sessions(
    settings: Settings, task: Task, names: list[str], folder: RunFolder
) -> dict[str, Session]:
    """Methods share a session, unless the preset simulates more data for one of them."""

    @functools.cache
    def session(size: int | None) -> Session:
        own = task
        if task.train is not None and size not in (None, len(task.train)):
            own = tasks.simulated(
                settings._replace(sizes={"train_size": size, **settings.sizes}), [], training=True
            )
        assert own.train is not None
        tuning = settings.seed, settings.preset, settings.hyperparameters
        return Session(
            own.model,
            own.train,
            own.validation,
            *tuning,
            folder.writes,
            folder,
            use_modes=settings.use_modes,
        )

    length, sized = (
        task.test.observations.shape[1],
        source_of(settings.system).simulated and "train_size" not in settings.sizes,
    )
    return {
        n: session(
            sample_sizes(settings.preset, length, "jmfnet" if n == AUTO else n)[0]
            if sized
            else None
        )
        for n in names
    }


def _fingerprint(settings: Settings, task: Task, recordings: PyTree) -> str:
    """The settings decide a simulation. Anything read from files is hashed."""
    if source_of(settings.system).simulated:
        return ""
    arrays = list(map(np.asarray, jax.tree.leaves((*recordings, task.test))))
    if settings.system is None:  # Rounded, so that another machine's last digit is no change.
        values = probe(task.model)
        arrays += [np.arcsinh(values[key]).round(3) for key in "fh"]
    checksum = hashlib.sha256(str(outline(task.model)).encode())
    for array in arrays:
        checksum.update(array.tobytes())
    return checksum.hexdigest()
