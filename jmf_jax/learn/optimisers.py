"""The optimiser that the hyperparameters describe."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax
from jaxtyping import ArrayLike, PyTree

from jmf_jax.learn.als import als
from jmf_jax.learn.config import Config

# The step size over a run of 1,000 parts. Its last updates only average out the batches' noise.
_PARTS = 1000
_SCHEDULES = {
    "cosine": optax.warmup_cosine_decay_schedule(0.0, 1.0, 30, _PARTS, 0.01),
    "constant": optax.constant_schedule(1.0),
}


Turns = tuple[tuple[str, int], ...]  # Each group of weights and its updates, in the order of ALS.


class LongTurns(NamedTuple):
    """The `update` of an ALS by epoch, for which `fit_sgd` works out one group's gradient alone.

    That saves a quarter of each update, but compiles once for each group.
    """

    update: optax.TransformUpdateFn
    turns: Turns

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.update(*arguments, **keywords)


def optimiser(
    config: Config, rate: float, updates: int, weight_decay: float = 0.0, turns: Turns = ()
) -> optax.GradientTransformation:
    """One schedule spans all the `updates`. With no `turns`, all weights move together.

    The three numbers live in the optimiser's state, so that runs which differ only in them share
    one compiled program.
    """
    fixed = config.optimizer, config.decay, config.clip_norm, turns
    own = _injected(*fixed)(float(rate), float(updates), float(weight_decay))
    update = _shared_update(*fixed)
    by_epoch = turns and config.alternate == "epoch"
    return optax.GradientTransformation(own.init, LongTurns(update, turns) if by_epoch else update)


@functools.cache
def _shared_update(
    kind: str, decay: str, clip_norm: float, turns: Turns
) -> optax.TransformUpdateFn:
    return _injected(kind, decay, clip_norm, turns)(1.0, 1.0, 0.0).update


def _injected(
    kind: str, decay: str, clip_norm: float, turns: Turns
) -> Callable[..., optax.GradientTransformation]:
    def chain(rate: float, updates: ArrayLike, weight_decay: float) -> optax.GradientTransformation:
        def schedule(count: ArrayLike) -> ArrayLike:
            return _SCHEDULES[decay]((count + 1) * _PARTS / updates)

        if kind == "muon":  # Scaled so that a step is as large as Adam's.
            step = optax.contrib.muon(rate, weight_decay=weight_decay, consistent_rms=0.2)
        else:
            step = optax.adamw(rate, weight_decay=weight_decay, mask=_matrices)
        clipped = optax.chain(optax.clip_by_global_norm(clip_norm), step)
        return optax.chain(
            als(clipped, dict(turns)) if turns else clipped, optax.scale_by_schedule(schedule)
        )

    return optax.inject_hyperparams(chain)


def _matrices(params: PyTree) -> PyTree:
    return jax.tree.map(lambda weights: weights.ndim > 1, params)
