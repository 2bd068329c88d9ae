"""What the local gain takes from the training data."""

import jax.numpy as jnp
import numpy as np

from jmf_jax._utils.errors import InputError
from jmf_jax._utils.robust import positive, robust_mean, robust_rms
from jmf_jax.filters.local_jmfnet import Fields
from jmf_jax.learn.em import can_use_em
from jmf_jax.learn.em_large import large_statistics
from jmf_jax.learn.splits import windows
from jmf_jax.model.constraints import Constraints
from jmf_jax.model.equations import check_local, for_each_mode, read_by_sensors
from jmf_jax.model.model import Model, state_angles
from jmf_jax.model.statistics import Statistics
from jmf_jax.model.trajectories import Trajectories

_ROWS = 2**11
_UNOBSERVED = 0.3  # The typical error of a field with no sensor, as a share of its spread.


def measured_fields(
    model: Model, data: Trajectories, constraints: Constraints
) -> tuple[Fields, Statistics]:
    """And EM's statistics, whose Q and R hold only their diagonals."""
    assert model.grid is not None
    if (
        state_angles(model).any()
        or model.accuracy
        or any(map(callable, constraints.known.values()))
    ):
        raise InputError(
            "The local gain takes no angles as states, no reported accuracy and no function for "
            "Q, R or Π. Leave out the grid, and use fitted-imm."
        )
    check_local(model, "The local gain")
    if not can_use_em(model, data):
        raise InputError(
            "The local gain learns from the true state of every cell. Simulate such data with "
            "systems.System, or use EnsembleFilter."
        )
    statistics = large_statistics(model, data, constraints, by_field=True)
    xs = np.asarray(windows(data, _ROWS).states)
    xs = xs.reshape(-1, len(model.states) // model.grid.cells, model.grid.cells).swapaxes(1, 2)
    centre = robust_mean(xs)
    spread = positive(robust_rms(xs - centre), 1.0)

    typical = for_each_mode(model, jnp.repeat(centre + spread, model.grid.cells))
    u = jnp.ones(len(model.inputs)) if model.inputs else None
    numbers = np.arange(len(centre)).repeat(model.grid.cells)
    slope, field = (np.asarray(a)[0] for a in read_by_sensors(model, typical, u, numbers))
    seen = np.isfinite(data.observations).any((0, 1)) & (slope != 0)
    variances, R, unit = statistics.initial @ statistics.R, spread**2, _UNOBSERVED * spread
    for number in np.unique(field[seen].round().astype(int)):
        own = seen & (field.round() == number)
        R[number] = np.median(variances[own])
        unit[number] = min(np.sqrt(R[number] / np.median(slope[own] ** 2)), spread[number])
    return Fields(centre, spread, unit, R), statistics
