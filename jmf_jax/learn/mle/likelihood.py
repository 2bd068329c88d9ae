"""The Gaussian likelihood of a fitted IMM, as a function of one vector of free numbers."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from jmf_jax._utils.compiling import tuned_jit
from jmf_jax._utils.linalg import cholesky, diagonal
from jmf_jax._utils.pytree import pytree, replace, static
from jmf_jax.filters.gated_imm import GatedIMM
from jmf_jax.filters.gaussian import IMPOSSIBLE, predict, update
from jmf_jax.inference.start import scan_recording
from jmf_jax.learn.tunable import MODEL
from jmf_jax.learn.tunable_imm import TunableIMM
from jmf_jax.model.equations import innovations, is_seen, resolve_inputs
from jmf_jax.model.parameters import flattened, search_scale

_cholesky = tuned_jit(cholesky)


@pytree
class Coordinates:
    """The weights of a `TunableIMM` that count, as one vector.

    `places` are their indices among all of its weights, and `names` say what each belongs to.
    """

    tunable: TunableIMM
    places: tuple[int, ...] = static()
    names: tuple[str, ...] = static()

    @classmethod
    def of(cls, tunable: TunableIMM) -> "Coordinates":
        names, counts = [], []
        for (group, part, *_), weights in jax.tree.leaves_with_path(tunable.params):
            free = np.ones(weights.shape, bool)
            if group.key != MODEL:
                free = np.asarray(tunable.free.get(part.key, free)) > 0
            if group.key != MODEL and part.key in ("transition", "initial"):
                free = free & ~_reference(free)
            counts.append(free.ravel())
            name = f"parameter {part.key}" if group.key == MODEL else part.key
            names += [name] * int(free.sum())
        places = np.flatnonzero(np.concatenate([np.zeros(0), *counts]))
        return cls(tunable, tuple(places.tolist()), tuple(names))

    @property
    def is_parameter(self) -> Bool[np.ndarray, "n"]:
        return np.char.startswith(self.names, "parameter")

    def filter(self, vector: Float[Array, "n"]) -> GatedIMM:
        zeros, unravel = ravel_pytree(self.tunable.params)
        return replace(
            self.tunable, params=unravel(zeros.at[np.array(self.places)].set(vector))
        ).filter()

    def vector(self, filter: GatedIMM) -> Float[np.ndarray, "n"]:
        """The inverse of `filter`."""
        template, changes = jax.device_get(self.tunable.template), {}
        for name in self.tunable.params["statistics"]:
            first, found = (np.asarray(getattr(f.statistics, name)) for f in (template, filter))
            if name in ("Q", "R"):
                factor = np.linalg.solve(np.linalg.cholesky(first), _cholesky(found))
                scale, eye = np.einsum("mii->mi", factor)[..., None], np.eye(factor.shape[-1]) > 0
                changes[name] = np.where(eye, np.log(scale), factor / scale)
            else:
                odds = np.log((found + 1e-300) / first)
                reference = _reference(
                    np.asarray(self.tunable.free.get(name, np.ones(odds.shape))) > 0
                )
                changes[name] = odds - (odds * reference).sum(-1, keepdims=True)
        shifts = {
            name: jax.tree.map(
                lambda found, guess, scale: (found - guess) / scale,
                filter.model.parameters[name].value,
                p.value,
                search_scale(p),
            )
            for name, p in template.model.parameters.items()
        }
        return flattened({MODEL: shifts, "statistics": changes})[list(self.places)]


def _reference(free: Bool[np.ndarray, "*row mode"]) -> Bool[np.ndarray, "*row mode"]:
    """Probabilities sum to 1, so one in each row has no weight. In Π that is usually staying."""
    rank = free * (1 + (np.eye(len(free)) if free.ndim == 2 else 0))
    return np.arange(free.shape[-1]) == rank.argmax(-1)[..., None]


class Usage(NamedTuple):
    """For each mode: how many rows it explains, and its innovations' mean log variance there."""

    rows: Float[Array, "*start mode"]
    log_variance: Float[Array, "*start mode obs"]


def _rows(
    vector: Float[Array, "n"],
    labels: Int[Array, "trajectory time"],
    space: Coordinates,
    data: PyTree,
) -> tuple[Float[Array, "trajectory time"], Usage]:
    filter = space.filter(vector)
    model, statistics = filter.model, filter.statistics

    def step(carry: PyTree, y: Array, u: Array | None, mode: Array) -> tuple[PyTree, PyTree]:
        prediction, seen = predict(model, statistics, carry.belief, u), is_seen(y)
        belief, estimate = update(
            model, prediction, innovations(model, y, prediction.expected), seen
        )
        # A label is one more observation, and a certain one.
        is_true = (mode == np.arange(len(model.modes))) & (prediction.log_probs > IMPOSSIBLE / 2)
        log_likelihood = cast(Array, estimate.log_likelihood)
        log_likelihood += jnp.where(is_true, belief.log_probs, 0).sum()
        log_probs = jnp.where(is_true.any(), jnp.where(is_true, 0, IMPOSSIBLE), belief.log_probs)
        # The user's function may give a negative variance, which has no likelihood.
        valid = (diagonal(prediction.R) >= 0).all() & (diagonal(prediction.Q) >= 0).all()
        weights, S = jax.lax.stop_gradient(
            (jnp.exp(log_probs) * seen.any(), prediction.observation_cov)
        )
        usage = Usage(weights, weights[:, None] * jnp.log(jnp.abs(diagonal(S)) + 1e-300))
        carry = carry._replace(belief=belief._replace(log_probs=log_probs))
        return carry, (jnp.where(valid, log_likelihood, -jnp.inf), usage)

    def recording(
        ys: Array, x0: Array | None, us: Array | None, modes: Array
    ) -> tuple[Array, Usage]:
        us = resolve_inputs(model, us, ys.shape[:1])
        return scan_recording(filter, step, x0, None, ys, us, extras=(modes,))

    return jax.vmap(recording)(data.observations, data.x0, data.inputs, labels)


def _nll(*arguments: PyTree) -> tuple[Float[Array, ""], Usage]:
    log_likelihood, usage = jax.tree.map(lambda a: a.sum((0, 1)), _rows(*arguments))
    return -log_likelihood, Usage(usage.rows, usage.log_variance / (usage.rows[:, None] + 1e-300))


# For a batch of vectors and labels: the negative log likelihood and `Usage`, then the gradient.
nll_and_gradient = tuned_jit(jax.vmap(jax.value_and_grad(_nll, has_aux=True), (0, 0, None, None)))
# The gradient of each row's log likelihood.
row_scores = tuned_jit(jax.jacfwd(lambda *arguments: _rows(*arguments)[0]))
