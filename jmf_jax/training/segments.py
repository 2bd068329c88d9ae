"""Deal trajectories into batches for truncated BPTT.

An episode is a stretch of one trajectory, filtered from a fresh start. Each slot of a batch works
through one episode, a segment an update, and carries the filter's state from segment to segment.
Then it takes the next episode.
"""

import heapq
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jmf_jax.core.compiling import tuned_jit
from jmf_jax.core.pytree import ArrayType
from jmf_jax.estimation.start import first_fix
from jmf_jax.filters.start import Start
from jmf_jax.model.equations import is_seen, resolve_inputs
from jmf_jax.model.model import Model
from jmf_jax.model.trajectories import Trajectories
from jmf_jax.training.config import TrainingConfig

_LONGEST_COLD_EPISODE = 12  # Segments: long enough for drift to show, and starts stay frequent.
_FIX_WINDOW = 32  # Rows in which a cold start looks for enough observations.
_FIXES_AT_ONCE = 256  # One size, so one compiled program.
_SPARE = 1.5  # Episodes drawn for each one needed. Some are short, or have no start.


class Episodes(NamedTuple):
    trajectory: Int[np.ndarray, "episode"]
    first: Int[np.ndarray, "episode"]
    end: Int[np.ndarray, "episode"]
    x0: Float[np.ndarray, "episode state"]
    cold: Bool[np.ndarray, "episode state"]  # These parts of x0 come from the observations.
    perturbed: Bool[np.ndarray, "episode"]


class Slots(NamedTuple):
    """What each slot does in each update. `rows` is 0 in an idle slot."""

    trajectory: Int[Array, "*update slot"]
    offset: Int[Array, "*update slot"]
    rows: Int[Array, "*update slot"]
    restart: Bool[Array, "*update slot"]
    x0: Float[Array, "*update slot state"]
    cold: Bool[Array, "*update slot state"]
    perturbed: Bool[Array, "*update slot"]
    outage: Int[Array, "*update slot 2"]  # Rows of the segment whose observations are hidden.
    donor: Int[Array, "*update slot"]  # Where in `ErrorPool.errors` its errors begin.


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


class Plan(NamedTuple):
    episodes: Episodes
    donors: Int[np.ndarray, "episode"]
    outages: Int[np.ndarray, "episode 2"]
    episode: Int[np.ndarray, "update slot"]  # -1 in an idle slot.
    part: Int[np.ndarray, "update slot"]
    segment: int

    def slots(self, first: int, count: int, width: int) -> Slots:
        """`count` updates from `first` on, for `width` slots. Any excess is idle."""
        episode, part = self.episode[first : first + count], self.part[first : first + count]
        padding = (0, count - len(episode)), (0, width - episode.shape[1])
        episode, part = np.pad(episode, padding, constant_values=-1), np.pad(part, padding)
        chosen = Episodes(*(column[episode] for column in self.episodes))
        offset = chosen.first + part * self.segment
        rows = np.where(episode < 0, 0, np.minimum(chosen.end - offset, self.segment))
        columns: Any = (
            chosen.trajectory,
            offset,
            rows,
            part == 0,
            *chosen[3:],
            self.outages[episode],
            self.donors[episode] + part * self.segment,
        )
        return Slots(*columns)


