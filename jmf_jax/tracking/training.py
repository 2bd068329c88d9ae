"""Remake the tracker's weights from simulation: `python -m jmf_jax.tracking.training`."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree
from scipy.ndimage import maximum_filter1d

from jmf_jax.core.linalg import from_diagonal
from jmf_jax.core.pytree import Params, pytree, replace
from jmf_jax.filters.capabilities import LearnedFilter, ProcessesSequences
from jmf_jax.filters.protocol import Estimate
from jmf_jax.filters.start import Start
from jmf_jax.io.files import replacing
from jmf_jax.model.mode import Mode
from jmf_jax.model.model import Model
from jmf_jax.model.trajectories import Trajectories
from jmf_jax.tracking import tracker
from jmf_jax.tracking.simulation import Logs, simulate_logs
from jmf_jax.training.config import TrainingConfig
from jmf_jax.training.loop import History, Trainer, Untrained
from jmf_jax.training.splits import Fold

_LOGS, _FIXES = 16_000, 384
_CONFIG = TrainingConfig(
    epochs=36, batches=1000, batch_size=32, segment=128, weight_decay=0.0, rehearsal=0.0,
    loss="distance", tempering=10.0, nll_weight=0.1,
)  # fmt: skip
_RATE = 4e-3
# The error at which the loss turns from a square to a distance: for the filtered and the smoothed
# position and velocity, as a share of a naive estimate's; for the modes; and for an outlier.
_UNIT = np.array([0.4] * 2 + [0.7] * 2 + [0.4] * 2 + [0.4] * 2 + [1.0] * 3 + [0.3], np.float32)
# The most that an outlier or a jump costs at a fix. Else they alone are learned.
_COST_OF_UPSET = 20.0
_WINDOWS = (1, 2, 4, 8, 16, 32)  # Of the finite differences that set the naive velocity's error.


@pytree
class _Pupil(LearnedFilter, ProcessesSequences):
    """The tracker, with all that it is judged on laid out as one state for the trainer.

    The last two inputs weigh a log's errors. The tracker never sees them.
    """

    model: Model
    start: Start
    params: Params

    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> tracker.TrackState:
        return tracker.first_state()

    def step(self, state: PyTree, y: Any, u: Any = None) -> tuple[PyTree, Estimate]:
        state, estimate = self.process_rows(state, y[None], u[None], None)
        return state, jax.tree.map(lambda leaf: leaf[0], estimate)

    def process_rows(
        self, state: PyTree, ys: Array, us: Any, key: PRNGKeyArray | None
    ) -> tuple[PyTree, Estimate]:
        state, updates = jax.lax.scan(
            lambda s, row: tracker.advance(self.params, s, *row), state, (ys, us[:, 0], us[:, 1])
        )
        smoothed = jax.lax.scan(tracker.step_back, tracker.no_later_fixes(), updates, reverse=True)[
            1
        ]
        means, sds = [], []
        for offset, velocity, sd in (jax.vmap(tracker.filtered)(updates), smoothed):
            means += [offset * us[:, 2:3], velocity * us[:, 3:]]
            sds += [sd * us[:, 2]] * 2 + [jnp.ones_like(sd)] * 2
        mean = jnp.hstack([*means, updates.mode_probs, updates.outlier[:, None]])
        return state, Estimate(mean, from_diagonal(jnp.stack(sds + sds[-2:] * 2, axis=1) ** 2))


def _lessons(logs: Logs) -> Trajectories:
    """Errors count relative to those of the raw fixes, so that harm is as costly in every log."""
    times, steps = logs.dt.cumsum(1)[..., None], np.diff(logs.fixes, axis=1, prepend=0)

    def distance(errors: np.ndarray) -> np.ndarray:
        return np.linalg.norm(errors, axis=-1).mean(1)[:, None, None]

    raw = np.maximum(distance(logs.clean - logs.positions), 0.015)
    differences = (
        (logs.clean[:, k:] - logs.clean[:, :-k]) / np.maximum(times[:, k:] - times[:, :-k], 0.3)
        - logs.velocities[:, k:]
        for k in _WINDOWS
    )
    naive = np.maximum(np.min([distance(errors) for errors in differences], axis=0), 0.01)
    thrown = np.linalg.norm(logs.fixes - logs.clean, axis=-1)
    wild = thrown[..., None] > 6 * raw
    upset = np.maximum(_lately(thrown, 3), _lately(logs.jumps, 13))
    raw, naive = (np.maximum(unit, upset[..., None] / _COST_OF_UPSET) for unit in (raw, naive))
    targets = [(logs.positions - logs.fixes) / raw, logs.velocities / naive] * 2
    states = np.concatenate([*targets, np.eye(3)[logs.modes], wild], axis=-1)
    inputs = np.stack(
        np.broadcast_arrays(
            logs.dt, np.nan_to_num(logs.accuracy), 1 / raw[..., 0], 1 / naive[..., 0]
        ),
        -1,
    )
    arrays = steps, states, np.zeros(len(_UNIT)), inputs
    return Trajectories(*(array.astype(np.float32) for array in arrays))


def _lately(sizes: np.ndarray, fixes: int) -> np.ndarray:
    """The largest of the last few."""
    return maximum_filter1d(sizes, fixes, origin=fixes // 2, mode="constant")


def train_tracker(
    out: Path, seed: int = 0, logs: int = _LOGS, config: TrainingConfig = _CONFIG
) -> History:
    parts = [
        _lessons(simulate_logs(1000 * seed + i, min(logs, 2000), _FIXES))
        for i in range(1, 1 + -(-logs // 2000))
    ]
    data = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
    del parts
    names = [f"target{i}" for i in range(len(_UNIT))]
    model = Model(
        [Mode(lambda x, u: x, lambda x, u: x[:2])], names, inputs=["dt", "accuracy", "a", "b"]
    )
    weights = {"network": tracker.initial_weights(jax.random.key(seed))}
    pupil = _Pupil(model, Start(0 * _UNIT, _UNIT, _UNIT[:2], np.ones((2, len(_UNIT))), 2), {})
    untrained = Untrained(pupil, weights, _with_weights, (("network",),), _RATE)
    folds = [
        Fold(np.arange(len(data)), _lessons(simulate_logs(1000 * seed, min(logs, 256), _FIXES)))
    ]
    trainer = Trainer([untrained], folds, _UNIT, data, config, seed)
    for progress in trainer.epochs(trainer.first_progress(), lambda _: None):
        print(len(progress.history) - 1, progress.history[-1], flush=True)
        latest: Any = traverse_util.flatten_dict(progress.learners[0].params["network"], sep="/")
        with replacing(out, "wb") as file:
            np.savez(file, **latest)
    return progress.history


def _with_weights(pupil: _Pupil, params: Params) -> _Pupil:
    return replace(pupil, params=params["network"])


if __name__ == "__main__":
    train_tracker(Path(__file__).with_name(tracker.WEIGHTS))
