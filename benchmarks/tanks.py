"""Two cascaded tanks: the usual model, and its score.

The model knows that the lower tank is full at 10 V, and nothing of the upper one's overflow.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jmf_jax as jmf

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
