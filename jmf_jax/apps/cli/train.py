"""A training run: make the task, train each filter, and fill the run's folder."""

import dataclasses
import functools
import hashlib
import sys
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jmf_jax._utils.pytree import AnyArray
from jmf_jax.apps.cli import tasks
from jmf_jax.apps.cli.runtime import devices_text
from jmf_jax.apps.cli.sources import Files, source_of
from jmf_jax.apps.cli.summary import summarise
from jmf_jax.apps.cli.tasks import GIVEN_TRUE_STATISTICS, Settings, Task, sample_sizes
from jmf_jax.filters.capabilities import LearnedFilter, has_capability
from jmf_jax.io.checkpoints.fingerprints import outline, probe
from jmf_jax.io.checkpoints.saving import FILTERS, load, save
from jmf_jax.io.runs import DATA_PATH, RunFolder
from jmf_jax.learn.calibration.calibration import keeps_covariances
from jmf_jax.learn.methods import AUTO, METHODS, why_unsuitable
from jmf_jax.learn.recipe import train
from jmf_jax.learn.training import Trained, Training
from jmf_jax.model.model import is_switching_linear
from jmf_jax.model.trajectories import has_true_states


def train_run(folder: RunFolder, settings: Settings, files: Files, requested: list[str]) -> None:
    with folder.claimed([files.model, files.data, files.test, files.validation]):
        _train(folder, settings, files, requested)


def _train(folder: RunFolder, settings: Settings, files: Files, requested: list[str]) -> None:
    particle = {"particle", "rb-particle", "all"} & set(requested)
    told = [name for name in GIVEN_TRUE_STATISTICS if particle or "particle" not in name]
    source = source_of(settings.system)
    references = told if source.simulated else []
    task = source.task(settings, files, references)
    wanted = requested or folder.stored_filters() or list(source.filters)
    names = _learned(wanted, task, settings.hyperparameters.get("horizon", 0))
    assert task.train is not None
    if not (settings.system or settings.use_modes) and (
        task.train.modes is not None or task.train.labels
    ):
        print("The column mode is not trained on. To do so, add --use-modes.", file=sys.stderr)
    trainings = _trainings(settings, task, names, folder)
    if AUTO in names:  # Its candidates are saved too. A resumed run keeps those that it had.
        joining = [n for n in trainings[AUTO].candidates() if n not in (*names, "mle")]
        names = stored if set(stored := folder.stored_filters()) >= set(names) else names + joining
        trainings = {name: trainings.get(name, trainings[AUTO]) for name in names}
    for training in trainings.values():
        training.stored = folder.stored_configs()

    configs = {n: dataclasses.asdict(trainings[n].config(n)) for n in names if n != AUTO}
    description = {"filters": names, "references": references, "settings": settings._asdict()}
    reads_again = source.test_task and files.data
    extras = {"dt": task.dt, DATA_PATH: str(files.data.resolve()) if reads_again else None}
    folder.begin(
        {
            **description,
            "configs": configs,
            **extras,
            "data": _fingerprint(
                settings, task, folder.fingerprinted(*trainings[names[0]].setup.data.given)
            ),
        }
    )

    print(f"Training on {devices_text()}.", file=sys.stderr)
    trained: dict[str, Trained] = {}
    for name in names:
        trained[name] = train(name, trainings[name])
        if folder.has_finished(name):
            trained[name] = trained[name]._replace(filter=load(folder.path, task.model, name=name))
        elif folder.writes:
            save(trained[name].filter, folder.path / FILTERS / name, overwrite=True)
    if folder.writes:
        if source.test_task is None:
            tasks.add_measurements(task, _typical_state(trained[names[0]].filter))
            folder.keep_test_data(task.test)
        folder.note_choices({name: result.choices for name, result in trained.items()})
        summarise(folder, task, trained)


def _typical_state(filter: PyTree) -> AnyArray:
    if has_capability(filter, LearnedFilter):
        return filter.start.mean
    return np.repeat(filter.fields.centre, filter.model.grid.cells)


def _learned(requested: list[str], task: Task, horizon: Any) -> list[str]:
    """The fitted IMM joins every run that it can, as the mark for the networks to beat."""
    assert task.train is not None
    if not (labelled := has_true_states(task.train)) and not is_switching_linear(task.model):
        print("No true states: training on the observations alone.", file=sys.stderr)
    able = [
        name
        for name in METHODS
        if name != "mle" and not why_unsuitable(name, task.model, labelled, horizon=horizon)
    ]
    if "all" in requested:
        requested = ([AUTO] if AUTO in requested else []) + (able or ["jmfnet"])
    preferred = ["jmfnet", "neural-imm", "fitted-imm"] if labelled else ["neural-imm", "fitted-imm"]
    usual = [name for name in preferred if name in able][:1] or ["jmfnet"]
    if task.model.states and not (labelled or horizon or is_switching_linear(task.model)):
        usual = [AUTO]  # With nothing to check its states against, a network is often worse.
    names = [n for n in requested or usual if n in (AUTO, *METHODS)]
    if "fitted-imm" in able and keeps_covariances(task.model):
        names.append("fitted-imm")
    return list(dict.fromkeys(names))


def _trainings(
    settings: Settings, task: Task, names: list[str], folder: RunFolder
) -> dict[str, Training]:
    """Methods share a training, unless the preset simulates more data for one of them."""

    @functools.cache
    def training(size: int | None) -> Training:
        own = task
        if task.train is not None and size not in (None, len(task.train)):
            own = tasks.simulated(
                settings._replace(sizes={"train_size": size, **settings.sizes}), [], training=True
            )
        assert own.train is not None
        tuning = settings.seed, settings.preset, settings.hyperparameters
        return Training(
            own.model,
            own.train,
            own.validation,
            *tuning,
            folder.writes,
            folder,
            use_modes=settings.use_modes,
        )

    length = task.test.observations.shape[1]
    sized = (
        source_of(settings.system).simulated
        and "train_size" not in settings.sizes
        and not task.model.grid
    )
    return {
        n: training(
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
