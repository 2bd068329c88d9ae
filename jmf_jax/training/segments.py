"""Deal trajectories into batches for truncated BPTT.

A batch has lanes. Each lane pays a visit to one trajectory, a segment an update, and carries the
filter's state from segment to segment. When the visit ends the lane starts another.
"""

import heapq
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jmf_jax.compiling import tuned_jit
from jmf_jax.equations import is_seen, resolve_inputs
from jmf_jax.filters.start import Start, first_fix
from jmf_jax.model import Model
from jmf_jax.training.config import Config
from jmf_jax.trajectories import Trajectories

_LONGEST_COLD_VISIT = 12  # Segments.
_FIX_WINDOW = 32  # Rows in which a cold start looks for enough observations.
_FIXES_AT_ONCE = 256


class Visits(NamedTuple):
    trajectory: Int[np.ndarray, "visit"]
    first: Int[np.ndarray, "visit"]
    end: Int[np.ndarray, "visit"]
    x0: Float[np.ndarray, "visit state"]
    cold: Bool[np.ndarray, "visit"]  # x0 comes from the observations.
    rehearsal: Bool[np.ndarray, "visit"]


class Lanes(NamedTuple):
    """What each lane does in each update. `rows` is 0 in an idle lane."""

    trajectory: Int[Array, "*update lane"]
    offset: Int[Array, "*update lane"]
    rows: Int[Array, "*update lane"]
    restart: Bool[Array, "*update lane"]
    x0: Float[Array, "*update lane state"]
    cold: Bool[Array, "*update lane"]
    rehearsal: Bool[Array, "*update lane"]
    outage: Int[Array, "*update lane 2"]  # Rows of the segment whose observations are hidden.


class Rows(NamedTuple):
    observations: Float[Array, "trajectory time obs"]
    states: Float[Array, "trajectory time state"] | None
    inputs: Float[Array, "trajectory time input"] | None


class Plan(NamedTuple):
    visits: Visits
    outages: Int[np.ndarray, "visit 2"]
    visit: Int[np.ndarray, "update lane"]  # -1 in an idle lane.
    part: Int[np.ndarray, "update lane"]
    segment: int

    def lanes(self, first: int, count: int, width: int) -> Lanes:
        """`count` updates from `first` on, for `width` lanes. Any excess is idle."""
        visit, part = self.visit[first : first + count], self.part[first : first + count]
        padding = (0, count - len(visit)), (0, width - visit.shape[1])
        visit, part = np.pad(visit, padding, constant_values=-1), np.pad(part, padding)
        chosen = Visits(*(column[visit] for column in self.visits))
        offset = chosen.first + part * self.segment
        rows = np.where(visit < 0, 0, np.minimum(chosen.end - offset, self.segment))
        columns: Any = (
            chosen.trajectory,
            offset,
            rows,
            part == 0,
            *chosen[3:],
            self.outages[visit],
        )
        return Lanes(*columns)


