"""Deal trajectories into batches for truncated BPTT.

An episode is a stretch of one trajectory, filtered from a fresh start. Each slot of a batch works
through one episode, a segment an update, and carries the filter's state from segment to segment.
Then it takes the next episode.
"""

import heapq
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jmf_jax._utils.pytree import AnyArray, assemble, checked_pytree
from jmf_jax.filters.start import Start
from jmf_jax.inference.horizon import is_withheld
from jmf_jax.learn import devices
from jmf_jax.learn.batches import Batches, Cut
from jmf_jax.learn.config import Config
from jmf_jax.learn.episodes import Episodes, draw_episodes, short_episode
from jmf_jax.learn.tunable import Trainable, as_filter
from jmf_jax.model.model import Model
from jmf_jax.model.trajectories import Trajectories, real_rows


@checked_pytree
class Segment(Trajectories):
    """A batch whose slots go on from the `carried` states, unless they `restart` from x0 ± sd.

    `hidden` holds the observations that are withheld from the filter, for it to forecast.
    """

    restart: Bool[Array, "slot"]
    sd: Float[Array, "slot state"]
    perturbed: Bool[Array, "slot"]
    hidden: Float[Array, "slot time obs"] | None
    seed: Int[Array, "slot"]
    carried: "Carried | None"


class Carried(NamedTuple):
    """Each slot's filter state. A slot that went non-finite is idle until its next episode."""

    state: PyTree
    alive: Bool[AnyArray, "slot"]


