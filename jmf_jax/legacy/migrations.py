"""Bring the stored fields of formats 1 and 2 up to date."""

from typing import Any

from jmf_jax.core.pytree import replace

Fields = dict[str, Any]

# Fields that later formats added, with the values under which an older filter behaves as it did.
_ADDED: dict[str, Fields] = {
    "Model": {"parameters": {}, "accuracy": (), "angles": ()},
    "Statistics": dict.fromkeys(["initial", "tail", "accuracy", "drift"]),
    "KalmanFilter": {"unscented": False},
    "IMM": {"unscented": False},
    "FittedIMM": {"log_inflation": None},
    "NeuralIMM": {"features": "relative"},
    "JMFNet": {"trust": None},
}
# Format 2 kept these on the filter. They are now among its statistics, under these names.
_MOVED = {"tail": "tail", "trust": "accuracy", "drift": "drift"}


def migrated(name: str, stored: Fields) -> Fields:
    """The fields of the class that is stored as `name`."""
    fields = {**_ADDED.get(name, {}), **stored}
    fields.pop("_no_gaps", None)
    if "statistics" in fields:
        moved = {new: fields.pop(old) for old, new in _MOVED.items() if old in fields}
        fields["statistics"] = replace(fields["statistics"], **moved)
    return fields
