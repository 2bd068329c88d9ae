"""What a model's equations show of their geometry, found by evaluating them at typical points."""

import itertools
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jmf_jax._utils.compiling import over_rows
from jmf_jax.model import equations
from jmf_jax.model.frames import Vectors
from jmf_jax.model.geometry import axes_of
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, accuracy_inputs, state_angles

_VERTICAL = re.compile(r"(?i).*z|up|down|u|d|alt.*|height|depth")  # Names of a third axis.
_TOLERANCE = 1e-3
_MOST_MIRRORED_SCALARS = 4  # Every choice of their signs is tried.


class Probes(NamedTuple):
    """Typical states with their inputs, and each mode's Jacobians there."""

    xs: Float[np.ndarray, "probe state"]
    us: Float[np.ndarray, "probe input"] | None
    F: Float[np.ndarray, "probe mode state state"]
    H: Float[np.ndarray, "probe mode obs state"]


class Structure(NamedTuple):
    """A model's geometry.

    Attributes:
        state_vectors: The position, then any velocity and acceleration. Empty if the model
            has no direction of travel.
        observed_vectors: The observations that read one of those vectors.
        velocity: Its indices, if it is a state.
        heading: Its index, if the model declares one.
        local_states: Those that are neither a position nor an angle.
        local_inputs: Likewise.
        sensor_inputs: Those that neither f nor h reads, which describe the sensor.
        mirror: The signs of the states in a mirror image that the modes also describe.
    """

    state_vectors: Vectors
    observed_vectors: Vectors
    velocity: tuple[int, ...] | None
    heading: int | None
    local_states: Bool[np.ndarray, "state"]
    local_inputs: Bool[np.ndarray, "input"]
    sensor_inputs: Bool[np.ndarray, "input"]
    mirror: Float[np.ndarray, "state"] | None


@over_rows
def evaluated(model: Model, x: Array, u: Inputs) -> tuple[Array, Array]:
    """Each mode's f and h."""
    xs = equations.for_each_mode(model, x)
    return equations.move(model, xs, u), equations.observe(model, xs, u)


def find_structure(model: Model, probes: Probes) -> Structure:
    size, axes = len(model.states), axes_of(model)
    # A state is "carried" if f just adds to it, as to a position: its column of F is a unit vector.
    carried = np.isclose(probes.F, np.eye(size)[None, None], atol=1e-6).all((0, 1, 2))
    place = np.isin(range(size), [axis.position for axis in axes])
    place |= (carried & (probes.H != 0).any((0, 1, 2))) | state_angles(model)
    # Probe near the origin. At map coordinates in the millions, a step would be lost in rounding.
    xs = np.where(place & carried, np.linspace(0.3, 0.7, size), probes.xs)

    declared = model.geometry is not None
    is_3d = len(axes) > 2 and (declared or _VERTICAL.fullmatch(model.states[axes[2].position]))
    spatial, heading = axes[: 3 if is_3d else 2], model.geometry.heading if model.geometry else None
    vectors = tuple(kind for kind in zip(*spatial) if len(kind) > 1 and None not in kind)
    has_velocity = bool(vectors) and spatial[0].velocity is not None
    if vectors and not has_velocity and heading is None:
        position, moved = list(vectors[0]), _outputs(model, xs, probes.us)[0][:, 0]
        travels = not np.allclose(moved[:, position], xs[:, position], atol=1e-6)
        vectors = vectors if carried[position].all() and travels else ()
    local_inputs, sensor_inputs = _input_roles(model, xs, probes.us)
    return Structure(
        vectors,
        _observed_vectors(probes.H, vectors),
        vectors[1] if has_velocity else None,
        heading,
        ~place,
        local_inputs,
        sensor_inputs,
        _mirror(model, xs, probes.us, vectors),
    )


def _outputs(model: Model, xs: np.ndarray, us: np.ndarray | None) -> list[np.ndarray]:
    return [part[0] for part in evaluated(model, xs[None], None if us is None else us[None])]


def _observed_vectors(H: np.ndarray, vectors: Vectors) -> Vectors:
    """Observations whose Jacobian by a vector is the identity, and zero by the vectors before."""
    found, free = [], np.ones(H.shape[2], bool)
    for vector in vectors:
        block = H[..., list(vector)]
        readers = [
            np.flatnonzero(
                free & np.isclose(block, unit[None, None, None], atol=0.2).all((0, 1, 3))
            )
            for unit in np.eye(len(vector))
        ]
        found += [tuple(map(int, each)) for each in zip(*readers)]
        free &= (block == 0).all((0, 1, 3))
    return tuple(found)


def _input_roles(model: Model, xs: np.ndarray, us: np.ndarray | None) -> tuple[np.ndarray, ...]:
    local, unread = np.zeros((2, len(model.inputs)), bool)
    if us is None:
        return local, unread
    us = np.nan_to_num(us)
    usual = _outputs(model, xs, us)

    def changes(step: np.ndarray) -> list[bool]:
        pairs = zip(_outputs(model, xs, us + step[None]), usual)
        return [not np.allclose(a, b, rtol=1e-5, atol=1e-4) for a, b in pairs]

    for i, (name, unit) in enumerate(zip(model.inputs, np.eye(len(model.inputs)))):
        if name not in ("dt", "time"):
            in_f, in_h = changes(unit)
            unread[i] = not (in_f or in_h)
            # Networks must not see where the body is or points. So leave out an input that only h
            # reads (a landmark's position) or that has a period of 2π (a heading).
            local[i] = unread[i] or (in_f and any(changes(2 * np.pi * unit)))
    return local & ~accuracy_inputs(model), unread


def _mirror(
    model: Model, xs: np.ndarray, us: np.ndarray | None, vectors: Vectors
) -> np.ndarray | None:
    """Flip the second axis, and any scalars such as a turn rate, so that modes map to modes."""
    scalars = sorted(set(range(len(model.states))) - set(itertools.chain(*vectors)))
    if not vectors or len(scalars) > _MOST_MIRRORED_SCALARS:
        return None
    xs = xs + np.linspace(0.01, 0.02, xs.shape[1])[None]  # A zero would hide its sign.
    us = None if us is None else np.nan_to_num(us)
    moved = _outputs(model, xs, us)[0]
    tolerance = _TOLERANCE * np.abs(moved - xs[:, None]).max((0, 1)) + 1e-5 * np.abs(xs).max(0)
    for flips in itertools.product((1, -1), repeat=len(scalars)):
        signs = np.ones(len(model.states))
        signs[[vector[1] for vector in vectors]], signs[scalars] = -1, flips
        image = _outputs(model, xs * signs, us)[0] * signs
        if (np.abs(image[:, :, None] - moved[:, None]) <= tolerance).all((0, 3)).any(1).all():
            return signs
    return None