def make_plan(
    model: Model,
    start: Start,
    data: Trajectories,
    config: TrainingConfig,
    updates: int,
    rng: np.random.Generator,
    wrong_starts: bool = True,
) -> Plan:
    """A plan of `updates` updates or, for 0, of one pass over all trajectories."""
    segment, slots = config.segment, config.batch_size
    parts, from_truth = -(-np.asarray(data.lengths) // segment), False
    if updates:
        # A perturbed episode fills one segment, and other episodes fill about this many.
        usual = (
            parts.mean() if data.x0 is not None else min(parts.mean(), _LONGEST_COLD_EPISODE) / 2
        )
        usual = max(1.0, usual)
        perturbed = config.rehearsal * updates * slots
        count = int(_SPARE * updates * slots / usual) + 2 * slots
        weights = None if data.x0 is not None else data.lengths / np.sum(data.lengths)
        episodes = _whole_episodes(data, rng.choice(len(data), count, p=weights), start)
        if data.x0 is None:
            episodes = _random_windows(episodes, rng, segment, _LONGEST_COLD_EPISODE)
            if config.starts == "true" and data.states is not None:
                from_truth = True
        perturbed *= _SPARE / (1 - config.rehearsal)
    else:
        episodes = _whole_episodes(data, rng.permutation(len(data)), start)
        perturbed = config.rehearsal * parts.sum()
    extra = _perturbed_episodes(
        data, rng.integers(len(data), size=int(perturbed)), start, rng, segment, wrong_starts
    )
    order = rng.permutation(len(episodes.first) + len(extra.first))
    episodes = Episodes(*(np.concatenate(pair)[order] for pair in zip(episodes, extra)))
    episodes = _with_fixes(model, start, data, episodes)
    if from_truth:
        episodes = _from_the_truth(episodes, np.asarray(data.states))

    begin = rng.integers(1, max(2, segment // 2), len(episodes.first))
    hidden = rng.integers(0, segment // 2 + 1, len(begin)) * (rng.random(len(begin)) < 0.5)
    outages = np.stack([begin, begin + hidden * episodes.perturbed], axis=1)
    needed = -(-(episodes.end - episodes.first) // segment)
    if updates:  # Stagger the slots, so that they do not all restart in the same update.
        needed[:slots] = rng.integers(1, needed[:slots] + 1)
    donors = rng.integers(2**30, size=len(begin))
    return Plan(episodes, donors, outages, *_deal(needed, slots, updates), segment)


def cut(data: Rows, slots: Slots, segment: int) -> Rows:
    """Each slot's rows, in NumPy."""
    given: Any = jax.tree.map(np.asarray, slots)
    steps = np.arange(segment).reshape((1,) * given.offset.ndim + (-1,))
    rows = given.offset[..., None] + np.clip(steps, 0, np.maximum(given.rows[..., None] - 1, 0))
    ys, xs, us, turns, modes = jax.tree.map(
        lambda a: np.asarray(a)[given.trajectory[..., None], rows], data[:5]
    )
    if data.pool is not None:
        ys, us = data.pool.added(given.donor[..., None] + steps, ys, us, turns)
    real = steps < given.rows[..., None]
    hidden = (given.outage[..., :1] <= steps) & (steps < given.outage[..., 1:])
    ys = np.where((real & ~hidden)[..., None], ys, np.nan)
    xs = None if xs is None else np.where(real[..., None], xs, np.nan)
    return Rows._make(
        (ys, xs, us, None, None if modes is None else np.where(real, modes, -1), None)
    )


def thinned(
    ys: Float[ArrayType, "trajectory time obs"], every: int
) -> Float[ArrayType, "trajectory time obs"]:
    shown = np.where(np.arange(ys.shape[1]) % every, np.nan, 1).astype(ys.dtype)
    return ys if every == 1 else cast(ArrayType, ys * shown[None, :, None])


def _whole_episodes(data: Trajectories, chosen: np.ndarray, start: Start) -> Episodes:
    cold, count = data.x0 is None, len(chosen)
    x0 = np.tile(np.asarray(start.mean), (count, 1)) if data.x0 is None else data.x0[chosen]
    ends, flags = np.asarray(data.lengths)[chosen], np.zeros(count, bool)
    return Episodes(
        chosen, np.zeros(count, int), ends, np.asarray(x0, float), np.full(x0.shape, cold), flags
    )


def _random_windows(
    episodes: Episodes, rng: np.random.Generator, segment: int, parts: int
) -> Episodes:
    first = rng.integers(0, np.maximum(episodes.end - segment, 0) + 1)
    end = np.minimum(episodes.end, first + segment * rng.integers(1, parts + 1, len(first)))
    return episodes._replace(first=first, end=end)


def _from_the_truth(episodes: Episodes, states: np.ndarray) -> Episodes:
    """Long recordings rarely start. Many cold starts would teach a filter to forget too fast.

    States that have no truth keep their cold start.
    """
    truth = states[episodes.trajectory, episodes.first - 1]
    known = np.isfinite(truth) & ((episodes.first > 0) & ~episodes.perturbed)[:, None]
    return episodes._replace(x0=np.where(known, truth, episodes.x0), cold=episodes.cold & ~known)


def _perturbed_episodes(
    data: Trajectories,
    chosen: np.ndarray,
    start: Start,
    rng: np.random.Generator,
    segment: int,
    wrong_starts: bool,
) -> Episodes:
    """Short episodes from anywhere, with the starts that the data lack: cold, exact or wrong.

    They teach a network to find the track again after losing it.
    """
    episodes = _whole_episodes(data, chosen, start)
    first = rng.integers(0, np.maximum(episodes.end - segment // 2, 1))
    cold, x0 = np.ones(len(chosen), bool), np.tile(np.asarray(start.mean), (len(chosen), 1))
    if data.states is not None:
        truth = np.asarray(data.states)[chosen, first - 1]
        wanted = rng.random(len(chosen)) < (0.9 if data.x0 is None else 0.5)
        cold = ~(wanted & (first > 0) & np.isfinite(truth).all(-1))
        size = 10 ** rng.uniform(-1.5, 0, (len(chosen), 1)) * (rng.random((len(chosen), 1)) < 0.7)
        wrong = truth + wrong_starts * size * np.asarray(start.spread) * rng.normal(
            size=truth.shape
        )
        x0 = np.where(cold[:, None], x0, wrong)
    end = np.minimum(episodes.end, first + segment)
    return Episodes(
        chosen,
        first,
        end,
        x0.astype(float),
        np.tile(cold[:, None], x0.shape[1]),
        ~episodes.perturbed,
    )


def _with_fixes(model: Model, start: Start, data: Trajectories, episodes: Episodes) -> Episodes:
    """Start each cold episode as `run` would: at the first row by which enough has been seen."""
    cold, usable = np.flatnonzero(episodes.cold.any(1)), np.ones(len(episodes.cold), bool)
    ys = np.asarray(data.observations)
    for index in cold[episodes.first[cold] == 0]:
        episodes.first[index] = (
            is_seen(ys[episodes.trajectory[index], : episodes.end[index]]).any(-1).argmax()
        )
    size = _FIXES_AT_ONCE if len(model.observations) <= 16 else 4  # Large solves are slow.
    for begin in range(0, len(cold), size):
        group = np.resize(cold[begin : begin + size], size)
        first, last = episodes.first[group], episodes.end[group] - 1
        at = (
            episodes.trajectory[group, None],
            np.minimum(first[:, None] + np.arange(_FIX_WINDOW), last[:, None]),
        )
        us = None if data.inputs is None else np.asarray(data.inputs)[at]
        delay, episodes.x0[group] = jax.device_get(_fixes(model, start, ys[at], us))
        usable[group] = delay < _FIX_WINDOW
        episodes.first[group] = np.where(usable[group], first + delay, first)
    if not usable.any():
        return episodes._replace(x0=np.broadcast_to(np.asarray(start.mean), episodes.x0.shape))
    return Episodes(*(column[usable] for column in episodes))


@tuned_jit
def _fixes(model: Model, start: Start, ys: Array, us: Array | None) -> tuple[Array, Array]:
    us = resolve_inputs(model, us, ys.shape[:2])
    return jax.vmap(first_fix, (None, None, 0, 0))(model, start, ys.astype(float), us)


def _deal(needed: np.ndarray, slots: int, updates: int) -> tuple[np.ndarray, np.ndarray]:
    """Give each episode to the slot that comes free first."""
    room = updates or -(-int(needed.sum()) // slots) + int(needed.max())
    episode, part = np.full((room, slots), -1, np.int32), np.zeros((room, slots), np.int32)
    free = [(0, slot) for slot in range(slots)]
    for index, count in enumerate(needed.tolist()):
        first, slot = free[0]
        if first >= room:
            break
        count = min(count, room - first)
        episode[first : first + count, slot], part[first : first + count, slot] = (
            index,
            range(count),
        )
        heapq.heapreplace(free, (first + count, slot))
    used = updates or max(free)[0]
    return episode[:used], part[:used]