class ErrorPool(NamedTuple):
    """All recordings' observation errors, end to end, with the inputs that describe them."""

    errors: Float[Array, "row obs"]
    inputs: Float[Array, "row input"] | None  # Infinite for an input that stays with the motion.
    outliers: Float[Array, "sample row obs"]  # Stretches of the errors' gross part alone.

    def added(
        self, rows: np.ndarray, ys: np.ndarray, us: np.ndarray | None, turns: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        errors, own = jax.tree.map(lambda array: array[rows % len(self.errors)], self[:2])
        count, length, _ = self.outliers.shape
        errors += np.asarray(self.outliers)[rows // length % count, rows % length]
        if turns is not None:  # Adding 0 * errors keeps what is missing so.
            errors = np.einsum("...ij,...j->...i", turns, np.nan_to_num(errors)) + 0 * errors
        return ys + errors, us if own is None or us is None else np.where(np.isinf(own), us, own)


class Rows(NamedTuple):
    """With a `pool`, the observations are free of errors, and `cut` adds those of another stretch.

    `turns` rotate errors that were pooled in the body's frame.
    """

    observations: Float[Array, "trajectory time obs"]
    states: Float[Array, "trajectory time state"] | None
    inputs: Float[Array, "trajectory time input"] | None
    turns: Float[Array, "trajectory time obs obs"] | None = None
    modes: Int[Array, "trajectory time"] | None = None
    pool: ErrorPool | None = None


class TrainingSet(NamedTuple):
    """Recordings to train on. Augmented ones have their own `rows`, and hold `copies` of each."""

    data: Trajectories
    rows: Rows | None = None
    copies: int = 1


class Segments(Batches):
    def __init__(self, model: Model, start: Start, given: TrainingSet, config: Config) -> None:
        data, rows, _ = given
        self.model, self.start, self.data, self.config = model, start, data, config
        self.rows = rows or Rows._make(
            (data.observations, data.states, data.inputs, None, data.modes, None)
        )
        self.size = devices.width(config.batch_size)
        self.evenly_spaced = _has_only_the_usual_dt(model, data)

    @property
    def updates_in_a_pass(self) -> int:
        parts = -(-np.asarray(self.data.lengths) // self.config.segment)
        # The last recording to begin may be the longest, and it must end within the pass.
        is_even = np.ptp(parts) == 0 and len(parts) % self.config.batch_size == 0
        return -(-int(parts.sum()) // self.config.batch_size) + (0 if is_even else int(parts.max()))

    def idle(self, filter: Trainable) -> Carried:
        state = jax.eval_shape(lambda f: as_filter(f).init(self.start.mean), filter)
        zeros = jax.tree.map(lambda a: np.zeros((self.size, *a.shape), a.dtype), state)
        return Carried(zeros, np.zeros(self.size, bool))

    def epoch(self, rng: np.random.Generator, updates: int) -> Cut:
        config, segment = self.config, self.config.segment
        episodes = draw_episodes(self.model, self.start, self.data, config, updates, rng)
        count, needed = len(episodes.first), -(-(episodes.end - episodes.first) // segment)
        if config.batches:  # Stagger the slots, so that they do not all restart in one update.
            needed[: config.batch_size] = rng.integers(1, needed[: config.batch_size] + 1)
        dealt = _deal(needed, config.batch_size, updates)
        padding = (0, 0), (0, self.size - config.batch_size)
        episode, part = np.pad(dealt[0], padding, constant_values=-1), np.pad(dealt[1], padding)
        # Half of the rehearsals lose their observations for a while.
        begin = rng.integers(1, max(2, short_episode(config) // 2), count)
        lasts = rng.integers(0, short_episode(config) // 2 + 1, count) * (rng.random(count) < 0.5)
        # Forecasts follow runs of 1 to `horizon` observed rows, short runs as often as long ones.
        observed = np.round(max(config.horizon, 1) ** rng.random(count)).astype(int)
        donors, seeds = rng.integers(2**30, size=(2, count))

        def cut(first: int, count: int) -> Segment:
            index, done = episode[first : first + count], part[first : first + count] * segment
            own = Episodes(*(column[index] for column in episodes))
            lengths = np.where(index < 0, 0, np.minimum(own.end - own.first - done, segment))
            real = np.arange(segment) < lengths[..., None]
            age = done[..., None] + np.arange(segment)
            at = (
                own.trajectory[..., None],
                np.minimum(own.first[..., None] + age, own.end[..., None] - 1),
            )
            ys, xs, us, turns, modes = jax.tree.map(lambda a: np.asarray(a)[at], self.rows[:5])
            if self.rows.pool is not None:
                ys, us = self.rows.pool.added(donors[index, None] + age, ys, us, turns)
            since = age - begin[index, None]
            outage = own.perturbed[..., None] & (since >= 0) & (since < lasts[index, None])
            withheld = is_withheld(age, observed[index, None], config.horizon)
            fields = {
                "observations": _only(real & ~outage & ~withheld, ys),
                "hidden": _only(real & withheld, ys) if config.horizon else None,
                "states": None if xs is None else _only(real, xs),
                "inputs": None if self.evenly_spaced else us,  # F and Q are then worked out once.
                "modes": None if modes is None else np.where(real, modes, -1),
                "x0": own.x0,
                "sd": own.sd,
                "lengths": lengths,
                "restart": done == 0,
                "perturbed": own.perturbed,
                "seed": seeds[index] + done,
            }
            return assemble(Segment, fields | {"labels": (), "carried": None})

        return cut


def _only(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.where(rows[..., None], values, np.nan)


def _has_only_the_usual_dt(model: Model, data: Trajectories) -> bool:
    if model.inputs != ("dt",) or model.dt is None or data.inputs is None:
        return False
    steps = np.asarray(data.inputs, np.float32)[real_rows(data)]
    return bool((steps == np.float32(model.dt)).all())


def _deal(needed: np.ndarray, slots: int, updates: int) -> tuple[np.ndarray, np.ndarray]:
    """Give each episode to the slot that comes free first."""
    episode, part = np.full((updates, slots), -1, np.int32), np.zeros((updates, slots), np.int32)
    free = [(0, slot) for slot in range(slots)]
    for index, count in enumerate(needed.tolist()):
        first, slot = free[0]
        if first >= updates:
            break
        count = min(count, updates - first)
        episode[first : first + count, slot], part[first : first + count, slot] = (
            index,
            range(count),
        )
        heapq.heapreplace(free, (first + count, slot))
    return episode, part
