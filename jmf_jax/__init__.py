"""Learned and classical filters for systems that jump between modes."""

from jmf_jax import motion, systems
from jmf_jax.errors import DivergenceError, InputError
from jmf_jax.filters.forecast import forecast
from jmf_jax.filters.imm import IMM
from jmf_jax.filters.kalman import KalmanFilter, KnownMode
from jmf_jax.filters.particle import ParticleFilter
from jmf_jax.filters.protocol import Estimate, Filter
from jmf_jax.filters.run import run
from jmf_jax.filters.smooth import smooth
from jmf_jax.io.checkpoints import load, save
from jmf_jax.io.model_file import read_model
from jmf_jax.io.tables import read_trajectories
from jmf_jax.mode import Mode
from jmf_jax.model import Model
from jmf_jax.statistics import Statistics
from jmf_jax.training.fit import fit
from jmf_jax.trajectories import Trajectories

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
    "ParticleFilter",
    "Statistics",
    "Trajectories",
    "fit",
    "forecast",
    "load",
    "motion",
    "read_model",
    "read_trajectories",
    "run",
    "save",
    "smooth",
    "systems",
]
