"""Choose among trained filters by their losses on the same held-out recordings."""

from collections.abc import Mapping

from jmf_jax.methods.method import Trained
from jmf_jax.methods.registry import REGISTRY
from jmf_jax.model.model import Model
from jmf_jax.training.validation import mean_loss


def candidates(model: Model, has_states: bool, use_modes: bool, horizon: int) -> list[str]:
    """The methods that suit the data, simplest first."""
    about_modes = use_modes or not model.states
    able = [
        method
        for method in REGISTRY.values()
        if method.complexity is not None
        and not method.why_unsuitable(model, has_states, use_modes, horizon)
        # Maximum likelihood finds modes well, but states no better than the fitted IMM.
        and (about_modes or not method.solve)
        # With no state and no labels, a network would explain the modes away.
        and (model.states or use_modes or not method.builds_on)
    ]
    return [m.name for m in sorted(able, key=lambda method: method.complexity or 0)] or ["jmfnet"]


def chosen(chooser: str, trained: Mapping[str, Trained]) -> Trained:
    """The simplest filter that no other clearly beats."""
    validation = next(iter(trained.values())).validation
    sums = {key: validation.blocks(each.validated, final=True) for key, each in trained.items()}
    loss = {key: mean_loss(each) for key, each in sums.items()}
    best = next(
        key
        for key, own in sums.items()
        if not any(validation.clearly_better(other, own) for other in sums.values())
    )
    if len(trained) == 1:
        reason = "no other filter suits these data"
    elif best == min(loss, key=loss.__getitem__):
        reason = "it did best"
    else:
        reason = "no more complex filter did clearly better"
    figures = ", ".join(f"{key} {value:.4g}" for key, value in loss.items())
    verdict = (
        f"{chooser} chose {best}: {reason}. Held-out {validation.name(final=True)}: {figures}."
    )
    return trained[best]._replace(verdict=verdict)
