"""Bring the stored fields of earlier formats up to date."""

from jaxtyping import PyTree

from jmf_jax.core.pytree import replace
from jmf_jax.filters.features import Context
from jmf_jax.legacy.networks import widened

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
    },
    "Parameter": {"bounds": (None, None)},
    "BodyAxes": {"heading": None},
    "MapBias": {"fades": False},
    "Context": {"oldest": 300},
    "Start": {"usual": None},
    "Statistics": dict.fromkeys(["initial", "tail", "accuracy", "drift", "body", "bias"]),
    "KalmanFilter": {"unscented": False},
    "IMM": {"unscented": False},
    "FittedIMM": {"log_inflation": None},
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
