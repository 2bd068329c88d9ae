"""Learn a mode's f from pairs of consecutive states, for systems that have no equations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from jmf_jax._utils.compiling import tuned_jit
from jmf_jax._utils.pytree import AnyArray
from jmf_jax.learn.batches import Samples
from jmf_jax.learn.sgd import fit_sgd
from jmf_jax.systems.transition import LearnedTransition, TransitionNetwork

# States before and after a step. Those after may hold NaN.
Pairs = tuple[Float[AnyArray, "pair state"], Float[AnyArray, "pair state"]]

# The width is the paper's. The rest are Adam's usual settings, with frequent checks because a
# week of data is soon overfitted.
_WIDTH = 300
_ADAM = optax.adam(1e-3)
_BATCH = 64
_UPDATES_PER_CHECK = 20


def fit_transition(train: Pairs, validation: Pairs, key: PRNGKeyArray) -> LearnedTransition:
    """The paper's network: three ReLU layers of 300, by Adam. It keeps its best on validation."""
    before, checks = np.asarray(train[0], np.float32), int(np.clip(len(train[0]) // 20, 25, 200))
    params = _first_weights(key, before[0])["params"]
    untrained = LearnedTransition(
        params, jnp.asarray(before.mean(0)), jnp.asarray(before.std()), _WIDTH
    )
    return fit_sgd(
        untrained,
        Samples(lambda _: train, _BATCH),
        _error,
        _ADAM,
        checks * _UPDATES_PER_CHECK,
        lambda f: float(_checked_error(f, validation)),
        epochs=checks,
    )


def _error(f: LearnedTransition, pairs: Pairs) -> Float[Array, ""]:
    before, after = pairs
    known = jnp.isfinite(after)
    error = jax.vmap(f, (0, None))(jnp.asarray(before), None) - jnp.where(known, after, 0)
    return jnp.where(known, error**2, 0).sum() / jnp.maximum(known.sum(), 1) / f.spread**2


_checked_error, _first_weights = tuned_jit(_error), tuned_jit(TransitionNetwork(_WIDTH).init)
