"""Run a filter over a whole data set, in groups of a few fixed shapes and bounded memory."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jmf_jax._utils.limits import COVARIANCE_DIMENSION
from jmf_jax._utils.pytree import AnyArray, replace
from jmf_jax.filters.capabilities import LearnedFilter, Smoothable, has_capability
from jmf_jax.filters.protocol import Filter
from jmf_jax.inference.run import Pass, apply_pass, bucket, filter_pass
from jmf_jax.model.model import Model
from jmf_jax.model.trajectories import Trajectories

# A group is large enough to hide the cost of a call, and its estimates take under 100 MB.
_LARGEST_GROUP = 256
# So few trajectories go in groups of this size, which takes less time than compiling for another.
_FEW, _SMALL_GROUP = 64, 4
_ROWS_PER_GROUP = 2**17
_VALUES_PER_GROUP = 2**24


def group_size(model: Model, steps: int, covariances: bool = False) -> int:
    """How many trajectories of this length to filter at once: a power of two.

    A large state is taken to have no `covariances`, unless that is said.
    """
    states = max(len(model.states), 1)
    rows = min(
        _ROWS_PER_GROUP,
        _VALUES_PER_GROUP
        // (states * (states if covariances or states <= COVARIANCE_DIMENSION else 4)),
    )
    return min(_LARGEST_GROUP, 1 << (max(1, rows // steps).bit_length() - 1))


def run_in_groups(
    filter: Filter, data: Trajectories, process: Pass = filter_pass, sd: np.ndarray | None = None
) -> Iterator[tuple[Int[np.ndarray, "group"], Trajectories, PyTree]]:
    """Yield the indices of some trajectories, their data and their estimates, as NumPy arrays.

    `sd` holds the standard deviations of each x0, which is otherwise exact.
    """
    data = jax.tree.map(np.asarray, data)
    lengths, longest = np.asarray(data.lengths), data.observations.shape[1]
    equal = (lengths == longest).all()
    padded = lengths if equal else np.array([bucket(int(length)) for length in lengths])
    # Padding costs less than compiling, so all parts of a small data set get one shape.
    if not equal and len(padded) * bucket(longest) <= 2 * _ROWS_PER_GROUP:
        padded = np.full_like(padded, bucket(longest))
    for steps in map(int, np.unique(padded)):
        members = np.flatnonzero(padded == steps)
        size = _SMALL_GROUP if len(members) <= _FEW else 1 << (len(members) - 1).bit_length()
        size = min(size, group_size(filter.model, steps, has_capability(filter, Smoothable)))
        for first in range(0, len(members), size):
            chosen = members[first : first + size]
            group = resized(_first_rows(data, steps)[np.resize(chosen, size)], steps)
            P0 = None
            if group.x0 is not None and (sd is not None or has_capability(filter, LearnedFilter)):
                # Also where it is zero, so that both kinds of start share one compiled program.
                own = np.zeros(group.x0.shape) if sd is None else sd[np.resize(chosen, size)]
                P0 = (own[..., None] ** 2 * np.eye(own.shape[1])).astype(group.x0.dtype)
            rows = group.observations, group.x0, P0, group.inputs
            estimate = apply_pass(process, filter, *rows, may_be_diffuse=False)
            real = slice(len(chosen))
            yield chosen, group[real], jax.tree.map(lambda a, n=real: np.asarray(a)[n], estimate)


def of_like_length(lengths: Int[np.ndarray, "trajectory"]) -> list[Int[np.ndarray, "part"]]:
    """Indices of trajectories that can be padded together without taking much more memory."""
    if len(lengths) * lengths.max() <= 2 * max(_ROWS_PER_GROUP, lengths.sum()):
        return [np.arange(len(lengths))]
    sizes = np.array([bucket(int(length)) for length in lengths])
    return [np.flatnonzero(sizes == size) for size in np.unique(sizes)]


def _first_rows(data: Trajectories, steps: int) -> Trajectories:
    rows = {name: getattr(data, name) for name in ("observations", "states", "inputs", "modes")}
    return replace(data, **jax.tree.map(lambda array: array[:, :steps], rows))


def resized(data: Trajectories, steps: int) -> Trajectories:
    def fit(array: AnyArray) -> np.ndarray:
        padding = [(0, 0), (0, max(0, steps - array.shape[1]))] + [(0, 0)] * (array.ndim - 2)
        return np.pad(np.asarray(array)[:, :steps], padding)

    rows = {name: getattr(data, name) for name in ("observations", "states", "inputs", "modes")}
    return Trajectories(
        x0=data.x0, lengths=np.minimum(data.lengths, steps), **jax.tree.map(fit, rows)
    )
