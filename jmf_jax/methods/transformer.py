"""The paper's Transformer baseline."""

from jmf_jax.calibration.regression import regression
from jmf_jax.core.errors import InputError
from jmf_jax.filters.model_free import TransformerFilter
from jmf_jax.methods.config import MODEL_FREE, TABLE_I
from jmf_jax.methods.method import Method, Setup, Untrained, with_initial_weights

_PAPER_WIDTH = 64


def _build(given: Setup) -> Untrained:
    model, calibration, config = given.model, given.calibration, given.config
    width = config.hidden_size or _PAPER_WIDTH
    if width % config.heads:
        raise InputError(f"hidden_size ({width}) must be a multiple of heads ({config.heads}).")
    guess, scales = regression(model, given.data, given.validation, calibration.scales)
    shape = width, config.heads, config.head_size, config.context, config.dropout
    template = TransformerFilter(model, {}, guess, scales, calibration.start, *shape)
    return with_initial_weights(template, given)


_PAPER = {**TABLE_I, "epochs": 250, "heads": 8, "head_size": 256, "context": 0, "dropout": 0.1}
_QUICK = {**MODEL_FREE, "learning_rate": 3e-3}
METHOD = Method("transformer", _build, _QUICK, _PAPER, forecasts=False, paper_trajectories=100_000)
