"""A training run: make the task, train each filter, and fill the run's folder."""

import dataclasses
import functools
import hashlib
import sys

import jax
import numpy as np
from jaxtyping import PyTree

from jmf_jax.experiments import tasks
from jmf_jax.experiments.runtime import devices_text
from jmf_jax.experiments.sources import Files, source_of
from jmf_jax.experiments.summary import summarise
from jmf_jax.experiments.tasks import GIVEN_TRUE_STATISTICS, Settings, Task, sample_sizes
from jmf_jax.io.checkpoints import FILTERS, load, save
from jmf_jax.io.fingerprints import outline, probe
from jmf_jax.io.runs import DATA_PATH, RunFolder
from jmf_jax.methods.jmfnet import plain_gain
from jmf_jax.methods.method import Trained
from jmf_jax.methods.registry import AUTO, REGISTRY, method_named
from jmf_jax.methods.session import Session
from jmf_jax.model.trajectories import has_true_states


def train_run(folder: RunFolder, settings: Settings, files: Files, requested: list[str]) -> None:
    with folder.claimed([files.model, files.data, files.test, files.validation]):
        _train(folder, settings, files, requested)


def _train(folder: RunFolder, settings: Settings, files: Files, requested: list[str]) -> None:
    particle = {"particle", "rb-particle", "all"} & set(requested)
    told = [name for name in GIVEN_TRUE_STATISTICS if particle or "particle" not in name]
    source = source_of(settings.system)
    references = told * source.simulated
    task = source.task(settings, files, references)
    names = _learned(
        requested or list(source.filters), task, settings.hyperparameters.get("horizon", 0)
    )
    assert task.train is not None
    if not (settings.system or settings.use_modes) and (
        task.train.modes is not None or task.train.labels
    ):
        print("The column mode is not trained on. To do so, add --use-modes.", file=sys.stderr)
    sessions = _sessions(settings, task, names, folder)
    # What each saved filter is. A candidate of `auto` is saved under its method's name.
    keys = {name: name for name in names}
    for key in sessions[AUTO].candidates() if AUTO in names else ():
        if method_named(name := key.partition("/")[0]).build:
            keys, sessions = {**keys, name: keys.get(name, key)}, {name: sessions[AUTO], **sessions}
    if AUTO in names and (
        older := folder.filters_of_older_run()
    ):  # Its `auto` had other candidates.
        keys, sessions = {name: name for name in older}, dict.fromkeys(older, sessions[AUTO])
    names = list(keys)
    for session in sessions.values():
        session.stored = folder.stored_configs(task.model)

    configs = {
        each: dataclasses.asdict(sessions[name].config(each))
        for name, key in keys.items()
        if name != AUTO
        for each in sessions[name].variants(key) or [key]
    }
    description = {"filters": names, "references": references, "settings": settings._asdict()}
    reads_again = source.test_task and files.data
    extras = {"dt": task.dt, DATA_PATH: str(files.data.resolve()) if reads_again else None}
    folder.begin(
        {
            **description,
            "configs": configs,
            **extras,
            "data": _fingerprint(
                settings, task, folder.fingerprinted(*sessions[names[0]].data.given)
            ),
        }
    )

    print(f"Training on {devices_text()}.", file=sys.stderr)
    trained: dict[str, Trained] = {}
    for name in names:
        trained[name] = sessions[name].train(keys[name])
        if folder.keeps(name):
            stored: PyTree = load(folder.path, task.model, name=name)
            trained[name] = trained[name]._replace(filter=stored)
        elif folder.writes:
            save(trained[name].filter, folder.path / FILTERS / name, overwrite=True)
    if folder.writes:
        if source.test_task is None:
            tasks.add_measurements(task, trained[names[0]].filter.start.mean)
            folder.keep_test_data(task.test)
        folder.note_choices({name: result.choices for name, result in trained.items()})
        summarise(folder, task, trained)


def _learned(requested: list[str], task: Task, horizon: PyTree) -> list[str]:
    """The fitted IMM joins every run that it can, as the mark for the networks to beat."""
    assert task.train is not None
    if not (labelled := has_true_states(task.train)):
        print("No true states: training on the observations alone.", file=sys.stderr)
    able = [
        name
        for name, method in REGISTRY.items()
        if method.build and not method.why_unsuitable(task.model, labelled, horizon=horizon)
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
        given = settings.hyperparameters
        if settings.system and settings.preset == "quick":  # The paper's JMFNet has no covariance.
            given = {"gain": plain_gain(own.model), **given}
        tuning = settings.seed, settings.preset, given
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
