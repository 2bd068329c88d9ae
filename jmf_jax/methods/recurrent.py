"""The paper's GRU and LSTM baselines."""

import functools

from jmf_jax.calibration.regression import regression
from jmf_jax.filters.model_free import RecurrentFilter
from jmf_jax.methods.config import ONE_NETWORK, TABLE_I, paper_input_size
from jmf_jax.methods.method import Method, Setup, with_initial_weights
from jmf_jax.training.loop import Untrained


def _build(cell: str, given: Setup) -> Untrained:
    model, calibration, units = given.model, given.calibration, given.config.hidden_size
    guess, scales = regression(model, given.data, given.validation, calibration.scales)
    sizes = units or 8 * paper_input_size(model), units or 12 * paper_input_size(model)
    template = RecurrentFilter(model, {}, guess, scales, calibration.start, cell, sizes)
    return with_initial_weights(template, given, "net")


_PRESETS = {**ONE_NETWORK, "hidden_size": 64}, {**TABLE_I, "epochs": 100}
METHODS = [Method(cell, functools.partial(_build, cell), *_PRESETS) for cell in ("gru", "lstm")]
