"""Run a tracker over many tracks of unequal length, in two compiled shapes and bounded memory."""

import heapq
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Bool, Int, PyTree
from tqdm import tqdm

from jmf_jax._utils.compiling import tuned_jit
from jmf_jax._utils.pytree import Params
from jmf_jax.apps.gps import smoother, tracker
from jmf_jax.apps.gps.plane import MODES, Cleaned, Fixes

_WINDOW = 1024  # Fixes of one lane in one call.
_MARGIN = 96  # Fixes on each side of a cut in a long track, which are smoothed twice.
_LANES, _COST_OF_LANES = 16, 6  # So many side by side take about six times as long as one.
_LONG = 2**16  # Fixes. A longer log shows its progress.

Index = Int[np.ndarray, "lane row"]  # Into the fixes. -1 is padding.


def clean(fixes: Fixes, causal: bool, progress: bool = False) -> Cleaned:
    """`fixes` are NumPy arrays, in the order of track and then of time."""
    count, starts = len(fixes.dt), np.flatnonzero(fixes.first)
    lengths = np.diff(starts, append=count)
    shapes = (2,), (2,), (), (len(MODES),), ()
    result = Cleaned._make(np.zeros((count, *shape)) for shape in shapes)
    if not count:
        return result
    parts = (_filtered if causal else _smoothed)(fixes, starts, lengths)
    with (
        jax.enable_x64(True),
        tqdm(total=count, unit=" fixes", disable=not progress or count < _LONG) as bar,
    ):
        for rows, found in parts:
            for whole, part in zip(result, found):
                whole[rows[rows >= 0]] = np.asarray(part)[rows >= 0]
            bar.update((rows >= 0).sum())
    # Two fixes cannot judge each other. A causal tracker does not know that no third will come.
    short = (
        np.arange(count) - np.repeat(starts, lengths) < 2
        if causal
        else np.repeat(lengths <= 2, lengths)
    )
    offset = np.where(short[:, None], 0, result.offset)
    logit = np.where(short, -np.inf, result.outlier_logit)
    return result._replace(offset=offset, outlier_logit=logit)  # type: ignore[arg-type]


def _lanes(total: int, longest: int) -> int:
    return _LANES if total > _COST_OF_LANES * max(longest, 4 * _WINDOW) else 1


def _taken(fixes: Fixes, rows: Index, begins: Bool[np.ndarray, "lane row"]) -> Fixes:
    step, dt, *reports, _ = (np.asarray(column)[rows] for column in fixes)
    return Fixes._make([step * ~begins[..., None], dt * ~begins, *reports, begins])


def _filtered(
    fixes: Fixes, starts: np.ndarray, lengths: np.ndarray
) -> Iterator[tuple[Index, Cleaned]]:
    """Lay the tracks end to end in lanes, each in the shortest so far, and carry the states."""
    lanes, order = _lanes(lengths.sum(), lengths.max()), np.argsort(-lengths, kind="stable")
    free, places = [(0, lane) for lane in range(lanes)], []
    for length in lengths[order].tolist():
        places.append(free[0])
        heapq.heapreplace(free, (free[0][0] + length, free[0][1]))
    index = np.full((lanes, -(-max(free)[0] // _WINDOW) * _WINDOW), -1)
    for (at, lane), start, length in zip(places, starts[order], lengths[order]):
        index[lane, at : at + length] = np.arange(start, start + length)
    shapes = jax.eval_shape(tracker.first_state)
    state = jax.tree.map(lambda each: np.zeros((lanes, *each.shape)), shapes)
    for rows in np.split(index, index.shape[1] // _WINDOW, axis=1):
        given = _taken(fixes, rows, np.asarray(fixes.first)[rows] | (rows < 0))
        state, found = _filter(tracker.pretrained_weights()["causal"], state, given)
        yield rows, found


def _smoothed(
    fixes: Fixes, starts: np.ndarray, lengths: np.ndarray
) -> Iterator[tuple[Index, Cleaned]]:
    """Cut long tracks into overlapping pieces, and fill windows with pieces."""
    pieces = []  # Each has its first fix and its end, then those of the part that is kept.
    for start, end in zip(starts.tolist(), (starts + lengths).tolist()):
        stride = _WINDOW if end - start <= _WINDOW else _WINDOW - 2 * _MARGIN
        for at in range(start, end, stride):
            pieces.append(
                (max(at - _MARGIN, start), min(at + stride + _MARGIN, end), at, at + stride)
            )
    used: list[tuple[int, int]] = []  # Of each window, its rows in use and its number.
    places = []
    pieces.sort(key=lambda piece: piece[0] - piece[1])
    for first, end, *_ in pieces:
        fits = used and used[0][0] + end - first <= _WINDOW
        places.append(heapq.heappop(used) if fits else (0, len(used)))
        heapq.heappush(used, (places[-1][0] + end - first, places[-1][1]))

    lanes = _lanes(len(used) * _WINDOW, _WINDOW)
    index, kept = np.full((2, -(-len(used) // lanes) * lanes, _WINDOW), -1)
    begins = np.ones(index.shape, bool)
    for (at, window), (first, end, keep_from, keep_to) in zip(places, pieces):
        rows, span = np.arange(first, end), np.s_[window, at : at + end - first]
        index[span], begins[span] = rows, rows == first
        kept[span] = np.where((keep_from <= rows) & (rows < keep_to), rows, -1)
    for first in range(0, len(index), lanes):
        given = _taken(fixes, index[first : first + lanes], begins[first : first + lanes])
        yield kept[first : first + lanes], _smooth(tracker.pretrained_weights()["smoother"], given)


@tuned_jit
def _filter(weights: Params, state: PyTree, fixes: Fixes) -> tuple[PyTree, Cleaned]:
    def lane(state: PyTree, fixes: Fixes) -> tuple[PyTree, Cleaned]:
        return jax.lax.scan(lambda state, fix: tracker.advance(weights, state, fix), state, fixes)

    return jax.vmap(lane)(state, fixes)


@tuned_jit
def _smooth(weights: Params, fixes: Fixes) -> PyTree:
    passes = jax.vmap(smoother.smoothed, (None, 0))(weights, fixes)
    return tuple(results[:, -1] for results in passes)
