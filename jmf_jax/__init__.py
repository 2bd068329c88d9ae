"""Learned and classical filters for systems that jump between modes."""

from jmf_jax import motion, sensors, systems
from jmf_jax.core.errors import DivergenceError, InputError
from jmf_jax.deploy.export import export
from jmf_jax.deploy.stream import Stream
from jmf_jax.estimation.forecast import forecast
from jmf_jax.estimation.run import run
from jmf_jax.estimation.segments import segments
from jmf_jax.estimation.smooth import smooth
from jmf_jax.filters.classical import IMM, KalmanFilter, KnownMode
from jmf_jax.filters.particle import ParticleFilter
from jmf_jax.filters.protocol import Estimate, Filter
from jmf_jax.io.checkpoints import load, save
from jmf_jax.io.model_file import read_model
from jmf_jax.io.tables import read_trajectories
from jmf_jax.methods.fit import fit
from jmf_jax.model.mode import Mode
from jmf_jax.model.model import Model
from jmf_jax.model.parameters import Parameter
from jmf_jax.model.statistics import Statistics
from jmf_jax.model.trajectories import Trajectories
from jmf_jax.report.estimates import plot, score
from jmf_jax.tracking.stops import stops
from jmf_jax.tracking.track import track

__version__ = "0.3.0"

__all__ = [
    "IMM",
    "DivergenceError",
    "Estimate",
    "Filter",
    "InputError",
    "KalmanFilter",
    "KnownMode",
    "Mode",
    "Model",
    "Parameter",
    "ParticleFilter",
    "Statistics",
    "Stream",
    "Trajectories",
    "export",
    "fit",
    "forecast",
    "load",
    "motion",
    "plot",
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
    "track",
]
