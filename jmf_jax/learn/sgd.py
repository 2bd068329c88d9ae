"""The one gradient loop: update, validate, keep the best weights."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float, PyTree

from jmf_jax._utils import limits
from jmf_jax._utils.compiling import compiling_meanwhile, tuned_jit
from jmf_jax._utils.errors import DivergenceError, InputError, out_of_memory_as
from jmf_jax._utils.precision import keep_precision, precision
from jmf_jax._utils.pytree import T, replace, with_weights
from jmf_jax.learn import devices
from jmf_jax.learn.batches import Batches, Windows
from jmf_jax.learn.config import Config
from jmf_jax.learn.losses import plain_loss
from jmf_jax.learn.optimisers import optimiser
from jmf_jax.learn.precision import needs_float64
from jmf_jax.learn.tunable import Trainable
from jmf_jax.learn.updates import Learner, first_state, train_updates, update_only
from jmf_jax.model.mode import as_pytree
from jmf_jax.model.trajectories import Trajectories, checked_data

_UPDATES_PER_CALL, _VALUES_PER_CALL = 100, 2**26  # These bound the batches that are held at once.
_USUAL_UNITS = 32  # Of a network, for the memory that a gradient needs.
_VALIDATION_WINDOWS = 256
_DEFAULT_RATE = 3e-3

History = list[dict[str, float]]  # Each epoch's losses. The first entry is the untrained filter's.
Loss = Callable[[PyTree, PyTree], PyTree]


class Progress(NamedTuple):
    """All that is needed to resume."""

    learner: Learner
    best: PyTree
    history: History


class Monitor:
    """Follows a run of `fit_sgd`. This one only keeps the history."""

    history: History

    def resumed(self, fresh: Progress) -> Progress:
        return fresh

    def advanced(self, epochs: float) -> None:
        """Told how many epochs are done, after each call to the device."""

    def finished_epoch(self, progress: Progress) -> None:
        pass


def fit_sgd(
    filter: T,
    data: Trajectories | Batches,
    loss: Loss | None = None,
    optimizer: optax.GradientTransformation | None = None,
    updates: int = 400,
    validation: Trajectories | Callable[[T], float] | None = None,
    *,
    batch_size: int = 64,
    segment: int = 50,
    epochs: int = 10,
    seed: int = 0,
    monitor: Monitor | None = None,
) -> T:
    """Train the `params` of any pytree filter by stochastic gradient descent.

    Args:
        filter: A dataclass pytree with a field `params`. Nothing else in it changes.
        data: Recordings. A batch is `Trajectories` of windows from them, whose x0 is the true
            state before each. Where no state is fully known, x0 is the data's own and a window is
            a whole recording; with no x0 either, it is None.
        loss: `loss(filter, batch)`, a scalar. By default the squared error of the known states,
            or with none the negative log likelihood of the observations.
        optimizer: Any optax transformation, such as `als(optax.adam(3e-3))` or `lbfgs()`. By
            default Adam, with clipping and a cosine schedule.
            Updates that are not finite are skipped. Lookahead, SAM and Sophia are called in
            ways of their own, and need your own loop.
        updates: How many in all.
        validation: Recordings on which `loss` chooses the weights, or a function that scores a
            filter, where lower is better. Without it the last weights are kept.
        batch_size: Windows in a batch. They are split over all devices.
        segment: Rows in a window. Shorter recordings are left out.
        epochs: How often to validate.
        seed: Fixes the batches.
        monitor: How `fit` shows and stores its progress.

    Returns:
        The filter, with the trained `params`.

    Raises:
        InputError: If the filter has no `params`, the data do not fit its model, or a batch
            is too large.
        DivergenceError: If most of an epoch's updates are not finite.
    """
    if not jax.tree.leaves(getattr(filter, "params", None)) or jax.tree_util.all_leaves([filter]):
        raise InputError(
            "fit_sgd takes a pytree filter whose field `params` holds its weights, such as "
            "JMFNet.create(model, data)."
        )
    counts = {"updates": updates, "batch_size": batch_size, "segment": segment, "epochs": epochs}
    for name, count in counts.items():
        if not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"{name} must be a positive whole number, not {count!r}.")
    loss, monitor = as_pytree("loss", loss or plain_loss), monitor or Monitor()
    optimizer = optimizer or optimiser(Config(optimizer="adam"), _DEFAULT_RATE, updates)
    model: PyTree = vars(filter).get("model")
    double = not isinstance(data, Batches) and needs_float64(model, checked_data(model, data))

    def windows(recordings: Trajectories) -> Windows:
        made = Windows(checked_data(model, recordings), devices.width(batch_size), segment)
        size = made.size * made.rows * len(model.modes) * max(*model.shape[1:], _USUAL_UNITS)
        limits.check("a batch", size, limits.VALUES // 4, "Lower batch_size or segment.")
        return made

    with precision(double), out_of_memory_as("Lower batch_size (--batch-size) or segment."):
        batches = data if isinstance(data, Batches) else windows(data)
        if not (validation is None or callable(validation)):
            validation = _mean_over(windows(validation), loss)
        run = _Run(filter, batches, loss, optimizer, validation, monitor)
        best = run.best_weights(np.linspace(0, updates, min(epochs, updates) + 1).round(), seed)
    with precision(double):
        trained = with_weights(filter, keep_precision(best))
    return keep_precision(trained)


def _mean_over(windows: Windows, loss: Loss) -> Callable[[Trainable], float]:
    count = min(len(windows.starts), _VALIDATION_WINDOWS)
    batch = windows.cut(np.linspace(0, len(windows.starts) - 1, count).astype(int))
    return lambda filter: float(_evaluated(loss, filter, batch))


_evaluated = tuned_jit(lambda loss, filter, batch: jnp.asarray(loss(filter, batch)))


class _Run(NamedTuple):
    filter: Trainable
    batches: Batches
    loss: Loss
    optimizer: optax.GradientTransformation
    validation: Callable[[Trainable], float] | None
    monitor: Monitor

    def best_weights(self, ends: np.ndarray, seed: int) -> PyTree:
        """An epoch depends only on the seed and on the `Learner` that it starts from."""
        params = jax.device_get(self.filter.params)
        opt_state = jax.device_get(first_state(self.optimizer, params))
        learner, best, history = self.monitor.resumed(
            Progress(Learner(params, opt_state), params, [])
        )
        if not history or history[-1]["validation"] == math.inf:
            *earlier, last = history or [{}]
            history = [*earlier, last | {"validation": self.first_score(learner)}]
        for epoch in range(len(history) - 1, len(ends) - 1):
            rng, count = np.random.default_rng([seed, epoch]), int(ends[epoch + 1] - ends[epoch])
            learner, losses = self.epoch(learner, epoch, count, rng)
            if (taken := np.isfinite(losses)).sum() < count / 2:
                raise DivergenceError(
                    f"Training diverged: in epoch {epoch + 1}, {(~taken).sum()} of {count} updates "
                    "were not finite. Lower the learning rate, shorten the segment, or check the "
                    "model's f and h against the data. A loss of your own must skip missing values."
                )
            score = self.score(learner.params)
            if score <= min(entry["validation"] for entry in history):
                best = learner.params
            history[0].setdefault("train", float(losses[taken][0]))
            entry = {"train": float(losses[taken].mean()), "skipped": int((~taken).sum())}
            history = [*history, {"validation": score, **entry}]
            self.monitor.finished_epoch(Progress(learner, best, history))
        self.monitor.history = history
        return best

    def first_score(self, learner: Learner) -> float:
        if self.validation is None:
            return self.score(learner.params)
        fixed, placed, carried = self.placed(learner)
        call = next(self.calls(np.random.default_rng(0), 1))
        with compiling_meanwhile(train_updates, *fixed, placed, *call, carried):
            return self.score(learner.params)

    def score(self, params: PyTree) -> float:
        """With no validation all epochs tie, and the latest is kept."""
        if self.validation is None:
            return 0.0
        value = float(self.validation(with_weights(self.filter, params)))
        return value if math.isfinite(value) else math.inf

    def epoch(
        self, learner: Learner, epoch: int, count: int, rng: np.random.Generator
    ) -> tuple[Learner, Float[np.ndarray, "update"]]:
        (fixed, learner, carried), losses = self.placed(learner), np.zeros(0, np.float32)
        for batches, size in self.calls(rng, count):
            learner, values, carried = train_updates(*fixed, learner, batches, size, carried)
            losses = np.append(losses, devices.fetch(values)[: devices.fetch(size)])
            self.monitor.advanced(epoch + len(losses) / count)
        return devices.fetch(learner), losses

    def placed(self, learner: Learner) -> tuple[tuple[PyTree, ...], Learner, PyTree]:
        """The arguments of `train_updates` that stay, and those that it passes on."""
        mesh, bare = devices.all_devices(), replace(self.filter, params=None)
        filter, loss, learner = devices.place((bare, self.loss, learner), mesh)
        carried = devices.place(self.batches.idle(self.filter), mesh, devices.BY_SLOT)
        return ((update_only(self.optimizer), mesh), filter, loss), learner, carried

    def calls(self, rng: np.random.Generator, count: int) -> Iterator[tuple[PyTree, PyTree]]:
        """Some batches at a time, and their number. Padding gives all one compiled program."""
        mesh, cut = devices.all_devices(), self.batches.epoch(rng, count)
        values_in_one = sum(leaf.size for leaf in jax.tree.leaves(cut(0, 1)))
        most = int(np.clip(_VALUES_PER_CALL // values_in_one, 1, _UPDATES_PER_CALL))
        for first in range(0, count, most):
            size = min(most, count - first)
            batches = jax.tree.map(functools.partial(_padded, most), cut(first, size))
            batches = devices.place(batches, mesh, devices.BY_UPDATE_AND_SLOT)
            yield batches, devices.place(size, mesh)


def _padded(updates: int, column: np.ndarray) -> np.ndarray:
    return np.pad(column, [(0, updates - len(column))] + [(0, 0)] * (column.ndim - 1))
