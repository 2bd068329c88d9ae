"""Choose among trained filters by their losses on the same held-out recordings."""

from collections.abc import Mapping

import numpy as np

from jmf_jax.methods.method import Trained
from jmf_jax.methods.registry import REGISTRY
from jmf_jax.model.model import Model
from jmf_jax.training.losses import loss_name, recording_losses

# A share of the loss, or nats for each observation. A smaller gain is not worth a network.
_MARGIN = 0.02


def candidates(model: Model, labelled: bool, scarce: bool) -> list[str]:
    """The methods that suit the data, simplest first. A few recordings can judge only two."""
    able = [
        m
        for m in REGISTRY.values()
        if m.complexity is not None and not m.why_unsuitable(model, labelled)
    ]
    names = [method.name for method in sorted(able, key=lambda method: method.complexity or 0)]
    return names[: 2 if scarce else None] or ["jmfnet"]


def chosen(trained: Mapping[str, Trained], labelled: bool) -> Trained:
    """A later filter must gain the margin, and more than the standard error over the recordings."""
    sums = {name: recording_losses(result.held_out) for name, result in trained.items()}
    loss = {name: s[:, 0].sum() / s[:, 1].sum() for name, s in sums.items()}
    best, *others = trained
    recordings, terms = len(sums[best]), sums[best][:, 1].sum()
    for name in others:
        gains = (sums[best] - sums[name])[:, 0] / terms
        chance = np.sqrt(recordings) * gains.std(ddof=1) if recordings > 1 else 0
        if gains.sum() > max(_MARGIN * (loss[best] if labelled else 1), chance):
            best = name
    if not others:
        reason = "no other filter suits these data"
    elif best == min(loss, key=loss.__getitem__):
        reason = "it did best"
    else:
        reason = "no more complex filter did clearly better"
    figures = ", ".join(f"{name} {value:.4g}" for name, value in loss.items())
    metric = loss_name(trained[best].held_out)
    verdict = f"auto chose {best}: {reason}. Held-out {metric}: {figures}."
    return trained[best]._replace(verdict=verdict)
