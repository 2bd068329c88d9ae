"""Remake the tracker's weights from simulation: `python -m gps_training.train`."""

import argparse
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import traverse_util
from jaxtyping import Array, Float, PyTree

from gps_training.receivers import simulate_logs
from jmf_jax._utils.pytree import Params, pytree, static
from jmf_jax.apps.gps import smoother, tracker
from jmf_jax.apps.gps.plane import Cleaned, Fixes, length
from jmf_jax.io.files import replacing
from jmf_jax.learn.batches import Samples
from jmf_jax.learn.config import Config
from jmf_jax.learn.optimisers import optimiser
from jmf_jax.learn.sgd import Monitor, Progress, fit_sgd

CONFIG = Config(
    epochs=30, batches=500, batch_size=16, segment=160, optimizer="adam", learning_rate=3e-3
)
# To go on from the shipped weights, after a change to the simulation.
FURTHER = Config(
    epochs=12, batches=500, batch_size=24, segment=160, optimizer="adam", learning_rate=1.2e-3
)
_POSITION_FLOOR, _VELOCITY_FLOOR = 0.02, 0.01  # Metres, and metres a second, that matter to no one.
_HARMLESS = 2.0  # Metres.
_WEIGHT_OF_OUTLIERS, _WEIGHT_OF_MODES, _WEIGHT_OF_HARM, _WEIGHT_OF_SD = 15.0, 0.5, 0.15, 0.03


@pytree
class _Network:
    params: Params
    name: str = static()


def simulated(seed: int, count: int, rows: int) -> tuple[Fixes, Float[np.ndarray, "log fix 6"]]:
    """Logs, and for each fix its true offset, velocity and mode, and whether it is an outlier."""
    logs = simulate_logs(seed, count, rows)

    def columns(*parts: np.ndarray) -> np.ndarray:
        split = [[z.real, z.imag] if np.iscomplexobj(z) else [z] for z in parts]
        return np.stack([column for pair in split for column in pair], -1).astype(float)

    first = np.broadcast_to(np.arange(rows) == 0, logs.dt.shape)
    steps = columns(np.diff(logs.fixes, prepend=logs.fixes[:, :1]))
    fixes = Fixes._make(
        [steps, logs.dt * ~first, logs.accuracy, logs.speed, columns(logs.course), first]
    )
    return fixes, columns(logs.positions - logs.fixes, logs.velocities, logs.modes, logs.outliers)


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


def _batch_loss(network: _Network, batch: tuple[Fixes, Array]) -> Float[Array, ""]:
    loss = _smoother_loss if network.name == "smoother" else _causal_loss
    return jax.vmap(loss, (None, 0, 0))(network.params, *batch).mean()


class _Printer(Monitor):
    def finished_epoch(self, progress: Progress) -> None:
        print(f"epoch {len(progress.history) - 1}: {progress.history[-1]['train']:.4f}", flush=True)


def train_network(
    name: str, config: Config = CONFIG, seed: int = 0, weights: Params | None = None
) -> tuple[Params, list[float]]:
    """The "causal" or "smoother" weights, and each epoch's loss. Every epoch has new logs."""

    def draw(rng: np.random.Generator) -> PyTree:
        return simulated(
            int(rng.integers(2**31)), config.batches * config.batch_size // 2, config.segment
        )

    with jax.enable_x64(name == "smoother"):  # Each is trained in the precision that it runs in.
        fixes, key = (
            jax.tree.map(lambda a: jnp.asarray(a[0]), simulated(seed, 1, 8)[0]),
            jax.random.key(seed),
        )
        if weights is None and name == "smoother":
            weights = jax.jit(smoother.initial_weights)(key, fixes)
        elif weights is None:
            weights = jax.jit(tracker.initial_weights)(key, jax.tree.map(lambda a: a[0], fixes))
        updates, monitor = config.epochs * config.batches, _Printer()
        trained = fit_sgd(
            _Network(jax.tree.map(lambda w: jnp.asarray(w, float), weights), name),
            Samples(draw, config.batch_size),
            _batch_loss,
            optimiser(config, config.learning_rate, updates),
            updates,
            epochs=config.epochs,
            seed=seed,
            monitor=monitor,
        )
    losses = [entry["train"] for entry in monitor.history[1:]]
    return jax.tree.map(lambda w: np.asarray(w, np.float32), trained.params), losses


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", default=["causal", "smoother"])
    parser.add_argument("--further", action="store_true", help="go on from the shipped weights")
    args, weights = parser.parse_args(), dict(tracker.pretrained_weights())
    for name in args.networks:
        start = (FURTHER, 1, weights[name]) if args.further else (CONFIG, 0, None)
        weights[name] = train_network(name, *start)[0]
    with replacing(Path(tracker.__file__).with_name(tracker.WEIGHTS), "wb") as file:
        np.savez(file, **traverse_util.flatten_dict(weights, sep="/"))


if __name__ == "__main__":
    main()
