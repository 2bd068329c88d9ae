"""Learn a mode's f from pairs of consecutive states, for systems that have no equations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jmf_jax.core.compiling import tuned_jit
from jmf_jax.core.pytree import AnyArray, choose, replace
from jmf_jax.networks.transition import LearnedTransition, TransitionNetwork

# States before and after a step. Those after may hold NaN.
Pairs = tuple[Float[AnyArray, "pair state"], Float[AnyArray, "pair state"]]

# The width is the paper's. The rest are Adam's usual settings, with frequent checks because a
# week of data is soon overfitted.
_WIDTH = 300
_LEARNING_RATE = 1e-3
_BATCH = 64
_UPDATES_PER_CHECK = 20


def fit_transition(train: Pairs, validation: Pairs, key: PRNGKeyArray) -> LearnedTransition:
    """The paper's network: three ReLU layers of 300, by Adam. It keeps its best on validation."""
    checks = int(np.clip(len(train[0]) // 20, 25, 200))
    return _fit(train, validation, key, checks)


def _error(f: LearnedTransition, pairs: Pairs) -> Float[Array, ""]:
    before, after = pairs
    known = jnp.isfinite(after)
    error = jax.vmap(f, (0, None))(jnp.asarray(before), None) - jnp.where(known, after, 0)
    return jnp.where(known, error**2, 0).sum() / jnp.maximum(known.sum(), 1) / f.spread**2


def _fit_compiled(
    train: Pairs, validation: Pairs, key: PRNGKeyArray, checks: int
) -> LearnedTransition:
    init_key, batch_key = jax.random.split(key)
    params = TransitionNetwork(_WIDTH).init(init_key, train[0][0])["params"]
    untrained = LearnedTransition(params, train[0].mean(0), train[0].std(), _WIDTH)
    adam = optax.adam(_LEARNING_RATE)

    def update(state: PyTree, rows: Array) -> tuple[PyTree, None]:
        params, moments = state
        batch = train[0][rows], train[1][rows]
        grads = jax.grad(lambda p: _error(replace(untrained, params=p), batch))(params)
        changes, moments = adam.update(grads, moments)
        return (optax.apply_updates(params, changes), moments), None

    def check(carry: PyTree, batches: Array) -> tuple[PyTree, None]:
        state, best = carry
        state, _ = jax.lax.scan(update, state, batches)
        score = _error(replace(untrained, params=state[0]), validation)
        return (state, choose(score < best[0], (score, state[0]), best)), None

    batches = jax.random.randint(batch_key, (checks, _UPDATES_PER_CHECK, _BATCH), 0, len(train[0]))
    start = (params, adam.init(params)), (_error(untrained, validation), params)
    (_, (_, best)), _ = jax.lax.scan(check, start, batches)
    return replace(untrained, params=best)


_fit = tuned_jit(_fit_compiled, static_argnums=3)
