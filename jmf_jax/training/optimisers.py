"""The optimiser that the hyperparameters describe."""

import functools

import jax
import optax
from jaxtyping import ArrayLike, PyTree

from jmf_jax.training.als import als
from jmf_jax.training.config import TrainingConfig

# The step size over a run of 1,000 parts. Its last updates only average out the batches' noise.
_PARTS = 1000
_SCHEDULES = {
    "cosine": optax.warmup_cosine_decay_schedule(0.0, 1.0, 30, _PARTS, 0.01),
    "constant": optax.constant_schedule(1.0),
}


def optimiser(
    config: TrainingConfig, rate: float, steps: int, weight_decay: float = 0.0, turn: int = 0
) -> optax.GradientTransformation:
    """`steps` is the length of the schedule. ALS changes group every `turn` updates; 0 is no ALS.

    The three numbers live in the optimiser's state, so that runs which differ only in them share
    one compiled program.
    """
    fixed = config.optimizer, config.decay, config.clip_norm, turn
    own = _injected(*fixed)(float(rate), float(steps), float(weight_decay))
    return optax.GradientTransformation(own.init, _shared_update(*fixed))


@functools.cache
def _shared_update(kind: str, decay: str, clip_norm: float, turn: int) -> optax.TransformUpdateFn:
    return _injected(kind, decay, clip_norm, turn)(1.0, 1.0, 0.0).update


def _injected(kind: str, decay: str, clip_norm: float, turn: int) -> PyTree:
    def chain(rate: ArrayLike, steps: ArrayLike, weight_decay: PyTree) -> PyTree:
        def schedule(count: PyTree) -> PyTree:
            return rate * _SCHEDULES[decay]((count + 1) * _PARTS / steps)

        if kind == "muon":  # Scaled so that a step is as large as Adam's.
            step = optax.contrib.muon(schedule, weight_decay=weight_decay, consistent_rms=0.2)
        else:
            step = optax.adamw(schedule, weight_decay=weight_decay, mask=_matrices)
        clipped = optax.chain(optax.clip_by_global_norm(clip_norm), step)
        return als(clipped, turn) if turn else clipped

    return optax.inject_hyperparams(chain)


def _matrices(params: PyTree) -> PyTree:
    return jax.tree.map(lambda weights: weights.ndim > 1, params)
