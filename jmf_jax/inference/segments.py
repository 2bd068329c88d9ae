"""The likeliest sequence of modes, as stretches of rows."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jmf_jax._utils.compiling import inside_transformation, tuned_jit
from jmf_jax._utils.errors import DivergenceError, InputError
from jmf_jax._utils.linalg import largest, total
from jmf_jax._utils.pytree import AnyArray
from jmf_jax.filters.capabilities import SharesCovariance, Smoothable, has_capability
from jmf_jax.filters.gaussian import normalise, safe_log
from jmf_jax.filters.outliers import mode_log_densities
from jmf_jax.filters.protocol import Estimate, Filter
from jmf_jax.inference.run import apply_pass
from jmf_jax.inference.smooth import smoothable, smoothed_with_chain
from jmf_jax.model.equations import is_seen

if TYPE_CHECKING:
    import pandas as pd


def segments(
    filter: Filter,
    ys: Float[ArrayLike, "*batch time obs"],
    x0: Float[ArrayLike, "*batch state"] | None = None,
    P0: Float[ArrayLike, "*batch state state"] | None = None,
    inputs: Float[ArrayLike, "*batch time input"] | None = None,
) -> "pd.DataFrame":
    """The likeliest sequence of modes, given the whole recording.

    For a model with no state this is Viterbi's path, and exact. With a state it is as
    approximate as `smooth`.

    Args:
        filter: One that can `smooth`.
        ys: As for `run`.
        x0: As for `run`.
        P0: As for `run`.
        inputs: As for `run`.

    Returns:
        One row for each stretch of one mode: `trajectory`, `mode`, its `first` and `last` rows,
        and `probability`, the mean over those rows of that mode's smoothed probability.

    Raises:
        InputError: If the filter cannot smooth, or as `run` does.
    """
    if inside_transformation():
        raise InputError("segments returns a data frame, so call it outside jit. Use smooth there.")
    found = apply_pass(chain_pass, smoothable(filter), ys, x0, P0, inputs)
    if found.mean.ndim == 2:
        found = jax.tree.map(lambda a: np.asarray(a)[None], found)
    count, steps = found.mean.shape[:2]
    return stretches(filter.model.mode_names, found, np.full(count, steps))


def chain_pass(
    filter: Smoothable, x0: Array | None, P0: Array | None, ys: Array, us: Array | None
) -> Estimate:
    """In place of `cov`: a log weight for each row's mode and the next row's, [time, mode, mode].

    A path's log probability is the sum of its weights, up to a constant, and padding may be cut
    off. Float32 holds such odds, and its logarithms are several times faster.
    """
    if not filter.model.states and has_capability(filter, SharesCovariance):
        weights = _hidden_markov_chain(filter, filter.init(np.zeros(0)), ys, us)
    else:
        estimate, chain = smoothed_with_chain(filter, x0, P0, ys, us)
        probs = jnp.ones((len(ys), 1)) if estimate.mode_probs is None else estimate.mode_probs
        weights = normalise(safe_log(chain * jnp.roll(probs, -1, 0)[:, None]).T)[0].T
        weights = weights.at[0].add(safe_log(probs[0])[:, None])
    return Estimate(jnp.zeros((len(ys), 0)), weights.astype("f4"))


def _hidden_markov_chain(
    filter: PyTree, first: PyTree, ys: Array, us: Array | None
) -> Float[Array, "time mode mode"]:
    """With no state and no gate, each row's evidence stands alone, and no filter need run."""

    def evidence(y: Array, u: Array | None) -> tuple[Array, Array, Array]:
        ahead, seen = filter.predict(first, u), True if filter.gap_free else is_seen(y)
        seen = jnp.broadcast_to(seen, y.shape)
        each = mode_log_densities(filter.model, filter.statistics.tail, ahead, y, seen)
        return each - largest(each, 0), ahead.log_probs, ahead.log_transition

    each, priors, log_transitions = jax.vmap(evidence)(ys, us)
    is_first = np.arange(len(ys))[:, None] == 0
    return (each + jnp.where(is_first, priors, 0))[..., None] + jnp.roll(log_transitions, -1, 0)


def stretches(
    names: Sequence[str], found: Estimate, lengths: Int[AnyArray, "trajectory"]
) -> "pd.DataFrame":
    """From a batch of `chain_pass`'s results."""
    import pandas as pd

    path, chances = map(np.asarray, _likeliest_paths(found.cov, lengths))
    if not np.isfinite(chances).all():
        raise DivergenceError("The modes' probabilities are not finite. Check f, h and R.")
    changes = np.flatnonzero(np.diff(path, prepend=np.int32(-1)))
    sizes, modes = np.diff(changes, append=path.size), path.ravel()[changes]
    means = np.add.reduceat(chances.ravel(), changes, dtype=float) / sizes
    real = modes >= 0
    trajectory, first = np.divmod(changes[real], path.shape[1])
    columns = {
        "trajectory": trajectory,
        "mode": pd.Index(names).take(modes[real]),
        "first": first,
        "last": first + sizes[real] - 1,
        "probability": means[real],
    }
    return pd.DataFrame(columns, copy=False)


@tuned_jit
def _likeliest_paths(
    weights: Float[Array, "trajectory time mode mode"], lengths: Int[Array, "trajectory"]
) -> tuple[Int[Array, "trajectory time"], Float[Array, "trajectory time"]]:
    """Each row's mode by Viterbi's algorithm, or -1 past the end, and that mode's probability.

    The trajectories go on the last axis, where a CPU works on many at once.
    """
    count, steps, size, _ = weights.shape
    rows, modes = jnp.arange(steps), np.arange(size, dtype="i4")[:, None]

    def backward(later: tuple[Array, Array], row: tuple[Array, Array]) -> PyTree:
        """Given the mode, the log weight of all later paths and that of the best one."""
        of_all, of_best = (row[0] + each[:, None] for each in later)
        onward, summed = normalise(of_all)
        best = jnp.where(row[1] < lengths[None] - 1, largest(of_best, 0), summed)
        later = summed - largest(summed, 0)[None], best - largest(best, 0)[None]
        return later, (jnp.exp(onward), of_best.argmax(0).astype("i4"))

    def forward(now: tuple[Array, Array], row: tuple[Array, Array]) -> PyTree:
        (probs, mode), (onward, successors) = now, row
        taken = modes == mode[None]
        following = total(onward * probs[None], 1), total(jnp.where(taken, successors, 0), 0)
        return following, (mode, total(jnp.where(taken, probs, 0), 0) / total(probs, 0))

    none = jnp.zeros((size, count), weights.dtype)
    (summed, best), links = jax.lax.scan(
        backward, (none, none), (weights.transpose(1, 3, 2, 0), rows), reverse=True
    )
    path, chances = jax.lax.scan(forward, (jnp.exp(summed), best.argmax(0).astype("i4")), links)[1]
    return jnp.where(rows[None] < lengths[:, None], path.T, -1), chances.T
