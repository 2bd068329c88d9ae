"""The paper's traffic task: freeway speeds spliced across four times of day."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jmf_jax._utils.errors import InputError
from jmf_jax._utils.pytree import pytree, static
from jmf_jax.model.mode import Equation, Inputs, Mode
from jmf_jax.model.model import Model
from jmf_jax.model.trajectories import Trajectories, hold_latest

MODES = ("morning", "midday", "afternoon", "night")
LENGTH = 50
SEEN = 100

# The paper's: the hour at which each mode begins, and the rows in a spliced piece.
_HOURS = (6, 10, 15, 19)
_SHORTEST_PIECE, _LONGEST_PIECE = 5, 10
_ROWS_PER_DAY = 288


class Speeds(NamedTuple):
    """In mph, NaN where missing."""

    sensors: tuple[str, ...]
    values: Float[np.ndarray, "time sensor"]
    minute_of_day: Int[np.ndarray, "time"]

    @property
    def modes(self) -> Int[np.ndarray, "time"]:
        return (np.searchsorted(_HOURS, self.minute_of_day // 60, side="right") - 1) % len(MODES)

    def filled(self, fallback: Float[np.ndarray, "sensor"]) -> Float[np.ndarray, "time sensor"]:
        """Each gap holds the last speed before it. For inputs and offsets, never for targets."""
        held = hold_latest(self.values)
        return np.where(np.isfinite(held), held, fallback).astype(np.float32)


@pytree
class FirstComponents:
    count: int = static()
    states: int = static()

    def __call__(self, x: Float[Array, "state"], u: Inputs) -> Float[Array, "obs"]:
        return x[: self.count]

    def matrix(self, u: Inputs) -> Float[Array, "obs state"]:
        return jnp.eye(self.count, self.states)


def model(sensors: Sequence[str], transitions: Sequence[Equation]) -> Model:
    h = FirstComponents(SEEN, len(sensors))
    modes = [Mode(f, h, name=name) for name, f in zip(MODES, transitions)]
    return Model(modes, sensors, [f"meas_{sensor}" for sensor in sensors[:SEEN]])


def split(speeds: Speeds) -> tuple[Speeds, Speeds, Speeds]:
    """Training, validation and test, in that order of time. The last two get a seventh each."""
    days = len(speeds.values) // _ROWS_PER_DAY
    if days < 3 or len(speeds.sensors) <= SEEN:
        raise InputError(f"The traffic task needs at least 3 days of more than {SEEN} sensors.")
    held = max(1, round(days / 7)) * _ROWS_PER_DAY
    train, validation, test = (
        Speeds(speeds.sensors, speeds.values[rows], speeds.minute_of_day[rows])
        for rows in (slice(-2 * held), slice(-2 * held, -held), slice(-held, None))
    )
    return train, validation, test


def splice(
    speeds: Speeds, fallback: Float[np.ndarray, "sensor"], count: int, rng: np.random.Generator
) -> Trajectories:
    """Pieces of 5 to 10 rows from random modes, each shifted to begin where the last one ended."""
    filled, modes = speeds.filled(fallback), speeds.modes
    windows = np.lib.stride_tricks.sliding_window_view(modes, _LONGEST_PIECE + 1)
    anchors = [np.flatnonzero((windows == mode).all(1)) for mode in range(len(MODES))]
    if not all(map(len, anchors)):
        raise InputError("The traffic data must cover every time of day, at 5-minute steps.")
    states = np.empty((count, LENGTH, len(speeds.sensors)), np.float32)
    x0, labels = np.empty_like(states[:, 0]), np.empty((count, LENGTH), np.int32)
    for i in range(count):
        done, end = 0, None
        while done < LENGTH:
            mode = rng.integers(len(MODES))
            size = min(int(rng.integers(_SHORTEST_PIECE, _LONGEST_PIECE + 1)), LENGTH - done)
            anchor = rng.choice(anchors[mode])
            if end is None:
                x0[i] = end = filled[anchor]
            shift = end - filled[anchor]
            states[i, done : done + size] = speeds.values[anchor + 1 : anchor + 1 + size] + shift
            labels[i, done : done + size] = mode
            done, end = done + size, filled[anchor + size] + shift
    return Trajectories(states[..., :SEEN], states, x0, modes=labels)
