"""The paper's GRU and LSTM baselines."""

import functools

from jmf_jax.calibration.regression import regression
from jmf_jax.filters.model_free import RecurrentFilter
from jmf_jax.methods.config import MODEL_FREE, TABLE_I, paper_input_size
from jmf_jax.methods.method import Method, Setup, Untrained, with_initial_weights


def _build(cell: str, given: Setup) -> Untrained:
    model, calibration, units = given.model, given.calibration, given.config.hidden_size
    guess, scales = regression(model, given.data, given.validation, calibration.scales)
    sizes = units or 8 * paper_input_size(model), units or 12 * paper_input_size(model)
    template = RecurrentFilter(model, {}, guess, scales, calibration.start, cell, sizes)
    return with_initial_weights(template, given)


_PRESETS = {**MODEL_FREE, "hidden_size": 64}, {**TABLE_I, "epochs": 100}
METHODS = [
    Method(cell, functools.partial(_build, cell), *_PRESETS, forecasts=False)
    for cell in ("gru", "lstm")
]
