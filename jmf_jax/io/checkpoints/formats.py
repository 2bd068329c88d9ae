"""The names under which classes and fields are stored. Code may be renamed; these may not.

A checkpoint can name only the classes listed here, so loading one runs no stored code.
"""

import dataclasses
from collections.abc import Mapping

from flax.core import FrozenDict
from jaxtyping import PyTree

from jmf_jax._utils.pytree import assemble
from jmf_jax._utils.stored import STORED_BY_APPLICATIONS
from jmf_jax.filters.classical import IMM, KalmanFilter, KnownMode
from jmf_jax.filters.ensemble import EnsembleFilter
from jmf_jax.filters.features import Context, Scales
from jmf_jax.filters.gains import DirectGain, FactoredGain
from jmf_jax.filters.gated_imm import GatedIMM, MaximumLikelihoodIMM
from jmf_jax.filters.jmfnet import Steady
from jmf_jax.filters.local_jmfnet import Fields, LocalJMFNet
from jmf_jax.filters.model_free import RecurrentFilter, Regression, TransformerFilter
from jmf_jax.filters.outliers import Gate
from jmf_jax.filters.paper_jmfnet import PaperJMFNet
from jmf_jax.filters.particle import ParticleFilter
from jmf_jax.filters.slow_errors import SlowErrors
from jmf_jax.filters.start import Start, TrainingSummary
from jmf_jax.io.legacy.migrations import migrated
from jmf_jax.io.legacy.motion import TabulatedMotion
from jmf_jax.io.legacy.paired_jmfnet import PairedJMFNet
from jmf_jax.io.legacy.tracked_jmfnet import TrackedJMFNet
from jmf_jax.io.legacy.weighted_gain import WeightedGain
from jmf_jax.learn.create import JMFNet, NeuralIMM
from jmf_jax.model.assumptions import Assumptions, LogisticSwitching
from jmf_jax.model.axes import Geometry
from jmf_jax.model.frames import BodyAxes
from jmf_jax.model.grid import Grid
from jmf_jax.model.kinematics import Drifting, Kinematic, Odometry
from jmf_jax.model.measurements import Sensor, Sensors
from jmf_jax.model.mode import Affine, Linear, Mode, Unchanged
from jmf_jax.model.model import Model
from jmf_jax.model.noise_models import AccuracyCalibration, BodyNoise, MapBias, StudentT
from jmf_jax.model.parameters import Named, Parameter
from jmf_jax.model.regression import Regressed
from jmf_jax.model.statistics import Statistics
from jmf_jax.systems.lorenz import LorenzStep, Spherical
from jmf_jax.systems.lorenz96 import EveryOther, Lorenz96Step
from jmf_jax.systems.pendulum import Swinging
from jmf_jax.systems.tracking import Accelerating
from jmf_jax.systems.traffic import FirstComponents
from jmf_jax.systems.transition import LearnedTransition

