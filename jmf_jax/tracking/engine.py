"""Run the tracker over many tracks of unequal length, in two compiled shapes and bounded memory."""

import heapq
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree
from tqdm import tqdm

from jmf_jax.core.compiling import tuned_jit
from jmf_jax.core.pytree import Params, choose
from jmf_jax.tracking import tracker

_CHUNK = 512  # Fixes in one call.
_LANES, _COST_OF_LANES = 32, 5  # So many tracks side by side take about five times as long as one.
_GROUP = 2**18  # Fixes whose updates are held for the smoother: some 50 MB.


class Steps(NamedTuple):
    """The fixes, by track and then by time, each relative to the one before."""

    step: Float[np.ndarray, "fix 2"]
    dt: Float[np.ndarray, "fix"]
    accuracy: Float[np.ndarray, "fix"]
    first: Bool[np.ndarray, "fix"]


class Result(NamedTuple):
    offset: Float[np.ndarray, "fix 2"]
    velocity: Float[np.ndarray, "fix 2"]
    sd: Float[np.ndarray, "fix"]
    mode_probs: Float[np.ndarray, "fix mode"]
    outlier: Float[np.ndarray, "fix"]


def clean(steps: Steps, causal: bool, progress: bool = False) -> Result:
    count, starts = len(steps.dt), np.flatnonzero(steps.first)
    lengths = np.diff(starts, append=count)
    shapes = (2,), (2,), (), (len(tracker.MODES),), ()
    result = Result(*(np.zeros((count, *shape), np.float32) for shape in shapes))
    order = np.argsort(-lengths, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(np.cumsum(lengths[order]) // _GROUP)) + 1)
    with tqdm(total=count, unit=" fixes", disable=not progress or count < _GROUP // 4) as bar:
        for group in groups:
            rows = _packed(starts[group], lengths[group])
            for chunk, found in _passes(steps, rows, causal, bar.update):
                for whole, part in zip(result, found):
                    whole[chunk[chunk >= 0]] = np.asarray(part)[chunk >= 0]
    for index in (0, 1):  # A track shows its noise only from its third fix on.
        result.sd[starts[lengths > 2] + index] = result.sd[starts[lengths > 2] + 2]
    result.offset[np.repeat(lengths <= 2, lengths)] = 0
    return result


def _packed(starts: np.ndarray, lengths: np.ndarray) -> Int[np.ndarray, "chunk row lane"]:
    """Lay the tracks end to end in lanes, each in the shortest so far. -1 is padding."""
    lanes = _LANES if lengths.sum() > _COST_OF_LANES * max(lengths.max(), 8 * _CHUNK) else 1
    free, places = [(0, lane) for lane in range(lanes)], []
    for length in lengths.tolist():
        places.append(free[0])
        heapq.heapreplace(free, (free[0][0] + length, free[0][1]))
    rows = np.full((-(-max(free)[0] // _CHUNK) * _CHUNK, lanes), -1)
    for (at, lane), start, length in zip(places, starts, lengths):
        rows[at : at + length, lane] = np.arange(start, start + length)
    return rows.reshape(-1, _CHUNK, lanes)


def _passes(
    steps: Steps, rows: np.ndarray, causal: bool, done: Callable[[int], object]
) -> Iterator[tuple[np.ndarray, tuple[Array, ...]]]:
    def zeros(make: Callable[[], PyTree]) -> PyTree:
        return jax.tree.map(
            lambda a: np.zeros((rows.shape[2], *a.shape), a.dtype), jax.eval_shape(make)
        )

    state, held = zeros(tracker.first_state), []
    for chunk in rows:
        given = (column[chunk].astype(np.float32) for column in steps[:3])
        state, updates, found = _forward(
            tracker.pretrained_weights(), state, *given, steps.first[chunk] | (chunk < 0)
        )
        done(int((chunk >= 0).sum()))
        if causal:
            yield chunk, (*found, updates.mode_probs, updates.outlier)
        else:
            held.append((chunk, jax.block_until_ready(updates)))
    later = zeros(tracker.no_later_fixes)._replace(period=np.ones(rows.shape[2], np.float32))
    for chunk, updates in reversed(held):
        later, found = _backward(later, updates)
        yield chunk, (*found, updates.mode_probs, updates.outlier)


@tuned_jit
def _forward(weights: Params, state: PyTree, *rows: Array) -> PyTree:
    def one(state: PyTree, step: Array, dt: Array, accuracy: Array, first: Array) -> PyTree:
        state = choose(first, tracker.first_state(), state)
        state, update = tracker.advance(weights, state, step, dt, accuracy)
        return state, (update, tracker.filtered(update))

    state, outputs = jax.lax.scan(lambda state, row: jax.vmap(one)(state, *row), state, rows)
    return state, *outputs


@tuned_jit
def _backward(later: PyTree, updates: PyTree) -> PyTree:
    return jax.lax.scan(jax.vmap(tracker.step_back), later, updates, reverse=True)
