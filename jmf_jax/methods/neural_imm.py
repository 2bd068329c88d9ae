"""The neural IMM: a GRU on top of the fitted IMM."""

from jmf_jax.filters.neural_imm import NeuralIMM
from jmf_jax.methods.config import paper_input_size
from jmf_jax.methods.finishing import with_calibrated_covariance
from jmf_jax.methods.fitted_imm import fitted_fields
from jmf_jax.methods.method import Method, Setup, with_initial_weights
from jmf_jax.training.loop import Untrained


def _build(given: Setup) -> Untrained:
    config = given.config
    template = NeuralIMM(
        **fitted_fields(given),
        sizes=(config.hidden_size or 6 * paper_input_size(given.model),) * 2,
        sees_current=given.has_states,
    )
    return with_initial_weights(template, given, "noise")


_QUICK = {"batches": 100, "batch_size": 32, "learning_rate": 5e-3, "weight_decay": 5.0}
METHOD = Method(
    "neural-imm",
    _build,
    _QUICK,
    paper={**_QUICK, "epochs": 50, "batches": 500},  # Not in the paper, so just a longer run.
    needs_states=False,
    needs_covariances=True,
    builds_on=("fitted-imm",),
    finishing=(with_calibrated_covariance,),
    is_imm=lambda _: True,
    weighs_modes=True,
    complexity=1,
)
