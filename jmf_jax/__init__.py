"""Learned and classical filters for systems that jump between modes."""

import importlib
from typing import TYPE_CHECKING

from jmf_jax import motion, sensors, systems
from jmf_jax._utils.errors import DivergenceError, InputError
from jmf_jax.apps.multitarget.jpda import JPDA
from jmf_jax.filters.classical import IMM, KalmanFilter, KnownMode
from jmf_jax.filters.ensemble import EnsembleFilter
from jmf_jax.filters.particle import ParticleFilter
from jmf_jax.filters.protocol import Estimate, Filter
from jmf_jax.frames import check, forecast, run, segments, smooth
from jmf_jax.inference.scores import score
from jmf_jax.model.mode import Mode
from jmf_jax.model.model import Model
from jmf_jax.model.parameters import Parameter
from jmf_jax.model.statistics import Statistics
from jmf_jax.model.trajectories import Trajectories

if TYPE_CHECKING:
    from jmf_jax.apps.deploy.export import export
    from jmf_jax.apps.deploy.stream import Stream
    from jmf_jax.apps.gps.stops import stops
    from jmf_jax.apps.gps.track import track
    from jmf_jax.apps.multitarget.detections import read_detections
    from jmf_jax.apps.multitarget.fit import fit
    from jmf_jax.apps.multitarget.gospa import gospa
    from jmf_jax.apps.multitarget.targets import targets
    from jmf_jax.io.checkpoints.saving import load, save
    from jmf_jax.io.model_files.read import read_model
    from jmf_jax.io.plot import plot
    from jmf_jax.io.tables.read import read_trajectories
    from jmf_jax.learn.als import als
    from jmf_jax.learn.create import FittedIMM, JMFNet, NeuralIMM
    from jmf_jax.learn.em import em
    from jmf_jax.learn.sgd import fit_sgd

__version__ = "0.5.0"

# These are imported on first use, so that a program which only filters loads no optax or pandas.
_LATE = {
    "FittedIMM": "learn.create",
    "JMFNet": "learn.create",
    "NeuralIMM": "learn.create",
    "Stream": "apps.deploy.stream",
    "als": "learn.als",
    "em": "learn.em",
    "export": "apps.deploy.export",
    "fit": "apps.multitarget.fit",
    "fit_sgd": "learn.sgd",
    "gospa": "apps.multitarget.gospa",
    "load": "io.checkpoints.saving",
    "plot": "io.plot",
    "read_detections": "apps.multitarget.detections",
    "read_model": "io.model_files.read",
    "read_trajectories": "io.tables.read",
    "save": "io.checkpoints.saving",
    "stops": "apps.gps.stops",
    "targets": "apps.multitarget.targets",
    "track": "apps.gps.track",
}

__all__ = [
    "IMM",
    "JPDA",
    "DivergenceError",
    "EnsembleFilter",
    "Estimate",
    "Filter",
    "FittedIMM",
    "InputError",
    "JMFNet",
    "KalmanFilter",
    "KnownMode",
    "Mode",
    "Model",
    "NeuralIMM",
    "Parameter",
    "ParticleFilter",
    "Statistics",
    "Stream",
    "Trajectories",
    "als",
    "check",
    "em",
    "export",
    "fit",
    "fit_sgd",
    "forecast",
    "gospa",
    "load",
    "motion",
    "plot",
    "read_detections",
    "read_model",
    "read_trajectories",
    "run",
    "save",
    "score",
    "segments",
    "sensors",
    "smooth",
    "stops",
    "systems",
    "targets",
    "track",
]


if not TYPE_CHECKING:  # A type checker would otherwise accept any name.

    def __getattr__(name: str) -> object:
        if name not in _LATE:
            raise AttributeError(f"module 'jmf_jax' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"jmf_jax.{_LATE[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *_LATE})
