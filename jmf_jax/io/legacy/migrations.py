"""Bring the stored fields of earlier formats up to date."""

import dataclasses
import re
from collections.abc import Mapping

import jax
import numpy as np
from flax import traverse_util
from jaxtyping import PyTree

from jmf_jax._utils.pytree import replace
from jmf_jax.filters.features import Context
from jmf_jax.filters.jmfnet import BaseJMFNet
from jmf_jax.filters.outliers import Gate
from jmf_jax.filters.paper_jmfnet import PaperJMFNet
from jmf_jax.io.legacy.networks import widened
from jmf_jax.io.legacy.weighted_gain import WeightedGain

Fields = dict[str, PyTree]

# Fields that later formats added, with the values under which an older filter behaves as it did.
_ADDED: dict[str, Fields] = {
    "Model": {
        "parameters": {},
        "accuracy": (),
        "angles": (),
        "assumed": None,
        "bounds": {},
        "geometry": None,
        "grid": None,
    },
    "JPDA": {"grows": True},
    "Parameter": {"bounds": (None, None)},
    "BodyAxes": {"heading": None},
    "MapBias": {"fades": False},
    "Context": {"oldest": 300},
    "Gate": {"usual": None},
    "Start": {"usual": None},
    "Statistics": dict.fromkeys(["initial", "tail", "accuracy", "drift", "body", "bias"]),
    "KalmanFilter": {"unscented": False},
    "IMM": {"unscented": False},
    "FittedIMM": {"log_inflation": None, "slow": None},
    "NeuralIMM": {"context": Context()},
    "TrackedJMFNet": {"context": Context()},
    "JMFNet": {"trust": None, "context": Context()},
}
# Format 2 kept these on the filter. They are now among its statistics, under these names.
_MOVED = {"tail": "tail", "trust": "accuracy", "drift": "drift"}


def migrated(name: str, stored: Fields) -> Fields:
    """The fields of the class that is stored as `name`."""
    fields = {**_ADDED.get(name, {}), **stored}
    fields.pop("_no_gaps", None)
    if name == "Gate":
        fields.setdefault("lost_sigmas", fields["sigmas"])
    if name in ("NeuralIMM", "TrackedJMFNet"):
        fields.pop("features", None)
    if "statistics" in fields:
        moved = {new: fields.pop(old) for old, new in _MOVED.items() if old in fields}
        fields["statistics"] = replace(fields["statistics"], **moved)
    return fields


def with_todays_features(filter: PyTree, stored: Fields) -> PyTree:
    """It needs the filter's model, which the user may have had to pass."""
    if stored.get("features") != "invariant":
        return filter
    renamed = {"features": "relative"} if "features" in vars(filter) else {}
    model = getattr(filter, "assumed_model", filter.model)
    return replace(filter, params=widened(model, filter.params), **renamed)


def with_todays_leaves(leaves: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Of a filter with a user's code, which is stored as arrays by their paths."""
    gates = {n.removesuffix("sigmas"): a for n, a in leaves.items() if n.endswith(".gate.sigmas")}
    has_ours = {f"{n}lost_sigmas": a for n, a in gates.items() if f"{n}patience" in leaves}
    return {**has_ours, **leaves}


def as_stored(like: PyTree, leaves: Mapping[str, np.ndarray]) -> PyTree:
    """`like` in the form that it had when these leaves were stored."""
    if not any(name.endswith(".gate.usual") for name in leaves):
        like = jax.tree.map(
            lambda part: replace(part, usual=None) if isinstance(part, Gate) else part,
            like,
            is_leaf=lambda part: isinstance(part, Gate),
        )
    if ".gain.state_factor" not in leaves or not isinstance(like, BaseJMFNet):
        return like
    gain = WeightedGain(
        *(leaves[f".gain.{field.name}"] for field in dataclasses.fields(WeightedGain))
    )
    arrays = {
        tuple(re.findall(r"\['(.*?)'\]", key)): a
        for key, a in leaves.items()
        if key.startswith(".params")
    }
    params = traverse_util.unflatten_dict(arrays)

    def sizes(weights: PyTree) -> tuple[int, ...]:
        layers = [
            weights[name]["hidden"]["kernel"] for name in sorted(weights) if name.startswith("gru")
        ]
        return weights["embed"]["bias"].size, *map(len, layers)

    features = "relative" if like.context.axes is None else "body"
    measured = (
        like.scales,
        like.start,
        like.gate,
        features,
        sizes(params["mode"]),
        sizes(params["gain"]["network"]),
    )
    own = like.statistics.accuracy, like.context, like.mode_cell, like.gain_cell
    return PaperJMFNet(like.model, params, gain, *measured, *own)
