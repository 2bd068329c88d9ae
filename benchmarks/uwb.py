"""Track a robot from four raw UWB ranges: a nonlinear model of one's own, by the public API.

    python benchmarks/uwb.py PATH/TO/UWB-dataset

Every drive is scored by filters that never saw it. Finished folds are kept, so it resumes.
"""

import argparse
import itertools
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import least_squares

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import jmf_jax as jmf
from benchmarks.records import RESULTS, add_record, read_records
from benchmarks.uwb_data import ANCHORS, DT, Drive, read_drives

FILTERS = ("fitted-imm", "kalmannet", "jmfnet", "neural-imm")
SEEDS = 3

STATES = ("x", "vx", "y", "vy")
TAG_HEIGHT = 1.0  # Metres.
TURN_RATE = 0.8
# Lag (s), the rig's yaw (rad), the ranges' scale error, and each anchor's offset (m).
UNCALIBRATED = np.zeros(3 + len(ANCHORS))


def ranges(
    sensor: Float[Array, "7"], x: Float[Array, "4"], u: Float[Array, "12"]
) -> Float[Array, "4"]:
    """The inputs are the anchors' positions, which differ from drive to drive."""
    lag, yaw, scale, offsets = *sensor[:3], sensor[3:]
    east, north = x[::2] - lag * x[1::2]
    tag = jnp.array([east - yaw * north, north + yaw * east, TAG_HEIGHT])
    return (1 + scale) * jnp.linalg.norm(u.reshape(-1, 3) - tag[None], axis=1) + offsets


def calibrate_sensor(data: jmf.Trajectories) -> Float[np.ndarray, "7"]:
    """Robust least squares on the training drives' true states."""
    usable = np.isfinite(data.states).all(-1) & np.isfinite(data.observations).all(-1)
    ys, xs, us = (array[usable] for array in (data.observations, data.states, data.inputs))

    def residuals(sensor: Array) -> Array:
        errors = ys - jax.vmap(ranges, (None, 0, 0))(sensor, xs, us)
        # Most of an error is common to all four ranges, and the bearing lies in the rest.
        return jnp.ravel(errors - 0.75 * errors.mean(1, keepdims=True))

    def in_numpy(function: Callable[[Array], Array]) -> Callable[[np.ndarray], np.ndarray]:
        compiled = jax.jit(function)
        return lambda sensor: np.array(compiled(sensor), float)

    value, slope = in_numpy(residuals), in_numpy(jax.jacfwd(residuals))
    return least_squares(value, UNCALIBRATED, slope, loss="soft_l1", f_scale=0.03).x


def model(sensor: Float[np.ndarray, "7"]) -> jmf.Model:
    h = jax.tree_util.Partial(ranges, jnp.asarray(sensor))
    return jmf.Model(
        [
            jmf.Mode(jmf.motion.constant_velocity(STATES, DT), h, name="straight"),
            jmf.Mode(jmf.motion.constant_turn(STATES, TURN_RATE, DT), h, name="left"),
            jmf.Mode(jmf.motion.constant_turn(STATES, -TURN_RATE, DT), h, name="right"),
        ],
        states=STATES,
        observations=ANCHORS,
        inputs=[f"{anchor}_{axis}" for anchor in ANCHORS for axis in "xyz"],
    )


def inputs(drive: Drive) -> Float[np.ndarray, "row 12"]:
    return np.tile(drive.anchors.ravel(), (len(drive.times), 1))


def trajectories(drives: list[Drive]) -> jmf.Trajectories:
    return jmf.Trajectories(
        observations=[drive.ranges for drive in drives],
        states=[drive.states() for drive in drives],
        inputs=[inputs(drive) for drive in drives],
    )


def folds(drives: list[Drive]) -> dict[str, list[Drive]]:
    """The drives that each fold holds out: one of each route, or a whole route."""
    routes = {route: [drive for drive in drives if drive.route == route] for route in "AB"}
    by_drive = {f"drives{i}": list(pair) for i, pair in enumerate(zip(*routes.values()))}
    return by_drive | {f"route{route}": held for route, held in routes.items()}


def held_out_rmse(name: str, seed: int, drives: list[Drive], held: list[Drive]) -> dict[str, float]:
    held_names = {drive.name for drive in held}
    data = trajectories([drive for drive in drives if drive.name not in held_names])
    filter = jmf.fit(name, model(calibrate_sensor(data)), data, seed)
    means = [jmf.run(filter, drive.ranges, inputs=inputs(drive)).mean for drive in held]
    return {d.name: d.rmse(d.times, np.asarray(mean)[:, ::2]) for d, mean in zip(held, means)}


def authors_rmse(drives: list[Drive]) -> dict[str, dict[str, float]]:
    """Their sixteen figures, from their own estimates. They must match what they published."""
    found = {
        name: {d.name: d.rmse(d.authors[name][:, 0], d.authors[name][:, 1:]) for d in drives}
        for name in ("LS", "ESKF")
    }
    for name, figures in found.items():
        np.testing.assert_allclose(
            list(figures.values()), [d.published[name] for d in drives], atol=1e-3
        )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("upstream", type=Path, help="the folder that holds Dynamic_measurements")
    parser.add_argument("--filter", nargs="+", choices=FILTERS, default=FILTERS)
    parser.add_argument("--seeds", type=int, default=SEEDS)
    parser.add_argument("--out", type=Path, default=RESULTS / "uwb.jsonl")
    args = parser.parse_args()
    drives = read_drives(args.upstream)
    for name, figures in authors_rmse(drives).items():
        add_record(args.out, f"authors_{name}", {"rmse": figures})
    held_out = folds(drives)
    for name, fold, seed in itertools.product(args.filter, held_out, range(args.seeds)):
        if (run := f"{fold}_{name}_seed={seed}") not in read_records(args.out):
            add_record(args.out, run, {"rmse": held_out_rmse(name, seed, drives, held_out[fold])})
        print(run, read_records(args.out)[run], flush=True)


if __name__ == "__main__":
    main()
