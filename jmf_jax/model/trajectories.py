"""Recordings, simulated or read from files, as padded arrays."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jmf_jax.core.arrays import as_array, labels_of, order_by_name, unmasked
from jmf_jax.core.errors import InputError
from jmf_jax.core.pytree import AnyArray, checked_pytree, is_traced, replace, static
from jmf_jax.model.model import Model


@checked_pytree
class Trajectories:
    """A batch of recordings. `len` counts them, and indexing gives a smaller batch.

    Give arrays of [trajectory, time, ...], one recording of [time, ...], or lists of recordings of
    unequal length.

    Args:
        observations: [trajectory, time, obs]. NaN or masked is missing. `fit` matches a frame's
            columns to the model's by name.
        states: The truth, [trajectory, time, state]. NaN is unlabelled.
        x0: The state one step before the first row, [trajectory, state] or [state]. Leave it out
            if it will not be known when filtering.
        inputs: [trajectory, time, input].
        lengths: [trajectory]. Steps past them are ignored.
        modes: The true mode's index, [trajectory, time]. It serves only for scoring.

    Raises:
        InputError: If the shapes do not agree.
    """

    observations: Float[AnyArray, "trajectory time obs"]
    states: Float[AnyArray, "trajectory time state"] | None
    x0: Float[AnyArray, "trajectory state"] | None
    inputs: Float[AnyArray, "trajectory time input"] | None
    lengths: Int[AnyArray, "trajectory"]
    modes: Int[AnyArray, "trajectory time"] | None
    # The column names of each field that came as a frame.
    labels: tuple[tuple[str, tuple[str, ...]], ...] = static()

    def __init__(
        self,
        observations: Any,
        states: Any = None,
        x0: Any = None,
        inputs: Any = None,
        lengths: Any = None,
        modes: Any = None,
    ) -> None:
        xp: Any = jnp if is_traced(observations, states, x0, inputs, lengths, modes) else np
        given = {"observations": observations, "states": states, "inputs": inputs}
        labels = {name: _labels(value) for name, value in given.items()}
        observations, natural = _batch("observations", observations, 3)
        count, steps = observations.shape[:2]
        lengths = xp.asarray(natural if lengths is None else lengths)
        valid = lengths.shape == (count,) and lengths.dtype.kind in "iu"
        if not valid or (xp is np and not (lengths.min() >= 1 and lengths.max() <= steps)):
            raise InputError(f"lengths must hold {count} whole numbers from 1 to {steps}.")
        fields = {"observations": observations, "states": states, "inputs": inputs, "modes": modes}
        for name in ("states", "inputs", "modes"):
            if fields[name] is not None:
                fields[name], own = _batch(name, fields[name], 2 if name == "modes" else 3)
                if not np.array_equal(own, natural):
                    raise InputError(
                        f"{name} has shape {fields[name].shape}, which does not match the "
                        f"observations' {observations.shape}: give one row for each observation."
                    )
        if xp is jnp or lengths.min() < steps:
            fields = _blank_padding(xp, fields, lengths)
        if x0 is not None:
            x0 = as_array("x0", x0, labels["states"] or ())
            x0 = (
                x0[:, 0]
                if x0.shape[1:] == (1,) and len(x0) != count
                else np.atleast_1d(x0)
                if not x0.ndim
                else x0
            )
            if x0.ndim not in (1, 2) or x0.shape[:-1] not in ((), (count,)):
                raise InputError(f"x0 must have shape [state] or [{count}, state], not {x0.shape}.")
            x0 = (jnp if isinstance(x0, jax.Array) else np).broadcast_to(x0, (count, x0.shape[-1]))
        vars(self).update(
            fields, x0=x0, lengths=lengths, labels=tuple((k, v) for k, v in labels.items() if v)
        )

    def __len__(self) -> int:
        return len(self.observations)

    def __getitem__(self, index: Any) -> "Trajectories":
        """Some of the trajectories, always as a batch."""
        chosen = index if isinstance(index, slice) else np.atleast_1d(np.arange(len(self))[index])
        return jax.tree.map(lambda leaf: leaf[chosen], self)


def checked_data(model: Model, data: Trajectories) -> Trajectories:
    """With any frames' columns in the model's order."""
    if not isinstance(data, Trajectories):
        raise InputError("Wrap the data first: Trajectories(observations=ys, states=xs).")
    for field, labels in data.labels:
        order = order_by_name(field, labels, getattr(model, field))
        data = replace(data, labels=(), **{field: getattr(data, field)[..., order]})
    columns = {
        "observations": model.observations,
        "states": model.states,
        "x0": model.states,
        "inputs": model.inputs,
    }
    for field, names in columns.items():
        array = getattr(data, field)
        if array is not None and names and array.shape[-1] != len(names):
            raise InputError(
                f"The data's {field} have {array.shape[-1]} components, but the model has "
                f"{len(names)}: {', '.join(names[:8])}."
            )
    if data.x0 is not None and not np.isfinite(data.x0).all():
        raise InputError("The data's x0 hold NaN or inf, but must be known. Fill them in.")
    if data.inputs is not None:
        check_inputs(model, np.asarray(data.inputs))
    if data.inputs is None and model.inputs and (model.inputs != ("dt",) or model.dt is None):
        raise InputError(f"The model has inputs ({', '.join(model.inputs)}): give inputs= too.")
    return data


def check_inputs(model: Model, inputs: Float[np.ndarray, "*batch input"]) -> None:
    """Inputs must be known, except for a reported accuracy. That and dt cannot be negative."""
    reports = {source for _, source in model.accuracy}
    for name, column in zip(
        model.inputs or itertools.repeat("u"), inputs.reshape(-1, inputs.shape[-1]).T
    ):
        if name not in reports and not np.isfinite(column).all():
            raise InputError(
                f"inputs holds NaN or inf in {name!r}, which must be known. Fill it in."
            )
        if (name in reports or name == "dt") and (column < 0).any():
            fix = "Sort the rows by time." if name == "dt" else "Use NaN where none was reported."
            raise InputError(f"The input {name!r} is negative ({np.nanmin(column):g}). {fix}")


def is_labelled(data: Trajectories) -> bool:
    return data.states is not None and any(np.isfinite(xs).any() for xs in np.asarray(data.states))


def hold_latest(values: Float[np.ndarray, "*batch time n"]) -> Float[np.ndarray, "*batch time n"]:
    """Fill each gap with the last value before it. A gap at the start stays."""
    rows = np.isfinite(values) * np.arange(values.shape[-2])[:, None]
    return np.take_along_axis(values, np.maximum.accumulate(rows, axis=-2), axis=-2)


def _labels(value: Any) -> tuple[str, ...] | None:
    return labels_of(value[0] if isinstance(value, list | tuple) and value else value)


def _batch(name: str, value: Any, rank: int) -> tuple[Any, Int[np.ndarray, "trajectory"]]:
    """One padded array, and the lengths that it came with."""
    lengths, names = None, _labels(value)
    if names and isinstance(value, list | tuple):
        value = [as_array(name, frame, names) for frame in value]
    value = as_array(name, value) if labels_of(value) else unmasked(value)
    try:
        if isinstance(value, list | tuple) and value and np.ndim(value[0]) == rank - 1:
            lengths = np.array([len(item) for item in value])
            pad = [(0, 0)] * (rank - 2)
            value = np.stack(
                [np.pad(item, [(0, lengths.max() - len(item)), *pad]) for item in value]
            )
        array = value if isinstance(value, AnyArray) else np.asarray(value)
        if rank == 3 and array.dtype.kind != "f":
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers, with the same columns throughout.") from error
    array = array[:, None] if rank == 3 and array.ndim == 1 else array
    if array.ndim not in (rank - 1, rank) or not array.size:
        layout = "[trajectory, time, component]" if rank == 3 else "[trajectory, time]"
        raise InputError(f"{name} must be a non-empty array of {layout}, not shape {array.shape}.")
    array = array if array.ndim == rank else array[None]
    return array, np.full(len(array), array.shape[1]) if lengths is None else lengths


def _blank_padding(xp: Any, fields: dict[str, Any], lengths: Any) -> dict[str, Any]:
    """Past each length, blank the observations and labels and repeat the last inputs."""
    real = xp.arange(fields["observations"].shape[1])[None] < lengths[:, None]

    def blank(name: str, array: Any) -> Any:
        if name == "modes":
            return xp.where(real, array, -1)
        last = xp.take_along_axis(array, lengths[:, None, None] - 1, axis=1)
        return xp.where(real[..., None], array, last if name == "inputs" else np.nan)

    return {name: None if array is None else blank(name, array) for name, array in fields.items()}
