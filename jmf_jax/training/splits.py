"""Set recordings aside for testing and for validation."""

import itertools
from typing import Any

import jax
import numpy as np

from jmf_jax.core.errors import InputError
from jmf_jax.model.trajectories import Trajectories

TEST_SHARE = 0.2  # The customary shares.
VALIDATION_SHARE = 0.15

_MANY_TRAJECTORIES = 20  # With this many, at least three are held out.
_STRETCHES = 12  # Enough to sample every part of a few recordings.
_SHORTEST_STRETCH = 50  # Rows. A shorter one would measure little but the start.

Piece = tuple[int, int, int]  # A trajectory, its first row and its end.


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


def hold_out_validation(data: Trajectories) -> tuple[Trajectories, Trajectories]:
    """Of a few long recordings no single one is typical, so each gives up some stretches."""
    lengths = np.asarray(data.lengths)
    size = int(max(_SHORTEST_STRETCH, VALIDATION_SHARE * lengths.sum() / _STRETCHES))
    period = round(size / VALIDATION_SHARE)
    if len(data) >= _MANY_TRAJECTORIES or np.median(lengths) < period / 2:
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
