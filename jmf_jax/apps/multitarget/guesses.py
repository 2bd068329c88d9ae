"""First guesses for a tracker of many targets, from unlabelled detections."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jmf_jax._utils.errors import InputError
from jmf_jax._utils.robust import positive
from jmf_jax.apps.multitarget.scans import Scans
from jmf_jax.filters.start import Start
from jmf_jax.learn.calibration.calibration import sample_of
from jmf_jax.learn.calibration.guesses import Guess, first_guess
from jmf_jax.learn.calibration.structure import find_structure
from jmf_jax.model.frames import BodyAxes
from jmf_jax.model.model import Model
from jmf_jax.model.trajectories import Trajectories

_MOST_SCANS = 400
_NEAREST_SHARE = 0.4  # Of the detections. The others may be clutter, and near nothing.


class SceneGuess(NamedTuple):
    """`noise` is as large as a target's move from one scan to the next, so it is an upper bound.

    For each sensor, `counts` is its mean number of detections, and `volumes` the space they fill.
    """

    noise: Guess
    start: Start
    axes: BodyAxes | None
    counts: Float[np.ndarray, "sensor"]
    volumes: Float[np.ndarray, "sensor"]


def first_scene_guess(model: Model, scans: Scans) -> SceneGuess:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        noise, start, probes = first_guess(model, sample_of(model, _nearest_pairs(scans)))
        structure, axes = find_structure(model, probes), None
        if (velocity := structure.velocity) is not None:
            slow = noise.q[velocity[0]] / 10
            axes = BodyAxes(
                np.asarray(slow), structure.state_vectors, structure.observed_vectors, velocity
            )
        own = [scans.real & (scans.sensor == n) for n in range(max(len(scans.sensors), 1))]
        # Uniform detections would fill a box of this size.
        sides = [12**0.5 * np.nanstd(scans.detections[chosen], axis=(0, 1)) for chosen in own]
    counts = np.array([max(scans.counts[chosen].sum(), 1) / max(chosen.sum(), 1) for chosen in own])
    volumes = np.where(np.isnan(sides), 1, np.maximum(sides, 10 * noise.r[None])).prod(1)
    return SceneGuess(noise, start, axes, counts, volumes)


def _nearest_pairs(scans: Scans) -> Trajectories:
    """Detections with their nearest in the sensor's next scan, as recordings of two rows."""
    scale = positive(np.nanstd(scans.detections, axis=(0, 1, 2)), 1.0)
    found = []
    places = np.argwhere(scans.real & (scans.counts > 0))
    for scene, scan in places[:: -(-len(places) // _MOST_SCANS)]:
        later = np.flatnonzero(
            (scans.real[scene] & (scans.sensor[scene] == scans.sensor[scene, scan]))[scan + 1 :]
        )
        if not len(later) or not scans.counts[scene, next := scan + 1 + later[0]]:
            continue
        a, b = (scans.detections[scene, n, : scans.counts[scene, n]] for n in (scan, next))
        distances = np.nansum(np.square((a[:, None] - b[None]) / scale), -1)
        us = None if scans.inputs is None else scans.inputs[scene, [scan, next]]
        found += [(d.min(), np.stack([y, b[d.argmin()]]), us) for y, d in zip(a, distances)]
    if not found:
        raise InputError(
            "No sensor has detections in two scans in a row, so there is nothing to learn from."
        )
    found.sort(key=lambda pair: pair[0])
    _, ys, inputs = zip(*found[: max(round(_NEAREST_SHARE * len(found)), 1)])
    return Trajectories(np.array(ys), inputs=None if scans.inputs is None else np.array(inputs))