def make_plan(
    model: Model,
    start: Start,
    data: Trajectories,
    config: Config,
    updates: int,
    rng: np.random.Generator,
) -> Plan:
    """A plan of `updates` updates or, for 0, of one pass over all trajectories."""
    segment, lanes = config.segment, config.batch_size
    parts = -(-np.asarray(data.lengths) // segment)
    if updates:
        # A rehearsal fills one segment, and other visits fill about this many.
        usual = parts.mean() if data.x0 is not None else min(parts.mean(), _LONGEST_COLD_VISIT) / 2
        usual = max(1.0, usual)
        rehearsals = config.rehearsal * updates * lanes
        count = int(1.5 * updates * lanes / usual) + 2 * lanes
        weights = None if data.x0 is not None else data.lengths / np.sum(data.lengths)
        visits = _ordinary_visits(data, rng.choice(len(data), count, p=weights), start)
        if data.x0 is None:
            visits = _random_windows(visits, rng, segment, _LONGEST_COLD_VISIT)
        rehearsals *= 1.5 / (1 - config.rehearsal)
    else:
        visits = _ordinary_visits(data, rng.permutation(len(data)), start)
        rehearsals = config.rehearsal * parts.sum()
    extra = _rehearsals(data, rng.integers(len(data), size=int(rehearsals)), start, rng, segment)
    order = rng.permutation(len(visits.first) + len(extra.first))
    visits = Visits(*(np.concatenate(pair)[order] for pair in zip(visits, extra)))
    visits = _with_fixes(model, start, data, visits)

    begin = rng.integers(1, max(2, segment // 2), len(visits.first))
    hidden = rng.integers(0, segment // 2 + 1, len(begin)) * (rng.random(len(begin)) < 0.5)
    outages = np.stack([begin, begin + hidden * visits.rehearsal], axis=1)
    needed = -(-(visits.end - visits.first) // segment)
    if updates:  # Lanes that all began together would stay in step.
        needed[:lanes] = rng.integers(1, needed[:lanes] + 1)
    return Plan(visits, outages, *_deal(needed, lanes, updates), segment)


def cut(data: Any, lanes: Lanes, segment: int) -> Rows:
    """Each lane's rows. Works on the device, and in NumPy for streaming."""
    xp: Any = np if isinstance(lanes.offset, np.ndarray) else jnp
    steps = xp.arange(segment).reshape((1,) * lanes.offset.ndim + (-1,))
    rows = lanes.offset[..., None] + xp.clip(steps, 0, xp.maximum(lanes.rows[..., None] - 1, 0))
    ys, xs, us = jax.tree.map(lambda array: array[lanes.trajectory[..., None], rows], tuple(data))
    real = steps < lanes.rows[..., None]
    hidden = (lanes.outage[..., :1] <= steps) & (steps < lanes.outage[..., 1:])
    xs = None if xs is None else xp.where(real[..., None], xs, np.nan)
    return Rows(xp.where((real & ~hidden)[..., None], ys, np.nan), xs, us)


def _ordinary_visits(data: Trajectories, chosen: np.ndarray, start: Start) -> Visits:
    cold, count = data.x0 is None, len(chosen)
    x0 = np.tile(np.asarray(start.mean), (count, 1)) if data.x0 is None else data.x0[chosen]
    ends, flags = np.asarray(data.lengths)[chosen], np.zeros(count, bool)
    return Visits(chosen, np.zeros(count, int), ends, np.asarray(x0, float), flags | cold, flags)


def _random_windows(visits: Visits, rng: np.random.Generator, segment: int, parts: int) -> Visits:
    first = rng.integers(0, np.maximum(visits.end - segment, 0) + 1)
    end = np.minimum(visits.end, first + segment * rng.integers(1, parts + 1, len(first)))
    return visits._replace(first=first, end=end)


def _rehearsals(
    data: Trajectories, chosen: np.ndarray, start: Start, rng: np.random.Generator, segment: int
) -> Visits:
    """Short visits from anywhere, with the starts that the data lack: cold, exact or wrong.

    A network that has never been wrong does not know how to find its track again.
    """
    visits = _ordinary_visits(data, chosen, start)
    first = rng.integers(0, np.maximum(visits.end - segment // 2, 1))
    cold, x0 = np.ones(len(chosen), bool), np.tile(np.asarray(start.mean), (len(chosen), 1))
    if data.states is not None:
        truth = np.asarray(data.states)[chosen, first - 1]
        wanted = rng.random(len(chosen)) < (0.9 if data.x0 is None else 0.5)
        cold = ~(wanted & (first > 0) & np.isfinite(truth).all(-1))
        size = 10 ** rng.uniform(-1.5, 0, (len(chosen), 1)) * (rng.random((len(chosen), 1)) < 0.7)
        wrong = truth + size * np.asarray(start.spread) * rng.normal(size=truth.shape)
        x0 = np.where(cold[:, None], x0, wrong)
    end = np.minimum(visits.end, first + segment)
    return Visits(chosen, first, end, x0.astype(float), cold, ~visits.rehearsal)


def _with_fixes(model: Model, start: Start, data: Trajectories, visits: Visits) -> Visits:
    """Start each cold visit as `run` would: at the first row by which enough has been seen."""
    cold, usable = np.flatnonzero(visits.cold), np.ones(len(visits.cold), bool)
    ys = np.asarray(data.observations)
    for index in cold[visits.first[cold] == 0]:
        visits.first[index] = (
            is_seen(ys[visits.trajectory[index], : visits.end[index]]).any(-1).argmax()
        )
    size = _FIXES_AT_ONCE if len(model.observations) <= 16 else 4  # A large solve is no bargain.
    for begin in range(0, len(cold), size):
        group = np.resize(cold[begin : begin + size], size)
        first, last = visits.first[group], visits.end[group] - 1
        at = (
            visits.trajectory[group, None],
            np.minimum(first[:, None] + np.arange(_FIX_WINDOW), last[:, None]),
        )
        us = None if data.inputs is None else np.asarray(data.inputs)[at]
        delay, visits.x0[group] = jax.device_get(_fixes(model, start, ys[at], us))
        usable[group] = delay < _FIX_WINDOW
        visits.first[group] = np.where(usable[group], first + delay, first)
    if not usable.any():
        return visits._replace(x0=np.broadcast_to(np.asarray(start.mean), visits.x0.shape))
    return Visits(*(column[usable] for column in visits))


@tuned_jit
def _fixes(model: Model, start: Start, ys: Array, us: Array | None) -> tuple[Array, Array]:
    us = resolve_inputs(model, us, ys.shape[:2])
    return jax.vmap(first_fix, (None, None, 0, 0))(model, start, ys.astype(float), us)


def _deal(needed: np.ndarray, lanes: int, updates: int) -> tuple[np.ndarray, np.ndarray]:
    """Give each visit to the lane that comes free first."""
    room = updates or -(-int(needed.sum()) // lanes) + int(needed.max())
    visit, part = np.full((room, lanes), -1, np.int32), np.zeros((room, lanes), np.int32)
    free = [(0, lane) for lane in range(lanes)]
    for index, count in enumerate(needed.tolist()):
        first, lane = free[0]
        if first >= room:
            break
        count = min(count, room - first)
        visit[first : first + count, lane], part[first : first + count, lane] = index, range(count)
        heapq.heapreplace(free, (first + count, lane))
    used = updates or max(free)[0]
    return visit[:used], part[:used]
