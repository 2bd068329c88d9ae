"""Stone Soup's JPDA with constant velocity, tuned on the training scenes as ours is."""

import datetime
import itertools

import numpy as np
import pandas as pd
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.dataassociator.probability import JPDAwithLBP
from stonesoup.deleter.time import UpdateTimeDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetMixtureTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater

import jmf_jax as jmf

Settings = dict[str, float]
# The factors that are tried on each setting in turn. `points` detections confirm a track, and it
# ends after `patience` seconds with none.
STEPS = {
    "q": (1 / 3, 3),
    "points": (2 / 3, 4 / 3),
    "patience": (2 / 3, 3 / 2),
    "speed": (2 / 3, 3 / 2),
    "noise": (3 / 2,),
}


def tracked(detections: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    scenes = detections.groupby("trajectory")
    rows = [(name, *row) for name, scene in scenes for row in scene_tracks(scene, settings)]
    return pd.DataFrame(rows, columns=["trajectory", "time", "target", "x", "y"])


def scene_tracks(scene: pd.DataFrame, settings: Settings) -> list[tuple[object, ...]]:
    sensor = LinearGaussian(4, (0, 2), settings["noise"] ** 2 * np.eye(2))
    motion = CombinedLinearGaussianTransitionModel([ConstantVelocity(settings["q"])] * 2)
    parts = KalmanPredictor(motion), KalmanUpdater(sensor)
    hypothesiser = PDAHypothesiser(
        *parts, settings["clutter"], settings["detection"], prob_gate=0.999
    )
    deleter = UpdateTimeDeleter(datetime.timedelta(seconds=settings["patience"]))
    initiator = MultiMeasurementInitiator(
        GaussianState(np.zeros(4), np.diag([0, settings["speed"] ** 2] * 2)),
        UpdateTimeDeleter(datetime.timedelta(seconds=settings["patience"] / 2)),
        GNNWith2DAssignment(DistanceHypothesiser(*parts, Mahalanobis(), missed_distance=3)),
        parts[1],
        sensor,
        round(settings["points"]),
    )
    tracker = MultiTargetMixtureTracker(
        initiator, deleter, None, JPDAwithLBP(hypothesiser), parts[1]
    )
    rows = []
    for time, scan in scene.groupby("time"):
        now = datetime.datetime(2020, 1, 1) + datetime.timedelta(seconds=float(time))
        found = {
            Detection(y, now, sensor) for y in scan[["meas_x", "meas_y"]].dropna().to_numpy(float)
        }
        tracks = tracker.update_tracker(now, found)[1]
        rows += [(time, track.id, *np.ravel(track.state_vector)[::2]) for track in tracks]
    return rows


def tuned(
    detections: pd.DataFrame, truth: pd.DataFrame, cutoff: float, first: Settings
) -> Settings:
    """By GOSPA, one setting at a time, until no step gains a percent."""

    def score(settings: Settings) -> float:
        return jmf.gospa(tracked(detections, settings), truth, cutoff)["gospa"]

    best, settings, failed = score(first), first, 0
    steps = [(name, factor) for name, factors in STEPS.items() for factor in factors]
    for name, factor in itertools.cycle(steps):
        tried = settings | {name: settings[name] * factor}
        if (found := score(tried)) < 0.99 * best:
            best, settings, failed = found, tried, 0
        elif (failed := failed + 1) == len(steps):
            break
    return settings
