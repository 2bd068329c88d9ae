"""A lithium-ion cell as an equivalent circuit: its charge, and the voltage over one RC pair."""

import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jmf_jax as jmf
from jmf_jax.model.mode import evaluate
from jmf_jax.model.model import first_mode_only, with_shifts

CAPACITY, STEP = 2.99491 * 3600, 5.0  # Coulombs, and seconds between rows.
MODES = ("discharge", "rest", "charge")
# The wrong start: at a true charge of 0.75, the filter is told 0.45 ± 0.3.
TRUE_CHARGE, TOLD, TOLD_COV = 0.75, np.array([0.45, 0.0]), np.diag([0.3, 0.02]) ** 2


def model(ocv: Path, **settings: object) -> jmf.Model:
    """`ocv` tabulates the open-circuit voltage. Each mode has its own R0, R1 and time constant."""
    charge, volts = pd.read_csv(ocv).to_numpy().T

    def mode(j: int) -> jmf.Mode:
        def f(x: jax.Array, u: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
            kept = jnp.exp(-STEP / jnp.exp(p["log_tau"][j]))
            rc = kept * x[1] + (1 - kept) * p["R1"][j] * u[0]
            return jnp.stack([x[0] + STEP * u[0] / CAPACITY, rc])

        def h(x: jax.Array, u: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
            return jnp.stack([jnp.interp(x[0], charge, volts) + x[1] + p["R0"][j] * u[0]])

        return jmf.Mode(f, h, name=MODES[j])

    parameters = {
        "R0": jmf.Parameter([0.03] * 3, 0.015),
        "R1": jmf.Parameter([0.02] * 3, 0.015),
        "log_tau": jmf.Parameter([np.log(60)] * 3, 1.0),
    }
    modes = [mode(j) for j in range(len(MODES))]
    return jmf.Model(modes, ["soc", "rc"], ["voltage"], ["current"], STEP, parameters, **settings)


def cycles(table: pd.DataFrame) -> jmf.Trajectories:
    """Each cycle starts full and at rest. The RC voltage has no truth."""
    parts = [rows.assign(rc=np.nan) for _, rows in table.groupby("trajectory")]
    ys, xs, us = (
        [rows[names].to_numpy() for rows in parts]
        for names in (["voltage"], ["soc", "rc"], ["current"])
    )
    return jmf.Trajectories(ys, xs, [1.0, 0.0], us)


def scores(table: pd.DataFrame, filter: jmf.Filter) -> dict[str, float | None]:
    """The charge's RMSE in percent and its coverage, as means over the cycles, from both starts."""
    found: dict[str, list[float]] = {}
    for _, rows in table.groupby("trajectory"):
        late = rows.iloc[int(np.argmax(rows["soc"] <= TRUE_CHARGE)) :]
        for name, part, x0, P0 in (("exact", rows, [1, 0], None), ("wrong", late, TOLD, TOLD_COV)):
            estimate = jmf.run(filter, part[["voltage"]], x0, P0, part[["current"]])
            error = np.asarray(estimate.mean)[:, 0] - part["soc"].to_numpy()
            found.setdefault(name, []).append(100 * np.sqrt(np.mean(error**2)))
            if estimate.cov is not None:
                inside = np.abs(error) < 1.96 * np.sqrt(np.asarray(estimate.cov)[:, 0, 0])
                found.setdefault(f"{name} coverage", []).append(inside.mean())
    return {name: float(np.mean(values)) for name, values in found.items()}


def tuned_ekf(model: jmf.Model, table: pd.DataFrame) -> jmf.Filter:
    """One mode, with least-squares parameters and the noise that suits the training cycles."""
    from scipy.optimize import least_squares

    model, data = first_mode_only(model), cycles(table)

    def with_values(values: np.ndarray) -> jmf.Model:
        names = sorted(model.parameters)
        return with_shifts(model, {name: jnp.full(len(MODES), v) for name, v in zip(names, values)})

    @jax.jit
    def misfit(values: jax.Array) -> jax.Array:
        mode, p = model.modes[0], {n: q.value for n, q in with_values(values).parameters.items()}

        def row(rc: jax.Array, each: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
            soc, u, y = each
            rc = evaluate(mode.f, jnp.stack([soc, rc]), u, p)[1]
            return rc, (evaluate(mode.h, jnp.stack([soc, rc]), u, p) - y)[0]

        rows = np.nan_to_num(data.states[..., 0]), data.inputs, np.nan_to_num(data.observations)
        errors = jax.vmap(lambda *cycle: jax.lax.scan(row, 0.0, cycle)[1])(*rows)
        return errors[np.isfinite(data.observations[..., 0])]

    # Unbounded, the time constant grows to days, and the RC voltage then mimics the charge.
    fitted = with_values(least_squares(misfit, np.zeros(3), jax.jacfwd(misfit), (-2, 2)).x)
    levels = itertools.product((3e-5, 1e-4, 3e-4), (1e-4, 1e-3, 3e-3), (0.01, 0.03, 0.1, 0.3))
    filters = [
        jmf.KalmanFilter(fitted, jmf.Statistics([a * a, b * b], r * r)) for a, b, r in levels
    ]
    return min(filters, key=lambda f: sum(map(scores(table, f).get, ("exact", "wrong"))))
