"""Write simulated trajectories as a table."""

from pathlib import Path

import jax
import numpy as np

from jmf_jax.io.tables.writing import write_table
from jmf_jax.systems.system import System


def write_simulation(
    out: Path | None, system: System, seed: int, count: int, length: int | None
) -> None:
    model, data = system.model, system.sample(jax.random.key(seed), count, length)
    trajectory, step = np.indices(data.observations.shape[:2]).reshape(2, -1)
    columns = [("trajectory", trajectory), ("time", np.round((step + 1) * (model.dt or 1.0), 9))]
    for names, values in ((model.states, data.states), (model.observations, data.observations)):
        columns += zip(names, np.asarray(values)[trajectory, step].T)
    columns.append(("mode", np.array(model.mode_names)[np.asarray(data.modes).ravel()]))
    write_table(out, columns)
