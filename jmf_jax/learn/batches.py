"""Where `fit_sgd` gets its batches, and the plain kind: windows that stand alone."""

import abc
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from jmf_jax._utils.pytree import replace
from jmf_jax.learn import devices
from jmf_jax.model.trajectories import Trajectories

# Given the first update and a count, their batches: a pytree of [update, slot, ...].
Cut = Callable[[int, int], PyTree]


class Batches(abc.ABC):
    """A source of batches with `size` slots."""

    size: int

    @abc.abstractmethod
    def epoch(self, rng: np.random.Generator, updates: int) -> Cut:
        """Plan so many updates."""

    def idle(self, filter: PyTree) -> PyTree:
        """What is carried into an epoch's first batch. None if every batch stands alone."""
        return None


class Samples(Batches):
    """Independent samples. For each epoch `draw` gives a pytree of [sample, ...] to pick from."""

    def __init__(self, draw: Callable[[np.random.Generator], PyTree], size: int) -> None:
        self.draw, self.size = draw, devices.width(size)

    def epoch(self, rng: np.random.Generator, updates: int) -> Cut:
        samples = jax.tree.map(np.asarray, self.draw(rng))
        chosen = rng.integers(len(jax.tree.leaves(samples)[0]), size=(updates, self.size))
        return lambda first, count: jax.tree.map(
            lambda a: a[chosen[first : first + count]], samples
        )


class Windows(Batches):
    """Stretches of `rows` rows, with no padding. Their x0 is the true state before them.

    Where no state is fully known, recordings that have an x0 are taken whole, and others are cut
    anywhere and have none.
    """

    def __init__(self, data: Trajectories, size: int, rows: int) -> None:
        self.data, self.size = jax.tree.map(np.asarray, data), size
        lengths, states, x0 = self.data.lengths, self.data.states, self.data.x0
        self.before: np.ndarray | None = None
        if states is not None and np.isfinite(states).all(-1).any():
            first = np.full_like(states[:, :1], np.nan) if x0 is None else x0[:, None]
            self.before = np.concatenate([first, states[:, :-1]], 1)
        elif x0 is not None:
            self.before = np.pad(
                x0[:, None], ((0, 0), (0, lengths.max() - 1), (0, 0)), constant_values=np.nan
            )
            rows = int(np.median(lengths))
        left = lengths[:, None] - np.arange(lengths.max())
        if self.before is not None:
            left = left * np.isfinite(self.before[:, : left.shape[1]]).all(-1)
        self.rows = int(min(rows, left.max()))
        self.starts = np.argwhere(left >= self.rows)

    def epoch(self, rng: np.random.Generator, updates: int) -> Cut:
        chosen = rng.integers(len(self.starts), size=(updates, self.size))
        return lambda first, count: self.cut(chosen[first : first + count])

    def cut(self, chosen: np.ndarray) -> Trajectories:
        """The windows with these numbers."""
        trajectory, first = np.moveaxis(self.starts[chosen], -1, 0)
        at = trajectory[..., None], first[..., None] + np.arange(self.rows)
        rows = {n: getattr(self.data, n) for n in ("observations", "states", "inputs", "modes")}
        return replace(
            self.data,
            **jax.tree.map(lambda array: array[at], rows),
            x0=None if self.before is None else self.before[trajectory, first],
            lengths=np.full(chosen.shape, self.rows),
        )
