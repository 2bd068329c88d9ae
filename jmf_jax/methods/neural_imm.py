"""The neural IMM: a GRU on top of the fitted IMM."""

from jmf_jax.filters.neural_imm import NeuralIMM
from jmf_jax.methods.config import ON_THE_IMM, paper_input_size
from jmf_jax.methods.finishing import with_calibrated_covariance
from jmf_jax.methods.fitted_imm import fitted_fields
from jmf_jax.methods.method import Method, Setup, Untrained, with_initial_weights


def _build(given: Setup) -> Untrained:
    config = given.config
    template = NeuralIMM(
        **fitted_fields(given),
        sizes=(config.hidden_size or 6 * paper_input_size(given.model),) * 2,
        sees_current=given.has_states,
    )
    return with_initial_weights(template, given)


# Muon gains it 1% at most, and learns a short record by heart.
_QUICK = {**ON_THE_IMM, "batches": 160, "optimizer": "adam"}
METHOD = Method(
    "neural-imm",
    _build,
    _QUICK,
    # Not in the paper, so just a longer run.
    paper={**_QUICK, "epochs": 50, "batches": 500, "rounds": 1},
    needs_states=False,
    needs_covariances=True,
    builds_on=("fitted-imm",),
    finishing=(with_calibrated_covariance,),
    is_imm=lambda _: True,
    weighs_modes=True,
    complexity=2,
)
