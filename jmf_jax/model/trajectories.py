"""Recordings, simulated or read from files, as padded arrays."""

import itertools
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jmf_jax._utils.arrays import ArrayInput, as_array, labels_of, order_by_name, unmasked
from jmf_jax._utils.errors import InputError, unknown
from jmf_jax._utils.pytree import AnyArray, checked_pytree, is_traced, replace, static
from jmf_jax.model.labels import UNKNOWN_MODE, coded_modes, mode_index
from jmf_jax.model.model import Model, named_inputs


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
        modes: The true mode's index or name, [trajectory, time]. -1, NaN or an empty name is
            unlabelled. They serve only for scoring, unless `fit` is told to use them.

    Raises:
        InputError: If the shapes do not agree.
    """

    observations: Float[AnyArray, "trajectory time obs"]
    states: Float[AnyArray, "trajectory time state"] | None
    x0: Float[AnyArray, "trajectory state"] | None
    inputs: Float[AnyArray, "trajectory time input"] | None
    lengths: Int[AnyArray, "trajectory"]
    modes: Int[AnyArray, "trajectory time"] | None
    # The column names of each field that came as a frame, and the names that `modes` index.
    labels: tuple[tuple[str, tuple[str, ...]], ...] = static()

    def __init__(
        self,
        observations: ArrayInput,
        states: ArrayInput = None,
        x0: ArrayInput = None,
        inputs: ArrayInput = None,
        lengths: ArrayInput = None,
        modes: ArrayInput = None,
    ) -> None:
        modes, mode_names = coded_modes(modes)
        xp: ModuleType = jnp if is_traced(observations, states, x0, inputs, lengths, modes) else np
        given = {"observations": observations, "states": states, "inputs": inputs}
        labels = {name: _labels(value) for name, value in given.items()} | {"modes": mode_names}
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
    data = with_mode_indices(model, data)
    for field, labels in data.labels:
        if field != UNKNOWN_MODE:
            order = order_by_name(field, labels, getattr(model, field))
            data = replace(data, **{field: getattr(data, field)[..., order]})
    data = replace(data, labels=tuple(pair for pair in data.labels if pair[0] == UNKNOWN_MODE))
    columns = {
        "observations": model.observations,
        "states": model.states,
        "x0": model.states,
        "inputs": model.inputs,
    }
    for field, names in columns.items():
        array = named_inputs(model, data.inputs) if field == "inputs" else getattr(data, field)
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


def with_mode_indices(model: Model, data: Trajectories) -> Trajectories:
    """Names become the model's indices. If one is no mode, it is noted and all are dropped."""
    labels = dict(data.labels)
    if (names := labels.pop("modes", None)) is None:
        return data
    indices = [mode_index(model, name) for name in names]
    if None in indices:
        labels[UNKNOWN_MODE] = (names[indices.index(None)],)
    modes = None if None in indices else np.array([*indices, -1])[np.asarray(data.modes)]
    return replace(data, modes=modes, labels=tuple(labels.items()))


def check_labels(model: Model, data: Trajectories) -> None:
    """Raise an error unless the labelled modes can be trained on."""
    if wrong := dict(data.labels).get(UNKNOWN_MODE):
        raise unknown("mode among the labels:", wrong[0], model.mode_names)
    found = np.zeros(0, int) if data.modes is None else np.unique(data.modes)
    if not (found >= 0).any():
        raise InputError("No row has a mode to train on. Give a column `mode`, or modes=.")
    if found[0] < -1 or found[-1] >= len(model.modes):
        raise InputError(
            f"The label {found[0] if found[0] < -1 else found[-1]} is no mode. Give an index from "
            f"0 to {len(model.modes) - 1}, a mode's name, or -1 for an unlabelled row."
        )
    for index in sorted(set(range(len(model.modes))) - set(found.tolist())):
        raise InputError(
            f"The mode {model.mode_names[index]!r} is never labelled, so it would be trained "
            "away. Label some of its rows, or remove it from the model."
        )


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


def has_true_states(data: Trajectories) -> bool:
    return data.states is not None and any(np.isfinite(xs).any() for xs in np.asarray(data.states))


def real_rows(data: Trajectories) -> Bool[np.ndarray, "trajectory time"]:
    """Which rows are not padding."""
    return np.arange(data.observations.shape[1]) < np.asarray(data.lengths)[:, None]


def cut_apart(
    joined: Trajectories, lengths: Int[np.ndarray, "trajectory"], chosen: Int[np.ndarray, "chosen"]
) -> Trajectories:
    """Some of the recordings that lie end to end in one. The padded arrays are made only once."""
    firsts, longest = np.cumsum(lengths) - lengths, lengths[chosen].max()

    def padded(name: str) -> np.ndarray | None:
        if (rows := getattr(joined, name)) is None:
            return None
        shape = len(chosen), longest, *rows.shape[2:]
        if len(chosen) * longest == lengths.sum() == lengths[chosen].sum():
            return rows.reshape(shape)
        array = np.full(shape, -1 if name == "modes" else np.nan, rows.dtype)
        for own, first, length in zip(array, firsts[chosen], lengths[chosen]):
            own[:length] = rows[0, first : first + length]
            if name == "inputs":
                own[length:] = own[length - 1]
        return array

    fields = {name: padded(name) for name in ("observations", "states", "inputs", "modes")}
    return replace(joined, **fields, lengths=lengths[chosen])


def hold_latest(values: Float[np.ndarray, "*batch time n"]) -> Float[np.ndarray, "*batch time n"]:
    """Fill each gap with the last value before it. A gap at the start stays."""
    rows = np.isfinite(values) * np.arange(values.shape[-2])[:, None]
    return np.take_along_axis(values, np.maximum.accumulate(rows, axis=-2), axis=-2)


def _labels(value: ArrayInput) -> tuple[str, ...] | None:
    return labels_of(value[0] if isinstance(value, list | tuple) and value else value)


def _batch(name: str, value: ArrayInput, rank: int) -> tuple[Any, Int[np.ndarray, "trajectory"]]:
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


def _blank_padding(xp: ModuleType, fields: dict[str, Any], lengths: AnyArray) -> dict[str, Any]:
    """Past each length, blank the observations and labels and repeat the last inputs."""
    real = xp.arange(fields["observations"].shape[1])[None] < lengths[:, None]

    def blank(name: str, array: AnyArray) -> AnyArray:
        if name == "modes":
            return xp.where(real, array, -1)
        last = xp.take_along_axis(array, lengths[:, None, None] - 1, axis=1)
        return xp.where(real[..., None], array, last if name == "inputs" else np.nan)

    return {name: None if array is None else blank(name, array) for name, array in fields.items()}
