"""Two cascaded tanks: the usual model, and its score.

The model knows that the lower tank is full at 10 V, and nothing of the upper one's overflow.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jmf_jax as jmf
from jmf_jax.filters.gated_imm import GatedIMM
from jmf_jax.filters.outliers import Gate
from jmf_jax.filters.start import Start
from jmf_jax.model.equations import move
from jmf_jax.model.model import with_shifts

STEP, OBSERVED_ROWS = 4.0, 50


def rate(x: jax.Array, u: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    upper, lower = jnp.sqrt(x)
    return jnp.stack([p["k4"] * u[0] - p["k1"] * upper, p["k2"] * upper - p["k3"] * lower])


def model() -> jmf.Model:
    mode = jmf.Mode(jmf.motion.ode(rate, steps=2), lambda x, u: x[1:])
    parameters = {f"k{n}": jmf.Parameter(0.05, 0.05, bounds=(0, None)) for n in range(1, 5)}
    bounds = {"upper": (0, None), "lower": (0, 10)}
    return jmf.Model([mode], list(bounds), ["level"], ["pump"], STEP, parameters, bounds=bounds)


def recording(table: pd.DataFrame) -> jmf.Trajectories:
    return jmf.Trajectories(table[["level"]], inputs=table[["pump"]])


def scores(table: pd.DataFrame, filter: jmf.Filter) -> dict[str, float]:
    """The RMSE of a free run to the end of the record, after its first rows were observed."""
    levels, steps = table["level"].to_numpy(), len(table) - OBSERVED_ROWS
    ahead = jmf.forecast(filter, levels[:OBSERVED_ROWS], steps=steps, inputs=table[["pump"]])
    error = np.asarray(ahead.observations)[:, 0] - levels[OBSERVED_ROWS:]
    return {"rmse": float(np.sqrt(np.mean(error**2)))}


def least_squares(model: jmf.Model, table: pd.DataFrame) -> jmf.Filter:
    """The constants whose free run fits the training record best, in a Kalman filter."""
    from scipy import optimize

    def with_values(values: jax.Array) -> jmf.Model:
        return with_shifts(model, dict(zip(sorted(model.parameters), values)))

    @jax.jit
    def misfit(values: jax.Array) -> jax.Array:
        def row(x: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
            x = move(with_values(values[2:]), x[None], u)[0]
            return x, x[1]

        return (
            jax.lax.scan(row, values[:2], table[["pump"]].to_numpy())[1] - table["level"].to_numpy()
        )

    first = np.array([5.0, table["level"].iloc[0], 0, 0, 0, 0])
    values = optimize.least_squares(misfit, first, jax.jacfwd(misfit)).x
    start = Start(
        jnp.array(values[:2]), jnp.full(2, 3.0), jnp.array([0.1]), jnp.array([[0.0, 1]]), 1
    )
    kalman = jmf.KalmanFilter(with_values(values[2:]), jmf.Statistics(1e-4, 1e-2))
    return GatedIMM(kalman.model, kalman.statistics, start, Gate(jnp.inf, 1.0, jnp.inf))
