"""Choose the stretches of the recordings to train on, and where the filter starts in each."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jmf_jax._utils.compiling import tuned_jit
from jmf_jax.filters.start import Start
from jmf_jax.inference.start import first_fix
from jmf_jax.learn.config import Config
from jmf_jax.model.equations import is_seen, resolve_inputs
from jmf_jax.model.model import Model
from jmf_jax.model.trajectories import Trajectories

_SHORT_EPISODE = 50  # Rows, or one segment if that is longer. A rehearsal lasts so long.
_LONGEST_WINDOW = 12  # In short episodes: long enough for drift to show, and starts stay frequent.
_FIX_WINDOW = 32  # Rows in which a cold start looks for enough observations.
_FIXES_AT_ONCE = 256  # One size, so one compiled program.
_SPARE = 1.5  # Episodes drawn for each one needed. Some have no start.
_COLD_SHARE = 0.25  # Of the rehearsals. The others start near the truth.
_FEWEST_RESTARTS = 4
_WRONG_BY = -1.5, 0.2  # A wrong start's deviation, in powers of ten of the training data's spread.


class Episodes(NamedTuple):
    """In `x0`, NaN marks a state that is still to be found from the observations."""

    trajectory: Int[np.ndarray, "episode"]
    first: Int[np.ndarray, "episode"]
    end: Int[np.ndarray, "episode"]
    x0: Float[np.ndarray, "episode state"]
    sd: Float[np.ndarray, "episode state"]  # What the filter is told of x0's error.
    perturbed: Bool[np.ndarray, "episode"]


def short_episode(config: Config) -> int:
    return -(-_SHORT_EPISODE // config.segment) * config.segment


def draw_episodes(
    model: Model,
    start: Start,
    data: Trajectories,
    config: Config,
    updates: int,
    rng: np.random.Generator,
) -> Episodes:
    """Enough to fill so many updates. With `batches` of 0 they are passes over all recordings."""
    lengths, short = np.asarray(data.lengths), short_episode(config)
    rows = _SPARE * (updates + 1) * config.batch_size * config.segment
    if not config.batches:
        passes = range(int(rows / lengths.sum()) + 1)
        chosen = np.concatenate([rng.permutation(len(data)) for _ in passes])
        first, end = 0 * chosen, lengths[chosen]
    elif data.x0 is not None and lengths.max() <= updates * config.segment:
        chosen = rng.integers(len(data), size=int(rows / lengths.mean()) + 2 * config.batch_size)
        first, end = 0 * chosen, lengths[chosen]
    else:
        usual = min(lengths.mean(), _LONGEST_WINDOW * short) / 3
        count = int(rows / usual) + 2 * config.batch_size
        chosen = rng.choice(len(data), count, p=lengths / lengths.sum())
        size = short * rng.integers(1, _LONGEST_WINDOW + 1, count)
        # A window may hang over either end, so that the first and last rows are seen as often.
        begin = rng.integers(
            config.segment - size, np.maximum(lengths[chosen] - config.segment, 0) + 1
        )
        first, end = np.maximum(begin, 0), np.minimum(lengths[chosen], begin + size)
    x0 = _known_before(data, chosen, first, config.starts == "true", len(start.mean))
    usual_ones = Episodes(chosen, first, end, x0, np.zeros(x0.shape), np.zeros(len(x0), bool))

    share = config.rehearsal / (1 - config.rehearsal)
    count = int(share * (end - first).sum() / min(short, lengths.mean()))
    extra = _rehearsals(data, start, count, short, rng)
    order = np.arange(len(first) + count)
    order = rng.permutation(order) if count else order
    episodes = Episodes(*(np.concatenate(pair)[order] for pair in zip(usual_ones, extra)))
    return _with_fixes(model, start, data, episodes)


def wrong_starts(
    truth: Float[np.ndarray, "episode state"], start: Start, rng: np.random.Generator
) -> tuple[Float[np.ndarray, "episode state"], Float[np.ndarray, "episode state"]]:
    """Starts that are off by as much as their standard deviations say, and those deviations."""
    sd = 10 ** rng.uniform(*_WRONG_BY, (len(truth), 1)) * np.asarray(start.spread)
    return truth + sd * rng.normal(size=truth.shape), sd


def restarted(
    data: Trajectories, start: Start
) -> tuple[Trajectories, Float[np.ndarray, "trajectory state"]]:
    """The recordings from a wrong start partway through, and that start's standard deviations.

    They keep their lengths, with nothing known at the end, and so their compiled programs.
    """
    rng, data = np.random.default_rng(0), jax.tree.map(np.asarray, data)
    chosen = np.resize(np.arange(len(data)), max(len(data), _FEWEST_RESTARTS))
    lengths = np.asarray(data.lengths)[chosen]
    first = (lengths * (np.arange(len(chosen)) % _FEWEST_RESTARTS) / (2 * _FEWEST_RESTARTS)).astype(
        int
    )
    x0, sd = wrong_starts(_known_before(data, chosen, first, True, len(start.mean)), start, rng)
    x0, sd = np.where(np.isnan(x0), start.mean, x0), np.where(np.isnan(x0), start.spread, sd)
    rows = first[:, None] + np.arange(data.observations.shape[1])
    at, real = (chosen[:, None], np.minimum(rows, lengths[:, None] - 1)), rows < lengths[:, None]
    ys, xs = jax.tree.map(
        lambda a: np.where(real[..., None], a[at], np.nan), (data.observations, data.states)
    )
    us = None if data.inputs is None else data.inputs[at]
    return Trajectories(ys, xs, x0.astype(ys.dtype), us, lengths), sd


def _known_before(
    data: Trajectories, chosen: np.ndarray, first: np.ndarray, from_truth: bool, states: int
) -> Float[np.ndarray, "episode state"]:
    x0 = np.full((len(chosen), states), np.nan)
    if from_truth and data.states is not None:
        x0 = np.where(first[:, None] > 0, np.asarray(data.states)[chosen, first - 1], x0)
    return x0 if data.x0 is None else np.where(first[:, None] == 0, np.asarray(data.x0)[chosen], x0)


def _rehearsals(
    data: Trajectories, start: Start, count: int, rows: int, rng: np.random.Generator
) -> Episodes:
    """Short episodes from anywhere, with the starts that the data lack: cold ones and wrong ones.

    A filter that only ever starts at the truth learns to ignore its observations of a slow state.
    """
    lengths = np.asarray(data.lengths)
    chosen = rng.choice(len(data), count, p=lengths / lengths.sum())
    first = rng.integers(0, np.maximum(lengths[chosen] - rows // 2, 1))
    x0, sd = wrong_starts(_known_before(data, chosen, first, True, len(start.mean)), start, rng)
    x0[rng.random(count) < _COLD_SHARE] = np.nan
    return Episodes(
        chosen, first, np.minimum(lengths[chosen], first + rows), x0, sd, np.ones(count, bool)
    )


def _with_fixes(model: Model, start: Start, data: Trajectories, episodes: Episodes) -> Episodes:
    """Start each cold episode as `run` would: at the first row by which enough has been seen."""
    unknown, ys = np.isnan(episodes.x0), np.asarray(data.observations)
    x0, usable = np.where(unknown, start.mean, episodes.x0), np.ones(len(unknown), bool)
    cold = np.flatnonzero((unknown & np.asarray(start.observed)).any(1))
    for index in cold[(episodes.first[cold] == 0) & unknown[cold].all(1)]:
        own = ys[episodes.trajectory[index], : episodes.end[index]]
        episodes.first[index] = is_seen(own).any(-1).argmax()
    size = _FIXES_AT_ONCE if len(model.observations) <= 16 else 4  # Large solves are slow.
    for begin in range(0, len(cold), size):
        group = np.resize(cold[begin : begin + size], size)
        first, last = episodes.first[group], episodes.end[group] - 1
        at = (
            episodes.trajectory[group, None],
            np.minimum(first[:, None] + np.arange(_FIX_WINDOW), last[:, None]),
        )
        us = None if data.inputs is None else np.asarray(data.inputs)[at]
        delay, located = jax.device_get(_fixes(model, start, ys[at], us))
        usable[group] = found = delay < _FIX_WINDOW
        x0[group] = np.where(unknown[group] & found[:, None], located, x0[group])
        # A known part of x0 holds only at its own row.
        episodes.first[group] = np.where(found & unknown[group].all(1), first + delay, first)
    episodes = episodes._replace(x0=x0, sd=np.where(unknown, start.spread, episodes.sd))
    return Episodes(*(column[usable] for column in episodes)) if usable.any() else episodes


@tuned_jit
def _fixes(model: Model, start: Start, ys: Array, us: Array | None) -> tuple[Array, Array]:
    us = resolve_inputs(model, us, ys.shape[:2])
    return jax.vmap(first_fix, (None, None, 0, 0))(model, start, ys.astype(float), us)
