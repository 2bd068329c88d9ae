"""What `auto` tries, and which of those filters it keeps."""

import functools
from collections.abc import Mapping

from jmf_jax.filters.protocol import Filter
from jmf_jax.learn.calibration.calibration import keeps_covariances
from jmf_jax.learn.em_large import is_large
from jmf_jax.learn.methods import why_unsuitable
from jmf_jax.learn.setup import Setup
from jmf_jax.learn.validation import MARGIN, Validation, mean_loss

_LEAST_COVERAGE = 0.8  # Of 95% bands.
# The margin on one recording, which may be unlike the next. It falls with their number squared.
_MARGIN_ON_ONE = 1 / 3


def candidates(setup: Setup, horizon: int) -> list[str]:
    """The methods that suit the data, simplest first."""
    model, labelled = setup.model, setup.has_labels
    # Maximum likelihood finds modes well, but states no better than the fitted IMM. With no state
    # and no labels, a network would explain the modes away.
    names = ["mle", "fitted-imm"] if labelled or not model.states else ["fitted-imm"]
    if labelled or model.states:
        names += ["neural-imm", "jmfnet"]
    if is_large(model):  # A gradient through so large a covariance takes too long.
        has_cheap_gain = model.grid is not None or not keeps_covariances(model)
        names = ["fitted-imm", "jmfnet"] if has_cheap_gain else ["fitted-imm"]
    elif setup.has_states and (axes := setup.calibration.context.axes) and not axes.observations:
        # With no position fix, as with ranges, the errors' correlations change with the place.
        # JMFNet carries none, and fails on a new route even where held-out recordings favour it.
        names = [name for name in names if name != "jmfnet"]
    suited = [n for n in names if not why_unsuitable(n, model, setup.has_states, labelled, horizon)]
    return suited or names[-1:]


def chosen(
    filters: Mapping[str, Filter],
    validation: Validation,
    trained_on: Validation,
    wary: bool = False,
) -> tuple[str, str]:
    """The first filter with honest error bars that no other such clearly beats, and why.

    The best of many epochs may suit a few held-out recordings by chance. A real gain also shows on
    those that the filters were `trained_on`. Where a sensor's errors last, be `wary`: a network
    can raise its score by predicting those errors, and lose the states in doing so.
    """
    sums = {name: validation.blocks(each, final=True) for name, each in filters.items()}
    loss = {name: mean_loss(each) for name, each in sums.items()}
    honest = [n for n, each in filters.items() if validation.coverage(each) >= _LEAST_COVERAGE]
    rivals = honest or list(filters)
    margin = max(MARGIN, _MARGIN_ON_ONE / (1 if wary else len(validation.data)) ** 2)

    @functools.cache
    def own_loss(name: str) -> float:
        return mean_loss(trained_on.blocks(filters[name], final=True))

    def beats(name: str, other: str) -> bool:
        wins = validation.clearly_better(sums[name], sums[other], margin=margin)
        return wins and own_loss(name) < own_loss(other)

    best = next(name for name in rivals if not any(beats(other, name) for other in rivals))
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
