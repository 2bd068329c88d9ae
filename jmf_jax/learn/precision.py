"""Training runs in float32, except on data that float32 cannot hold, such as map coordinates."""

import jax
import numpy as np
from jaxtyping import Float

from jmf_jax._utils.compiling import tuned_jit
from jmf_jax._utils.pytree import AnyArray, T, replace
from jmf_jax.model.equations import observe
from jmf_jax.model.model import Model, accuracy_inputs
from jmf_jax.model.trajectories import Trajectories

_ROWS_EXAMINED = 4096  # Enough for a median, and quick on any recording.
_TOLERATED_ROUNDING = 1e-3  # As a share of the typical change from one row to the next.

_observed = tuned_jit(observe)


def needs_float64(model: Model, data: Trajectories) -> bool:
    """Whether rounding to float32 would blur the steps of the recordings or of the states."""
    columns = [data.observations, data.states, data.x0]
    if data.inputs is not None and model.inputs:
        read = ~accuracy_inputs(model) & ~np.isin(model.inputs, "dt")
        columns.append(np.asarray(data.inputs)[..., np.flatnonzero(read)])
    if data.states is None and model.states and (data.inputs is not None or not model.inputs):
        # Ranges to anchors in map coordinates are small, but are far from those of the origin.
        u = None if data.inputs is None else data.inputs[0, 0]
        at_origin = np.asarray(_observed(model, np.zeros(model.shape[:2]), u)[0], float)
        columns.append(np.asarray(data.observations[0]) - at_origin)
    return any(map(loses_detail, columns)) or is_far_out([mode.h for mode in model.modes])


def loses_detail(values: Float[AnyArray, "*time column"] | None) -> bool:
    if values is None or values.dtype != np.float64 or not values.size:
        return False
    for column in np.asarray(values).reshape(-1, values.shape[-1]).T:
        if (seen := column[np.isfinite(column)][:_ROWS_EXAMINED]).size:
            changes = np.abs(np.diff(seen))
            change = np.median(changes[changes > 0]) if changes.any() else 1.0
            if np.median(np.abs(seen)) * 2.0**-24 > _TOLERATED_ROUNDING * change:
                return True
    return False


def is_far_out(tree: object) -> bool:
    """The same for numbers that have no order in time. Their typical change is taken as 1."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if np.asarray(leaf).dtype == np.float64]
    sizes = (np.abs(array).max(initial=0, where=np.isfinite(array)) for array in arrays)
    return any(size * 2.0**-24 > _TOLERATED_ROUNDING for size in sizes)


def with_whole_constants(filter: T, model: Model) -> T:
    """A trained filter, with the user's equations in place of their rounded copies."""

    def is_model(node: object) -> bool:
        return isinstance(node, Model)

    return jax.tree.map(
        lambda node: replace(node, modes=model.modes) if is_model(node) else node,
        filter,
        is_leaf=is_model,
    )
