"""Unroll tracks on the ellipsoid into a plane, and roll the estimates back.

Each step keeps its true length, and each turn its angle. No projection is involved, so poles, the
180th meridian and great distances need no care.
"""

import functools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

Points = Float[np.ndarray, "fix 2"]  # Longitude and latitude in degrees, or x and y.


@functools.cache
def wgs84() -> Any:
    from pyproj import Geod

    return Geod(ellps="WGS84")


def vectors_at(azimuth: np.ndarray, size: np.ndarray) -> Points:
    return size[:, None] * np.stack([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))], 1)


def azimuths(vectors: Points) -> Float[np.ndarray, "fix"]:
    """In degrees, clockwise from the second axis."""
    # The remainder of a tiny negative angle rounds to 360, so it is taken twice.
    return np.degrees(np.arctan2(*vectors.astype(float).T)) % 360 % 360


def geodesics(points: Points, others: Points) -> tuple[np.ndarray, ...]:
    """The azimuths at the start and, looking back, at the end, and the lengths."""
    if len(points) == 1:  # pyproj would take it for a scalar.
        return tuple(np.array([value]) for value in wgs84().inv(*points[0], *others[0]))
    return wgs84().inv(*points.T, *others.T)


def unrolled(
    points: Points, first: Bool[np.ndarray, "fix"], geographic: bool
) -> tuple[Points, Float[np.ndarray, "fix"]]:
    """The step to each fix, and the plane's azimuth of north there."""
    before = np.where(first[:, None], points, np.roll(points, 1, axis=0))
    if not geographic:
        return points - before, np.zeros(len(points))
    leaving, back, distance = geodesics(before, points)
    turn = np.where(distance > 0, (leaving - back) % 360 - 180, 0)
    north = np.cumsum(turn)
    north -= north[first][np.cumsum(first) - 1]
    return vectors_at(leaving + north - turn, distance), north


def rolled_back(
    points: Points, north: np.ndarray, offset: Points, velocity: Points
) -> tuple[Points, Points]:
    """The points moved by their offsets, and the velocities there as east and north."""
    leaving, distance = azimuths(offset) - north, np.hypot(*offset.astype(float).T)
    *moved, back = wgs84().fwd(
        *(np.resize(a, len(points) + 1) for a in (*points.T, leaving, distance))
    )
    turn = np.where(distance > 0, back[:-1] + 180 - leaving, 0)
    course = azimuths(velocity) - north + turn
    return np.where(distance[:, None] > 0, np.stack(moved, 1)[:-1], points), vectors_at(
        course, np.hypot(*velocity.T)
    )