# Each stored class, what it is now, and its stored fields. A renamed field is stored=attribute.
_CLASSES: dict[str, tuple[type, str]] = {
    "Model": (
        Model,
        "modes states observations inputs dt parameters accuracy angles assumed bounds geometry "
        "grid",
    ),
    "Geometry": (Geometry, "axes heading"),
    "Usual": (TrainingSummary, "innovation change repeats rows centre reach"),
    "Mode": (Mode, "f h angles name"),
    "Statistics": (Statistics, "Q R transition initial tail accuracy drift body bias"),
    "Linear": (Linear, "A B"),
    "Affine": (Affine, "A B offset"),
    "Unchanged": (Unchanged, ""),
    "Assumptions": (Assumptions, "known shared"),
    "LogisticSwitching": (LogisticSwitching, "inputs"),
    "MaximumLikelihoodIMM": (
        MaximumLikelihoodIMM,
        "model statistics start gate log_inflation log_likelihood aic bic standard_errors",
    ),
    "Motion": (TabulatedMotion, "terms turn_rate dt"),
    "Parameter": (Parameter, "value spread bounds"),
    "Named": (Named, "name"),
    "Kinematic": (Kinematic, "moves accelerates turn_rate axes size dt"),
    "Odometry": (
        Odometry,
        "speed speed_scale heading heading_bias heading_lag yaw_rate yaw_rate_scale "
        "yaw_rate_bias position heading_state dt",
    ),
    "Drifting": (Drifting, "motion time_constants indices dt"),
    "Sensor": (Sensor, "at bias scale lag yaw height heading motion kind indices onboard"),
    "Sensors": (Sensors, "sensors"),
    "Tail": (StudentT, "dof separateness"),
    "Trust": (AccuracyCalibration, "usual exponent unreported"),
    "Accelerating": (Accelerating, "coefficients bias"),
    "Swinging": (Swinging, "damping drive"),
    "LorenzStep": (LorenzStep, "weights"),
    "Spherical": (Spherical, ""),
    "FirstComponents": (FirstComponents, "count states"),
    "LearnedTransition": (LearnedTransition, "params centre spread width"),
    "KalmanFilter": (KalmanFilter, "model statistics unscented"),
    "KnownMode": (KnownMode, "model statistics"),
    "IMM": (IMM, "model statistics unscented"),
    "ParticleFilter": (ParticleFilter, "model statistics particles seed"),
    "FittedIMM": (GatedIMM, "model statistics start gate log_inflation slow"),
    "SlowErrors": (SlowErrors, "deviation lasting"),
    "NeuralIMM": (
        NeuralIMM,
        "model statistics params scales start gate log_width=log_inflation sizes sees_current "
        "context",
    ),
    "LocalJMFNet": (
        LocalJMFNet,
        "model params fields switching log_inflation hidden_size mode_sizes",
    ),
    "Fields": (Fields, "centre spread unit R"),
    "EnsembleFilter": (EnsembleFilter, "model statistics members radius inflation seed"),
    "Regressed": (Regressed, "A B offset hidden"),
    "Lorenz96Step": (Lorenz96Step, "forcing"),
    "EveryOther": (EveryOther, ""),
    "Steady": (Steady, "factor coupling growth"),
    "MixingJMFNet": (
        JMFNet,
        "model statistics start gate log_inflation params scales context steady mode_sizes "
        "gain_sizes",
    ),
    "JMFNet": (
        PaperJMFNet,
        "model params gain scales start gate features mode_sizes gain_sizes trust=accuracy context",
    ),
    "PairedJMFNet": (
        PairedJMFNet,
        "model params gain scales start gate features mode_sizes gain_sizes accuracy context "
        "fitted",
    ),
    "TrackedJMFNet": (
        TrackedJMFNet,
        "model statistics start gate log_inflation params scales context mode_sizes gain_sizes",
    ),
    "RecurrentFilter": (RecurrentFilter, "model params regression scales start cell sizes"),
    "TransformerFilter": (
        TransformerFilter,
        "model params regression scales start width heads head_width context dropout",
    ),
    **STORED_BY_APPLICATIONS,
    "Start": (Start, "mean spread noise reveals=depends_on needed usual"),
    "Context": (Context, "axes states inputs mean spread shift_unit offsets_observations oldest"),
    "BodyAxes": (BodyAxes, "slow states observations velocity heading"),
    "BodyNoise": (BodyNoise, "axes Q R"),
    "MapBias": (MapBias, "offset slope centre reach fades"),
    "Gate": (Gate, "sigmas patience lost_sigmas usual"),
    "Scales": (
        Scales,
        "error innovation innovation_change observation_mean observation_spread observation_change",
    ),
    "DirectGain": (DirectGain, "steady"),
    "WeightedGain": (WeightedGain, "state_factor noise_factor jump_width=reacquisition_sd"),
    "FactoredGain": (FactoredGain, "steady rank"),
    "Regression": (Regression, "mean from_y from_x0 residual input_mean input_spread"),
}
STORED_NAMES = {cls: name for name, (cls, _) in _CLASSES.items()}


def stored_fields(instance: object) -> dict[str, object]:
    attributes = _attributes(STORED_NAMES[type(instance)])
    return {stored: getattr(instance, attribute) for stored, attribute in attributes.items()}


def restored(name: str, fields: Mapping[str, object]) -> PyTree:
    attributes, fields = _attributes(name), migrated(name, dict(fields))
    if fields.keys() != attributes.keys():
        raise ValueError(f"wrong fields for {name}")
    cls = _CLASSES[name][0]
    if cls is Model:  # A static field must be hashable.
        fields["bounds"] = FrozenDict(fields["bounds"])
        fields["grid"] = fields["grid"] and Grid._make(fields["grid"])
    defaults = {f.name: f.default for f in dataclasses.fields(cls)}  # For fields never stored.
    return assemble(cls, defaults | {attributes[key]: part for key, part in fields.items()})


def _attributes(name: str) -> dict[str, str]:
    return {field.split("=")[0]: field.split("=")[-1] for field in _CLASSES[name][1].split()}
