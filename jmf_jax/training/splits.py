"""Set recordings aside for testing and for validation."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from jmf_jax.core.errors import InputError
from jmf_jax.model.trajectories import Trajectories

TEST_SHARE = 0.2  # The customary shares.
VALIDATION_SHARE = 0.15

_MANY_TRAJECTORIES = 20  # With this many, at least three are held out.
# A recording with more than this share of the rows is cut up, since a filter trained without it
# would be no guide. More pieces would leave each too like its neighbours.
_LOPSIDED, _PIECES_IN_A_FOLD = 2 / 3, 2
_STRETCHES = 12  # Enough to sample every part of a few recordings.
_SHORTEST_STRETCH = 50  # Rows. A shorter one would measure little but the start.

Piece = tuple[int, int, int]  # A trajectory, its first row and its end.


class Fold(NamedTuple):
    trains_on: Int[np.ndarray, "trajectory"]
    validation: Trajectories | None


def hold_out(data: Trajectories, share: float) -> tuple[Trajectories, Trajectories]:
    """Split off the last trajectories, or the end of the only one."""
    if len(data) > 1:
        kept = len(data) - max(1, round(share * len(data)))
        return data[:kept], data[kept:]
    length = int(data.lengths[0])
    cut = length - round(share * length)
    if not 2 <= cut < length:
        raise InputError(f"One trajectory of {length} rows is too little to train on. Give more.")
    return _pieces(data, [(0, 0, cut)]), _pieces(data, [(0, cut, length)])


def is_scarce(data: Trajectories) -> bool:
    return len(data) < _MANY_TRAJECTORIES


def in_folds(data: Trajectories, folds: int) -> tuple[Trajectories, list[Fold]]:
    """The data to train on, and what each fold trains and validates on. The last is the product."""
    if folds > 1 and is_scarce(data):
        rows = _useful(data) * np.asarray(data.lengths)
        if rows.max() > _LOPSIDED * rows.sum():
            data = _cut(data, int(rows.argmax()), folds * _PIECES_IN_A_FOLD)
        order, everything = np.flatnonzero(_useful(data)), np.arange(len(data))
        if len(order) > 1:
            held = [order[first::folds] for first in range(min(folds, len(order)))]
            tests = [Fold(np.setdiff1d(everything, each), data[each]) for each in held]
            return data, [*tests, Fold(everything, None)]
    data, validation = hold_out(data, VALIDATION_SHARE) if folds else hold_out_stretches(data)
    return data, [Fold(np.arange(len(data)), validation)]


def _useful(data: Trajectories) -> Bool[np.ndarray, "trajectory"]:
    """The recordings on which a filter can be scored."""
    known = np.isfinite(data.observations if data.states is None else data.states)
    return np.asarray(known.any((1, 2)))


def _cut(data: Trajectories, chosen: int, count: int) -> Trajectories:
    """Cut one recording, at rows where a filter has something to start from."""
    pieces = [(i, 0, length) for i, length in enumerate(np.asarray(data.lengths).tolist())]
    seen = np.isfinite(data.observations[chosen]).sum(-1)
    starts = np.flatnonzero(seen == seen.max())
    count = int(np.clip(len(starts) // _SHORTEST_STRETCH, 1, count))
    edges = [0, *(starts[len(starts) * n // count] for n in range(1, count)), pieces[chosen][2]]
    pieces[chosen : chosen + 1] = [(chosen, a, b) for a, b in itertools.pairwise(edges)]
    return _pieces(data, pieces)


def hold_out_stretches(data: Trajectories) -> tuple[Trajectories, Trajectories]:
    """Each recording gives up some stretches. That flatters a filter which learns the route."""
    lengths = np.asarray(data.lengths)
    size = int(max(_SHORTEST_STRETCH, VALIDATION_SHARE * lengths.sum() / _STRETCHES))
    period = round(size / VALIDATION_SHARE)
    if not is_scarce(data) or np.median(lengths) < period / 2:
        return hold_out(data, VALIDATION_SHARE)
    rng, train, validation = np.random.default_rng(0), [], []
    for trajectory, length in enumerate(lengths.tolist()):
        count = round(length / period)
        edges = np.linspace(0, length, count + 1).astype(int)
        firsts = [int(rng.integers(a + 2, b - size)) for a, b in itertools.pairwise(edges)]
        validation += [(trajectory, first, first + size) for first in firsts]
        between = zip([0, *(first + size for first in firsts)], [*firsts, length])
        train += [(trajectory, first, end) for first, end in between]
    return (
        (_pieces(data, train), _pieces(data, validation))
        if validation
        else hold_out(data, VALIDATION_SHARE)
    )


def _pieces(data: Trajectories, pieces: list[Piece]) -> Trajectories:
    """If the data's x0 is known, a piece's is the true state before it, where all have one."""
    data = jax.tree.map(np.asarray, data)
    fields: dict[str, Any] = {
        name: [array[trajectory, first:end] for trajectory, first, end in pieces]
        for name in ("observations", "states", "inputs", "modes")
        if (array := getattr(data, name)) is not None
    }
    if data.x0 is not None:
        unknown = np.full(data.x0.shape[-1], np.nan)
        x0 = [
            data.x0[n]
            if first == 0
            else unknown
            if data.states is None
            else data.states[n, first - 1]
            for n, first, _ in pieces
        ]
        fields["x0"] = np.array(x0) if np.isfinite(x0).all() else None
    return Trajectories(**fields)
