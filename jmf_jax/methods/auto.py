"""Choose among trained filters by their losses on the same held-out recordings."""

from collections.abc import Mapping

import numpy as np

from jmf_jax.methods.method import Trained
from jmf_jax.methods.registry import REGISTRY
from jmf_jax.model.model import Model
from jmf_jax.training.losses import clearly_better, loss_name, mean_loss, recording_losses


def candidates(model: Model, labelled: bool) -> list[str]:
    """The methods that suit the data, simplest first."""
    able = [
        m
        for m in REGISTRY.values()
        if m.complexity is not None and not m.why_unsuitable(model, labelled)
    ]
    return [m.name for m in sorted(able, key=lambda method: method.complexity or 0)] or ["jmfnet"]


def chosen(trained: Mapping[str, Trained], knee: np.ndarray) -> Trained:
    """A later filter must be clearly better than the best before it."""
    sums = {name: recording_losses(r.validated, r.validation, knee) for name, r in trained.items()}
    loss = {name: mean_loss(each) for name, each in sums.items()}
    best, *others = trained
    for name in others:
        best = name if clearly_better(sums[name], sums[best], trained[best].validation) else best
    if not others:
        reason = "no other filter suits these data"
    elif best == min(loss, key=loss.__getitem__):
        reason = "it did best"
    else:
        reason = "no more complex filter did clearly better"
    figures = ", ".join(f"{name} {value:.4g}" for name, value in loss.items())
    metric = loss_name(trained[best].validation)
    verdict = f"auto chose {best}: {reason}. Held-out {metric}: {figures}."
    return trained[best]._replace(verdict=verdict)
