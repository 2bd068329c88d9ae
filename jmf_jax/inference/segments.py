"""The likeliest sequence of modes, as stretches of rows."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jmf_jax._utils.compiling import inside_transformation, tuned_jit
from jmf_jax._utils.errors import DivergenceError, InputError
from jmf_jax._utils.linalg import largest
from jmf_jax._utils.pytree import AnyArray
from jmf_jax.filters.capabilities import Smoothable
from jmf_jax.filters.protocol import Estimate, Filter
from jmf_jax.inference.run import apply_pass
from jmf_jax.inference.smooth import smoothable, smoothed_with_chain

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
    found = jax.tree.map(lambda a: np.asarray(a)[(None,) * (found.mean.ndim == 2)], found)
    count, steps = found.mean.shape[:2]
    return stretches(filter.model.mode_names, found, np.full(count, steps))


def chain_pass(
    filter: Smoothable, x0: Array | None, P0: Array | None, ys: Array, us: Array | None
) -> Estimate:
    """The smoothed modes' probabilities in place of the mean, and their chain in place of `cov`."""
    estimate, chain = smoothed_with_chain(filter, x0, P0, ys, us)
    return Estimate(
        jnp.ones((len(ys), 1)) if estimate.mode_probs is None else estimate.mode_probs, chain
    )


def stretches(
    names: Sequence[str], found: Estimate, lengths: Int[AnyArray, "trajectory"]
) -> "pd.DataFrame":
    """From a batch of `chain_pass`'s results."""
    import pandas as pd

    probs, real = (
        np.asarray(found.mean),
        np.arange(found.mean.shape[1]) < np.asarray(lengths)[:, None],
    )
    path = _likeliest_paths(probs, found.cov, lengths)
    cells = np.flatnonzero(real)
    modes = np.take(np.asarray(path), cells)
    chances = np.take(probs, cells * probs.shape[2] + modes).astype(float)
    if not np.isfinite(chances).all():
        raise DivergenceError("The modes' probabilities are not finite. Check f, h and R.")
    begins = np.flatnonzero((cells % real.shape[1] == 0) | (modes != np.roll(modes, 1)))
    sizes = np.diff(begins, append=len(modes))
    trajectory, first = np.divmod(cells[begins], real.shape[1])
    return pd.DataFrame(
        {
            "trajectory": trajectory,
            "mode": np.array(names, object)[modes[begins]],
            "first": first,
            "last": first + sizes - 1,
            "probability": np.add.reduceat(chances, begins) / sizes,
        }
    )


@tuned_jit
@jax.vmap
def _likeliest_paths(
    probs: Float[Array, "time mode"], chain: Float[Array, "time mode mode"], length: Int[Array, ""]
) -> Int[Array, "time"]:
    """Viterbi's algorithm on the posterior, which is a Markov chain that runs backward."""
    final = probs[length - 1]

    def best_ending(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        scores = row[0] * later[None]
        best = jnp.where(row[1] < length - 1, largest(scores, 1), final)
        return best / largest(best, 0), scores.argmax(1)

    first, successors = jax.lax.scan(
        best_ending, final, (chain, jnp.arange(len(chain))), reverse=True
    )
    return jax.lax.scan(lambda mode, row: (row[mode], mode), first.argmax(), successors)[1]
