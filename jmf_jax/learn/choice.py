"""What `auto` tries, and which of those filters it keeps."""

from collections.abc import Mapping

from jmf_jax.filters.protocol import Filter
from jmf_jax.learn.calibration.calibration import keeps_covariances
from jmf_jax.learn.em_large import is_large
from jmf_jax.learn.methods import why_unsuitable
from jmf_jax.learn.setup import Setup
from jmf_jax.learn.validation import Validation, mean_loss

_LEAST_COVERAGE = 0.8  # Of 95% bands.


def candidates(setup: Setup, horizon: int) -> list[str]:
    """The methods that suit the data, simplest first."""
    model, labelled = setup.model, setup.has_labels
    # Maximum likelihood finds modes well, but states no better than the fitted IMM. With no state
    # and no labels, a network would explain the modes away.
    names = ["mle"] * (labelled or not model.states) + ["fitted-imm"]
    names += ["neural-imm", "jmfnet"] * (labelled or bool(model.states))
    if is_large(model):  # A gradient through so large a covariance takes too long.
        names = ["fitted-imm"] + ["jmfnet"] * (
            model.grid is not None or not keeps_covariances(model)
        )
    suited = [n for n in names if not why_unsuitable(n, model, setup.has_states, labelled, horizon)]
    return suited or names[-1:]


def chosen(filters: Mapping[str, Filter], validation: Validation) -> tuple[str, str]:
    """The first filter with honest error bars that no other such clearly beats, and why."""
    sums = {name: validation.blocks(each, final=True) for name, each in filters.items()}
    loss = {name: mean_loss(each) for name, each in sums.items()}
    honest = [n for n, each in filters.items() if validation.coverage(each) >= _LEAST_COVERAGE]
    rivals = {name: sums[name] for name in honest or filters}
    best = next(
        name
        for name, own in rivals.items()
        if not any(validation.clearly_better(other, own, final=True) for other in rivals.values())
    )
    if len(filters) == 1:
        reason = "no other filter suits these data"
    elif best == (least := min(loss, key=loss.__getitem__)):
        reason = "it did best"
    elif least not in rivals:
        reason = f"the error bars of {least} are far too narrow"
    else:
        reason = "no more complex filter did clearly better"
    figures = ", ".join(f"{name} {value:.4g}" for name, value in loss.items())
    baseline = "{} has {:.4g}".format(*validation.baseline(filters[best].model))
    metric = validation.name(final=True)
    return best, f"auto chose {best}: {reason}. Held-out {metric}: {figures}; {baseline}."
