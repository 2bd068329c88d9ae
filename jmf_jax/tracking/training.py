"""Remake the tracker's weights from simulation: `python -m jmf_jax.tracking.training`."""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import traverse_util
from jaxtyping import Array, ArrayLike, Float

from jmf_jax.core.pytree import Params, pytree
from jmf_jax.filters.start import Start
from jmf_jax.io.files import replacing
from jmf_jax.model.model import Model
from jmf_jax.model.trajectories import Trajectories
from jmf_jax.tracking import plane, smoother, tracker
from jmf_jax.tracking.plane import Cleaned, Fixes, length
from jmf_jax.tracking.simulation.receivers import simulate_logs
from jmf_jax.training.config import TrainingConfig
from jmf_jax.training.loop import Trainer, TrainingSet, Untrained
from jmf_jax.training.segments import Rows

CONFIG = TrainingConfig(
    epochs=30,
    batches=500,
    batch_size=16,
    segment=160,
    learning_rate=3e-3,
    weight_decay=0.0,
    rehearsal=0.0,
)
_POSITION_FLOOR, _VELOCITY_FLOOR = 0.02, 0.01  # Metres, and metres a second, that matter to no one.
_HARMLESS = 2.0  # Metres.
_WEIGHT_OF_OUTLIERS, _WEIGHT_OF_MODES, _WEIGHT_OF_HARM, _WEIGHT_OF_SD = 15.0, 0.5, 0.15, 0.03


@pytree
class _NoState:
    """The trainer's template. Every segment is a whole log, so nothing is carried between them."""

    model: Model
    start: Start

    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> tuple[()]:
        return ()


def simulated(seed: int, count: int, rows: int) -> Trajectories:
    """The steps are the observations, the reports the inputs, and the answers the states."""
    logs = simulate_logs(seed, count, rows)

    def columns(*parts: np.ndarray) -> np.ndarray:
        split = [[z.real, z.imag] if np.iscomplexobj(z) else [z] for z in parts]
        return np.stack([column for pair in split for column in pair], -1).astype(float)

    first = np.broadcast_to(np.arange(rows) == 0, logs.dt.shape)
    return Trajectories(
        columns(np.diff(logs.fixes, prepend=logs.fixes[:, :1])),
        columns(logs.positions - logs.fixes, logs.velocities, logs.modes, logs.outliers),
        np.zeros(6),
        columns(logs.dt * ~first, logs.accuracy, logs.speed, logs.course, first),
    )


def _fixes(steps: Float[Array, "*fix 2"], inputs: Float[Array, "*fix 6"]) -> Fixes:
    return Fixes(
        steps, inputs[..., 0], inputs[..., 1], inputs[..., 2], inputs[..., 3:5], inputs[..., 5] > 0
    )


def _loss(found: Cleaned, truth: Float[Array, "fix 6"]) -> Float[Array, ""]:
    """The logarithm of a log's mean errors, so that harm costs as much in every log."""
    offset, velocity, modes, outliers = truth[:, :2], truth[:, 2:4], truth[:, 4], truth[:, 5]

    def cost(errors: Array, floor: float) -> Array:
        # A few errors that nothing could avoid must not silence the rest of the log.
        knee = 20 * jax.lax.stop_gradient(jnp.exp(jnp.log(errors + floor).mean()))
        return jnp.log((knee * jnp.log1p(errors / knee)).mean() + floor)

    miss = length(found.offset - offset)
    # Moving a good fix far is worse than its share of the mean error says.
    harm = jax.nn.relu(miss - 2 * length(offset) - 2 * jnp.median(length(offset)) - _HARMLESS)
    square = jnp.square(jax.lax.stop_gradient(miss) / found.sd)
    return (
        cost(miss, _POSITION_FLOOR)
        + cost(length(found.velocity - velocity), _VELOCITY_FLOOR)
        + cost(jnp.abs(length(found.velocity) - length(velocity)), _VELOCITY_FLOOR) / 2
        + _WEIGHT_OF_OUTLIERS
        * optax.sigmoid_binary_cross_entropy(found.outlier_logit, outliers).mean()
        + _WEIGHT_OF_MODES
        * optax.softmax_cross_entropy_with_integer_labels(
            found.mode_logits, modes.astype(int)
        ).mean()
        + _WEIGHT_OF_HARM * jnp.log1p(harm.sum() / _HARMLESS)
        + _WEIGHT_OF_SD * (10 * jnp.log1p(square / 20) + 2 * jnp.log(found.sd)).mean()
    )


def _smoother_loss(weights: Params, fixes: Fixes, truth: Array) -> Array:
    passes = smoother.smoothed(weights, fixes, truth[:, 5] > 0)
    return jax.vmap(_loss, (0, None))(passes, truth).mean()


def _causal_loss(weights: Params, fixes: Fixes, truth: Array) -> Array:
    step = functools.partial(tracker.advance, weights)
    return _loss(jax.lax.scan(step, tracker.first_state(), fixes)[1], truth)


def train_network(
    name: str, config: TrainingConfig = CONFIG, seed: int = 0
) -> tuple[Params, list[float]]:
    """The "causal" or "smoother" weights, and each epoch's loss. Every epoch has new logs."""
    loss = {"causal": _causal_loss, "smoother": _smoother_loss}[name]

    def objective(params: Params, rows: Rows) -> tuple[Array, Array]:
        assert rows.inputs is not None and rows.states is not None
        each = jax.vmap(loss, (None, 0, 0))(
            params[name], _fixes(rows.observations, rows.inputs), rows.states
        )
        return each.sum(), jnp.asarray(len(each), float)

    with jax.enable_x64(name == "smoother"):  # Each is trained in the precision that it runs in.
        example, key = jax.tree.map(jnp.asarray, simulated(seed, 1, 8)), jax.random.key(seed)
        fixes = _fixes(example.observations[0], example.inputs[0])
        if name == "smoother":
            weights = jax.jit(smoother.initial_weights)(key, fixes)
        else:
            weights = jax.jit(tracker.initial_weights)(key, jax.tree.map(lambda a: a[0], fixes))
        params = {name: jax.tree.map(lambda w: w.astype(float), weights)}
        template: Any = _NoState(
            plane.model(), Start(np.zeros(6), np.ones(6), np.ones(2), np.ones((2, 6)), 2)
        )
        untrained = Untrained(
            template, params, lambda t, _: t, ((name,),), config.learning_rate, objective=objective
        )
        trainer = Trainer(untrained, np.ones(6), example, config, seed)
        state, history = trainer.fresh_state(params), []
        for epoch in range(config.epochs):
            logs = simulated(
                1000 * seed + epoch, config.batches * config.batch_size // 2, config.segment
            )
            state, losses = trainer.epoch(TrainingSet(logs), state, epoch, trainer.rates(epoch))
            history.append(float(np.nanmean(losses)))
            print(
                f"{name}, epoch {epoch + 1}: {history[-1]:.4f}, skipped {np.isnan(losses).sum()}",
                flush=True,
            )
    return jax.tree.map(lambda w: np.asarray(w, np.float32), state.params[name]), history


if __name__ == "__main__":
    trained: Any = {name: train_network(name)[0] for name in ("causal", "smoother")}
    with replacing(Path(__file__).with_name(tracker.WEIGHTS), "wb") as file:
        np.savez(file, **traverse_util.flatten_dict(trained, sep="/"))
