"""Every learned filter of one target: what it needs, and its hyperparameters."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jmf_jax._utils import limits
from jmf_jax._utils.errors import InputError, unknown
from jmf_jax.learn.calibration.calibration import keeps_covariances
from jmf_jax.learn.config import PRESETS, TABLE_I, Config, Preset
from jmf_jax.learn.em_large import is_large
from jmf_jax.learn.setup import Setup
from jmf_jax.learn.sizing import default_horizon, with_long_segments
from jmf_jax.model.model import Model, is_switching_linear

AUTO = "auto"
_TRIAL_SPACING = 5  # Rows. Readings much farther apart say too little about the noise and modes.


class Method(NamedTuple):
    """A way to learn a filter.

    Attributes:
        quick: The hyperparameters in which that preset departs from `Config`.
        paper: Likewise. A value may be a function of the trajectories' length.
        is_imm: It keeps covariances, and so can learn from the observations' likelihood.
        uses_model: It is model-based, and so can learn from its forecasts.
        weighs_modes: It gives their probabilities, and so can learn from labels.
        longest_segment: In rows. With more, too few fit in a batch to average out its noise.
    """

    quick: Preset
    paper: Preset
    is_imm: bool = False
    uses_model: bool = True
    weighs_modes: bool = True
    longest_segment: int = 20


_STATISTICS: Preset = {
    "epochs": 4,
    "batches": 50,
    "optimizer": "adam",
    "weight_decay": 0.0,
    "rounds": 1,
}
# A short first round suffices where the IMM is near the best. Longer ones follow where it is not.
# Short segments in a wide batch launch the fewest kernels on a GPU.
_JMFNET: Preset = {
    "segment": 12,
    "batch_size": 104,
    "learning_rate": 0.025,
    "growth": 2,
    "stall": 0.1,
    "stall_over": 1.0,
}
# It starts close to its best, and soon overfits. Muon would learn a short record by heart.
_NEURAL_IMM: Preset = {
    "batches": 160,
    "optimizer": "adam",
    "learning_rate": 7e-3,
    "weight_decay": 5.0,
}
# Forecasts give a noisy gradient, along which Muon would still take a full step.
_FORECASTS: Preset = {"optimizer": "adam", "learning_rate": 7e-3}
# An update on a large state costs far more, and a few suffice.
_LARGE: Preset = {
    "batch_size": 16,
    "segment": 50,
    "optimizer": "adam",
    "learning_rate": 7e-3,
    "rounds": 1,
}
_LOCAL: Preset = {
    "batches": 60,
    "segment": 20,
    "learning_rate": 0.02,
    "batch_size": 16,
    "hidden_size": 24,
    "weight_decay": 0.0,
    "rounds": 1,
    "augment": "off",
    "gain": "local",
}
# With no equations to start from, a network needs many more updates.
_MODEL_FREE: Preset = {**_LARGE, "epochs": 10, "batches": 500}
_RECURRENT = {**_MODEL_FREE, "hidden_size": 64}, {**TABLE_I, "epochs": 100}
_TRANSFORMER = (
    {**_MODEL_FREE, "learning_rate": 3e-3},
    {**TABLE_I, "epochs": 250, "heads": 8, "head_size": 256, "context": 0, "dropout": 0.1},
)
_IMM: dict[str, Any] = {"is_imm": True, "longest_segment": 400}
_BLIND: dict[str, Any] = {"uses_model": False, "weighs_modes": False}

# The two IMMs are not in the paper, so its preset only trains them for longer.
METHODS = {
    "jmfnet": Method(_JMFNET, TABLE_I),
    "kalmannet": Method({**_JMFNET, "batches": 80}, TABLE_I, weighs_modes=False),
    "gru": Method(*_RECURRENT, **_BLIND),
    "lstm": Method(*_RECURRENT, **_BLIND),
    "transformer": Method(*_TRANSFORMER, **_BLIND),
    "fitted-imm": Method(_STATISTICS, {**_STATISTICS, "epochs": 20}, **_IMM),
    "neural-imm": Method(
        _NEURAL_IMM, {**_NEURAL_IMM, "epochs": 50, "batches": 500, "rounds": 1}, **_IMM
    ),
    "mle": Method({}, {}, **_IMM),
}
NAMES = AUTO, *METHODS


def method_named(name: str) -> Method:
    if name not in METHODS:
        raise unknown("learned filter", name, NAMES)
    return METHODS[name]


def why_unsuitable(
    name: str, model: Model, has_states: bool, has_labels: bool = False, horizon: int = 0
) -> str | None:
    """Why a method cannot learn from such data, with the fix."""
    method = method_named(name)
    if is_switching_linear(model) and (name != "fitted-imm" or horizon):
        return "A switching linear model is learned by auto or fitted-imm, with no horizon."
    size, is_local = max(model.shape[1:]), model.grid and name in ("jmfnet", "kalmannet")
    if is_local and (horizon or not has_states):
        return (
            "The local gain needs true states, and no horizon. Simulate them with systems.System."
        )
    if not method.is_imm and not model.states:
        return f"{name} needs a model with a state. Use mle, fitted-imm or neural-imm."
    if horizon and not (method.uses_model and name != "mle" and model.states):
        return f"{name} is not trained on forecasts of this model. Leave out horizon."
    if not (method.is_imm or has_states or horizon or (has_labels and method.weighs_modes)):
        return (
            f"{name} needs true states, and the data have none. Add them, "
            + ("give a horizon to train on forecasts, " if method.uses_model else "")
            + (
                "or use fitted-imm, which can learn from the observations alone."
                if size <= limits.FITTED_IMM_DIMENSION
                else "or give its statistics to EnsembleFilter."
            )
        )
    most = limits.FITTED_IMM_DIMENSION if name == "fitted-imm" else limits.COVARIANCE_DIMENSION
    if method.is_imm and size > most:
        return f"{name} keeps covariances, for at most {most} states and observations. " + (
            "Use fitted-imm."
            if size <= limits.FITTED_IMM_DIMENSION
            else "Use EnsembleFilter, or jmfnet with true states."
        )
    return None


def adapts_imm(name: str, config: Config) -> bool:
    """Whether it is the fitted IMM with networks added."""
    return name == "neural-imm" or (name in ("jmfnet", "kalmannet") and config.gain == "auto")


def needs_imm(name: str, config: Config, model: Model) -> bool:
    """The paper's JMFNet takes only the model's parameters from it."""
    takes_parameters = (
        name in ("jmfnet", "kalmannet") and keeps_covariances(model) and config.gain != "local"
    )
    return adapts_imm(name, config) or (takes_parameters and bool(model.parameters))


def preset_config(name: str, preset: str, model: Model, length: int, given: Preset) -> Config:
    """The preset's hyperparameters for trajectories of up to `length` rows, and then the user's."""
    if preset not in PRESETS:
        raise unknown("preset", preset, PRESETS)
    chosen = getattr(method_named(name), preset)
    values: dict[str, Any] = {k: v(length) if callable(v) else v for k, v in chosen.items()}
    has_gain = name in ("jmfnet", "kalmannet")
    asked = {"gain": "auto", **values, **given}["gain"]
    if has_gain and asked == "local" and model.grid is None:
        raise InputError("The local gain needs a model with a grid. Give the Model a grid=.")
    if local := has_gain and model.grid is not None and asked in ("auto", "local"):
        values |= _LOCAL
    elif preset == "quick" and not keeps_covariances(model):
        values |= _LARGE
    elif preset == "quick" and has_gain and given.get("horizon"):
        values |= _FORECASTS
    if given.keys() & {"epochs", "batches"}:  # The user has said how long to train.
        values["rounds"] = 1
    config = Config(**{**values, **given})
    segment, context = (min(n or length, length) for n in (config.segment, config.context))
    gain = "local" if local else config.gain if has_gain else "auto"
    if has_gain and gain == "auto" and (config.features == "paper" or not keeps_covariances(model)):
        gain = "direct" if keeps_covariances(model) else "factored"
    return dataclasses.replace(config, segment=segment, context=context, gain=gain)


def calibration_for(name: str, preset: str, model: Model, given: Preset) -> str:
    """The `gain` of the `Setup` that this filter needs."""
    if name == "fitted-imm":
        return "" if keeps_covariances(model) else "dense"
    return "local" if preset_config(name, preset, model, 1, given).gain == "local" else ""


def _without_truth(name: str, horizon: int, learns_noise: bool) -> dict[str, Any]:
    """A sensor that drifts or smooths looks exact from one row to the next. These guard against it.

    With no inputs to forecast from, corrections would predict its errors, and so spoil the states.
    """
    if not learns_noise:
        return {"horizon": horizon}
    if name != "fitted-imm":
        return {"horizon": horizon} if horizon else {"correction": "off"}
    if horizon:
        return {"horizon": horizon, "spacing": horizon}
    return {"trial_spacing": _TRIAL_SPACING}


def configured(name: str, setup: Setup, preset: str, given: Preset) -> Config:
    """A filter's hyperparameters, or an error if it cannot learn from these data."""
    model, data = setup.model, setup.data
    length, tested = (int(np.max(part.lengths)) for part in (data.whole, data.held_out))
    config = preset_config(name, preset, model, length, given)
    if problem := why_unsuitable(name, model, setup.has_states, setup.has_labels, config.horizon):
        raise InputError(problem)
    if name == "mle" or is_switching_linear(model) or (name == "fitted-imm" and is_large(model)):
        return config
    if not (setup.has_states or setup.has_labels or "horizon" in given):
        horizon = default_horizon(model, min(length, 2 * tested))
        usual = _without_truth(name, horizon, bool(model.states) and "R" not in setup.known)
        config = dataclasses.replace(config, **{k: v for k, v in usual.items() if k not in given})
    if config.horizon >= tested:
        raise InputError(
            f"A horizon of {config.horizon} rows cannot be tested on held-out recordings of "
            f"{tested}, which must first be observed for as long. Give a horizon of at most "
            f"{tested // 2}, or longer recordings."
        )
    if config.segment < length:
        longest = METHODS[name].longest_segment
        memory = setup.calibration.memory if METHODS[name].is_imm or adapts_imm(name, config) else 0
        config = with_long_segments(config, max(memory, config.spacing), longest, length, given)
    size = (
        config.batch_size
        * config.segment
        * len(model.modes)
        * max(len(model.states), config.hidden_size)
        * (config.hidden_size if config.gain == "local" else 1)
    )
    limits.check("a batch", size, limits.VALUES // 16, "Lower batch_size or segment.")
    return config
