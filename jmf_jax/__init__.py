"""Learned and classical filters for systems that jump between modes."""

import importlib
from typing import TYPE_CHECKING

from jmf_jax import motion, sensors, systems
from jmf_jax.core.errors import DivergenceError, InputError
from jmf_jax.estimation.forecast import forecast
from jmf_jax.estimation.gospa import gospa
from jmf_jax.estimation.run import run
from jmf_jax.estimation.segments import segments
from jmf_jax.estimation.smooth import smooth
from jmf_jax.estimation.targets import targets
from jmf_jax.filters.classical import IMM, KalmanFilter, KnownMode
from jmf_jax.filters.fitted_imm import FittedIMM
from jmf_jax.filters.jmfnet import JMFNet
from jmf_jax.filters.jpda import JPDA
from jmf_jax.filters.neural_imm import NeuralIMM
from jmf_jax.filters.particle import ParticleFilter
from jmf_jax.filters.protocol import Estimate, Filter
from jmf_jax.model.mode import Mode
from jmf_jax.model.model import Model
from jmf_jax.model.parameters import Parameter
from jmf_jax.model.statistics import Statistics
from jmf_jax.model.trajectories import Trajectories

if TYPE_CHECKING:
    from jmf_jax.deploy.export import export
    from jmf_jax.deploy.stream import Stream
    from jmf_jax.io.checkpoints import load, save
    from jmf_jax.io.detections import read_detections
    from jmf_jax.io.model_file import read_model
    from jmf_jax.io.tables import read_trajectories
    from jmf_jax.learn.als import als
    from jmf_jax.learn.em import em
    from jmf_jax.learn.fit import fit
    from jmf_jax.learn.sgd import fit_sgd
    from jmf_jax.report.estimates import plot, score
    from jmf_jax.report.mismatch import check
    from jmf_jax.tracking.stops import stops
    from jmf_jax.tracking.track import track

__version__ = "0.5.0"

# These are imported on first use, so that a program which only filters loads no optax or pandas.
_LATE = {
    "Stream": "deploy.stream",
    "als": "learn.als",
    "check": "report.mismatch",
    "em": "learn.em",
    "export": "deploy.export",
    "fit": "learn.fit",
    "fit_sgd": "learn.sgd",
    "load": "io.checkpoints",
    "plot": "report.estimates",
    "read_detections": "io.detections",
    "read_model": "io.model_file",
    "read_trajectories": "io.tables",
    "save": "io.checkpoints",
    "score": "report.estimates",
    "stops": "tracking.stops",
    "track": "tracking.track",
}

__all__ = [
    "IMM",
    "JPDA",
    "DivergenceError",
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
