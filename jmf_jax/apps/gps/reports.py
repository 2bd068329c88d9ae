"""Mend what a device reported beside its positions: coarse time stamps, and speeds."""

import warnings

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

_CHORD = 4  # Fixes over which a reported speed is compared with the path's.
_TOO_FAST = 1.7  # Knots, the nearest other unit, would give 1.94.
_FEWEST_CHORDS = 10

Column = Float[np.ndarray, "fix"]


def delays(
    where: str,
    dt: Column,
    moved: Bool[np.ndarray, "fix"],
    first: Bool[np.ndarray, "fix"],
    causal: bool,
) -> Column:
    """Seconds to add to each stamp, so that fixes which share one are spread over the clock's tick.

    A fix that repeats the one before keeps its time. A causal tracker does not know how many will
    share this stamp, and takes the number that shared the last.
    """
    shares = (dt == 0) & ~first & moved
    if not shares.any():
        return np.zeros(len(dt))
    track, stamp = first.cumsum() - 1, (first | (dt > 0)).cumsum() - 1
    tick = (
        pd.Series(np.where(dt > 0, dt, np.nan)).groupby(track).transform("min").fillna(0).to_numpy()
    )
    # A sparse log's shortest step is no tick of its clock. Few of its stamps are shared.
    coarse = (tick <= 1.001) | (np.bincount(track, shares) > 0.1 * np.bincount(track))[track]
    rank = pd.Series(shares).groupby(stamp).cumsum().to_numpy() * coarse
    counts, opens = np.bincount(stamp, shares) + 1, np.bincount(stamp, first) > 0
    before, after = np.roll(counts, 1)[stamp], np.roll(counts, -1)[stamp]
    own, closes, opens = counts[stamp], np.roll(opens, -1)[stamp], opens[stamp]
    if causal:
        share = np.where(opens, 0, rank / np.maximum(before, rank + 1))
    else:  # A track may begin or end partway through a tick.
        count = np.maximum(own, np.where(opens, after, np.where(closes, before, 1)))
        share = (rank + (count - own) * opens * coarse) / count
    if spread := int((shares & coarse & (tick > 0)).sum()):
        warnings.warn(
            f"{where}: {spread:,} fixes share their time with the one before, so they were spread "
            "evenly over the clock's tick.",
            stacklevel=2,
        )
    return share * tick


def usable_speeds(
    where: str,
    speed: Column,
    steps: Float[np.ndarray, "fix 2"],
    dt: Column,
    first: Bool[np.ndarray, "fix"],
) -> Column:
    """NaN for a report that only repeats the last, and for all if they are in another unit."""
    distance = np.hypot(*steps.T)
    speed = np.where(
        (distance == 0) & ~first & (speed > 0) & (speed == np.roll(speed, 1)), np.nan, speed
    )
    if np.isnan(speed).all():
        return speed
    reported = np.where(first, np.nan, dt * (speed + np.roll(speed, 1)) / 2)
    claimed, covered = (
        pd.Series(each).rolling(_CHORD).sum().to_numpy() for each in (reported, distance)
    )
    moving = (claimed > 0) & (covered > 0) & (claimed >= np.nanmedian(np.append(claimed, 0)))
    ratios = claimed[moving] / covered[moving]
    if len(ratios) < _FEWEST_CHORDS or np.quantile(ratios, 0.1) < _TOO_FAST:
        return speed
    warnings.warn(
        f"{where}: the reported speeds are {np.median(ratios):.2g} times those of the path, so "
        "they were left out. They should be in m/s, and km/h would give 3.6.",
        stacklevel=2,
    )
    return np.full(len(speed), np.nan)
