"""How formats 1 and 2 split the recordings. A run's fingerprint of its data depends on that."""

import itertools

import numpy as np

from jmf_jax._utils.pytree import replace
from jmf_jax.learn.splits import Piece, cut_up, hold_out, in_pieces, scorable
from jmf_jax.model.trajectories import Trajectories

_MANY, _SHARE, _STRETCHES, _SHORTEST_STRETCH = 20, 0.15, 12, 50


def old_split(data: Trajectories, folds: int) -> tuple[Trajectories, Trajectories]:
    """The training data and the first validation data. Format 1 had no folds."""
    if len(data) < _MANY and folds == 0:
        return _stretches(data)
    if len(data) < _MANY and folds > 1:
        rows = _scorable(data) * np.asarray(data.lengths)
        if rows.max() > 2 / 3 * rows.sum():
            data = cut_up(data, int(rows.argmax()), 2 * folds)
        if len(usable := np.flatnonzero(_scorable(data))) > 1:
            return data, data[usable[::folds]]
    return hold_out(data, _SHARE)


def _stretches(data: Trajectories) -> tuple[Trajectories, Trajectories]:
    lengths = np.asarray(data.lengths)
    size = int(max(_SHORTEST_STRETCH, _SHARE * lengths.sum() / _STRETCHES))
    period, rng = round(size / _SHARE), np.random.default_rng(0)
    train: list[Piece] = []
    validation: list[Piece] = []
    for trajectory, length in enumerate(lengths.tolist() * int(np.median(lengths) >= period / 2)):
        edges = np.linspace(0, length, round(length / period) + 1).astype(int)
        firsts = [int(rng.integers(a + 2, b - size)) for a, b in itertools.pairwise(edges)]
        validation += [(trajectory, first, first + size) for first in firsts]
        between = zip([0, *(first + size for first in firsts)], [*firsts, length])
        train += [(trajectory, first, end) for first, end in between]
    if not validation:
        return hold_out(data, _SHARE)
    return in_pieces(data, train), in_pieces(data, validation)


def _scorable(data: Trajectories) -> np.ndarray:
    return scorable(replace(data, modes=None))
