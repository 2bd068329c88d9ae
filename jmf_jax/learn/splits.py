"""Set recordings aside for testing and for validation."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from jmf_jax._utils.errors import InputError
from jmf_jax.model.trajectories import Trajectories

TEST_SHARE = 0.2
_ONE_IN = 5  # Recordings, held out for validation.
_LARGEST_SHARE = 0.4  # Of all rows. A filter trained without a larger recording would be no guide.
_SHORTEST_STRETCH = 50  # Rows. A shorter one would measure little but the start.
Piece = tuple[int, int, int]  # A trajectory, its first row and its end.


class Split(NamedTuple):
    """All that may be trained on, the part that is while choosing, and the data to choose by."""

    data: Trajectories
    trains_on: Int[np.ndarray, "trajectory"]
    validation: Trajectories


def hold_out(data: Trajectories, share: float) -> tuple[Trajectories, Trajectories]:
    """Split off the last trajectories, or the end of the only one."""
    if len(data) > 1:
        kept = len(data) - max(1, round(share * len(data)))
        return data[:kept], data[kept:]
    length = int(data.lengths[0])
    cut = length - round(share * length)
    if not 2 <= cut < length:
        raise InputError(f"One trajectory of {length} rows is too little to train on. Give more.")
    return in_pieces(data, [(0, 0, cut)]), in_pieces(data, [(0, cut, length)])


def for_validation(data: Trajectories) -> Split:
    """Hold out every fifth recording, from the last. One with most of the rows is cut up first."""
    rows = scorable(data) * np.asarray(data.lengths)
    for index in np.flatnonzero(rows > _LARGEST_SHARE * rows.sum())[::-1]:
        data = cut_up(data, int(index), round(_ONE_IN * rows[index] / rows.sum()))
    if len(usable := np.flatnonzero(scorable(data))) < 2:
        kept, validation = hold_out(data, 1 / _ONE_IN)
        return Split(kept, np.arange(len(kept)), validation)
    held = np.sort(usable[::-_ONE_IN])
    return Split(data, np.setdiff1d(np.arange(len(data)), held), data[held])


def scorable(data: Trajectories) -> Bool[np.ndarray, "trajectory"]:
    """The recordings on which a filter can be scored."""
    if data.modes is not None:
        return np.asarray(data.modes).max(1) >= 0
    known = np.isfinite(data.observations if data.states is None else data.states)
    return np.asarray(known.any((1, 2)))


def cut_up(data: Trajectories, chosen: int, count: int) -> Trajectories:
    """Cut one recording, at rows where a filter has something to start from."""
    pieces = [(i, 0, length) for i, length in enumerate(np.asarray(data.lengths).tolist())]
    seen = np.isfinite(data.observations[chosen]).sum(-1)
    starts = np.flatnonzero(seen == seen.max())
    count = int(np.clip(len(starts) // _SHORTEST_STRETCH, 1, count))
    edges = [0, *(starts[len(starts) * n // count] for n in range(1, count)), pieces[chosen][2]]
    pieces[chosen : chosen + 1] = [(chosen, a, b) for a, b in itertools.pairwise(edges)]
    return in_pieces(data, pieces)


def windows(
    data: Trajectories, rows: int, longest: int = 1000, always: bool = False
) -> Trajectories:
    """About so many rows from all over the data, cut to `longest` if need be, or `always`."""
    length = int(np.max(data.lengths))
    if len(data) * length <= rows and not (always and length > longest):
        return data
    steps = min(length, longest)
    return spread_windows(data, steps, max(rows // steps, 1))


def spread_windows(data: Trajectories, steps: int, count: int) -> Trajectories:
    """At most `count` windows of up to `steps` rows, evenly spread over the recordings."""
    pieces = [
        (trajectory, first, min(first + steps, length))
        for trajectory, length in enumerate(np.asarray(data.lengths).tolist())
        for first in range(0, max(length - steps // 2, 1), steps)
    ]
    chosen = np.linspace(0, len(pieces) - 1, min(len(pieces), count)).astype(int)
    return in_pieces(data, [pieces[n] for n in chosen])


def in_pieces(data: Trajectories, pieces: list[Piece]) -> Trajectories:
    """If the data's x0 is known, a piece's is the true state before it, where all have one."""
    data = jax.tree.map(np.asarray, data)
    fields: dict[str, Any] = {
        name: [array[trajectory, first:end] for trajectory, first, end in pieces]
        for name in ("observations", "states", "inputs", "modes")
        if (array := getattr(data, name)) is not None
    }
    if data.x0 is not None:
        unknown = np.full(data.x0.shape[-1], np.nan)
        before = [unknown if data.states is None else data.states[n, t - 1] for n, t, _ in pieces]
        x0 = [data.x0[n] if first == 0 else x for (n, first, _), x in zip(pieces, before)]
        fields["x0"] = np.array(x0) if np.isfinite(x0).all() else None
    return Trajectories(**fields)
