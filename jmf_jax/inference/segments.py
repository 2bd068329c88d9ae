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
from jmf_jax.filters.gaussian import normalise
from jmf_jax.filters.outliers import mode_log_densities
from jmf_jax.filters.protocol import Estimate, Filter
from jmf_jax.inference.run import apply_pass
from jmf_jax.inference.smooth import modes_backward, smoothable, smoothed_with_chain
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
    """The smoothed modes' probabilities in place of the mean, and their chain in place of `cov`."""
    if not filter.model.states and has_capability(filter, SharesCovariance):
        return Estimate(*_hidden_markov_chain(filter, filter.init(np.zeros(0)), ys, us))
    estimate, chain = smoothed_with_chain(filter, x0, P0, ys, us)
    return Estimate(
        jnp.ones((len(ys), 1)) if estimate.mode_probs is None else estimate.mode_probs, chain
    )


def _hidden_markov_chain(
    filter: PyTree, first: PyTree, ys: Array, us: Array | None
) -> tuple[Float[Array, "time mode"], Float[Array, "time mode mode"]]:
    """With no state and no gate, each row's evidence stands alone.

    Float32 then holds the odds, and its logarithms are several times faster.
    """

    def evidence(y: Array, u: Array | None) -> tuple[Array, Array]:
        ahead, seen = filter.predict(first, u), True if filter.gap_free else is_seen(y)
        seen = jnp.broadcast_to(seen, y.shape)
        each = mode_log_densities(filter.model, filter.statistics.tail, ahead, y, seen)
        return (each - largest(each, 0)).astype("f4"), ahead.log_transition.astype("f4")

    def forward(log_probs: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        log_probs = normalise(normalise(log_probs[:, None] + row[1])[1] + row[0])[0]
        return log_probs, log_probs

    rows = jax.vmap(evidence)(ys, us)
    filtered = jax.lax.scan(forward, first.belief.log_probs.astype("f4"), rows)[1]
    return modes_backward(filtered, rows[1])


def stretches(
    names: Sequence[str], found: Estimate, lengths: Int[AnyArray, "trajectory"]
) -> "pd.DataFrame":
    """From a batch of `chain_pass`'s results."""
    import pandas as pd

    path, chances = map(np.asarray, _likeliest_paths(found.mean, found.cov, lengths))
    if not np.isfinite(chances).all():
        raise DivergenceError("The modes' probabilities are not finite. Check f, h and R.")
    changes = np.flatnonzero(np.diff(path, prepend=np.int32(-1)))
    sizes, modes = np.diff(changes, append=path.size), path.ravel()[changes]
    means = np.add.reduceat(chances.ravel(), changes, dtype=float) / sizes
    trajectory, first = np.divmod(changes, path.shape[1])
    columns = {
        "trajectory": trajectory,
        "mode": pd.Index(names).take(modes),
        "first": first,
        "last": first + sizes - 1,
        "probability": means,
    }
    return pd.DataFrame({name: column[modes >= 0] for name, column in columns.items()})


@tuned_jit
@jax.vmap
def _likeliest_paths(
    probs: Float[Array, "time mode"], chain: Float[Array, "time mode mode"], length: Int[Array, ""]
) -> tuple[Int[Array, "time"], Float[Array, "time"]]:
    """Viterbi's algorithm on the posterior, which is a Markov chain that runs backward.

    It gives each row's mode, or -1 past the end, and that mode's probability.
    """
    final = probs[length - 1]

    def best_ending(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        scores = row[0] * later[None]
        best = jnp.where(row[1] < length - 1, largest(scores, 1), final)
        return best / largest(best, 0), scores.argmax(1).astype("i4")

    first, successors = jax.lax.scan(
        best_ending, final, (chain, jnp.arange(len(chain))), reverse=True
    )
    path = jax.lax.scan(lambda m, row: (row[m], m), first.argmax().astype("i4"), successors)[1]
    path = jnp.where(jnp.arange(len(path)) < length, path, -1)
    return path, total(jnp.where(path[:, None] == np.arange(probs.shape[1])[None], probs, 0), 1)
