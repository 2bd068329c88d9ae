"""The Gaussian likelihood of a fitted IMM, as a function of one vector of free numbers."""

from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jmf_jax.core.compiling import tuned_jit
from jmf_jax.core.linalg import cholesky, diagonal, matmul, sandwich, transpose, triangular
from jmf_jax.core.pytree import pytree, replace, static
from jmf_jax.estimation.start import scan_recording
from jmf_jax.filters.fitted_imm import FittedIMM
from jmf_jax.filters.gaussian import IMPOSSIBLE, predict, update
from jmf_jax.model.assumptions import transition_from_odds
from jmf_jax.model.equations import for_each_mode, innovations, is_seen, resolve_inputs
from jmf_jax.model.model import with_shifts
from jmf_jax.model.noise import transition_matrix
from jmf_jax.model.parameters import search_scale
from jmf_jax.model.statistics import Entry, is_shared, stationary


@pytree
class Family:
    """The filters that a vector can describe. Zero is `template`, but for Π.

    `blocks` names each part of the vector, with its shape: the parameters, in their spreads;
    the lower triangles of Q's and R's factors; and the log odds of each switch.
    """

    template: FittedIMM
    first_inputs: Float[Array, "input"] | None  # Where Π depends on them, the chain starts there.
    blocks: tuple[tuple[str, tuple[int, ...]], ...] = static()
    starts_stationary: bool = static()

    @classmethod
    def of(cls, template: FittedIMM, known: Mapping[str, Entry], first_inputs: Any) -> "Family":
        model, (modes, states, observations) = template.model, template.model.shape
        blocks = [
            (f"parameter {name}", p.value.shape) for name, p in sorted(model.parameters.items())
        ]
        for name, size in (("Q", states), ("R", observations)):
            if name not in known:
                blocks.append(
                    (name, (1 if is_shared(model, name) else modes, size * (size + 1) // 2))
                )
        if "transition" not in known and modes > 1:
            blocks.append(("transition", (modes, modes - 1)))
        return cls(template, first_inputs, tuple(blocks), "initial" not in known)

    @property
    def names(self) -> list[str]:
        """For each number of the vector, its block."""
        return [name for name, shape in self.blocks for _ in np.ndindex(shape)]

    def filter(self, vector: Float[Array, "n"]) -> FittedIMM:
        model, first = self.template.model, self.template.statistics
        ends = np.cumsum([int(np.prod(shape)) for _, shape in self.blocks])[:-1]
        parts = {
            n: part.reshape(shape) for (n, shape), part in zip(self.blocks, jnp.split(vector, ends))
        }
        model = with_shifts(model, {name: parts[f"parameter {name}"] for name in model.parameters})
        found = {n: _covariance(getattr(first, n), parts[n]) for n in "QR" if n in parts}
        if "transition" in parts:
            found["transition"] = transition_from_odds(parts["transition"])
        statistics = replace(first, **found)
        if self.starts_stationary:
            xs = for_each_mode(model, jnp.asarray(self.template.start.mean))
            statistics = replace(
                statistics,
                initial=stationary(transition_matrix(model, statistics, xs, self.first_inputs)),
            )
        return replace(self.template, model=model, statistics=statistics)

    def vector(self, filter: FittedIMM) -> Float[np.ndarray, "n"]:
        """The inverse of `filter`."""
        parts = []
        for name, shape in self.blocks:
            if name == "transition":
                logs = np.log(np.asarray(filter.statistics.transition) + 1e-300)
                parts.append((logs - np.diag(logs)[:, None])[~np.eye(len(logs), dtype=bool)])
            elif name in ("Q", "R"):
                first, found = (
                    np.asarray(getattr(f.statistics, name)) for f in (self.template, filter)
                )
                factor = np.linalg.solve(
                    np.linalg.cholesky(first), np.asarray(cholesky(jnp.asarray(found)))
                )
                scale, eye = np.einsum("mii->mi", factor)[..., None], np.eye(factor.shape[-1]) > 0
                free = np.where(eye, np.log(scale), factor / scale)
                parts.append(free[: shape[0], *np.tril_indices(len(eye))])
            else:
                guess, fitted = (
                    f.model.parameters[name.removeprefix("parameter ")]
                    for f in (self.template, filter)
                )
                parts.append(
                    (np.asarray(fitted.value) - np.asarray(guess.value))
                    / np.asarray(search_scale(guess))
                )
        return np.concatenate([np.ravel(part) for part in parts])


def _covariance(first: Float[Array, "mode n n"], triangle: Float[Array, "*mode entry"]) -> Array:
    free = (
        jnp.zeros((len(triangle), *first.shape[1:]))
        .at[:, *np.tril_indices(first.shape[1])]
        .set(triangle)
    )
    factor = matmul(cholesky(first), triangular(free))
    return matmul(factor, transpose(factor))


class Usage(NamedTuple):
    """For each mode: how many rows it explains, and its innovations' mean log variance there."""

    rows: Float[Array, "*start mode"]
    log_variance: Float[Array, "*start mode obs"]


def _nll(vector: Array, family: Family, data: PyTree) -> tuple[Array, Usage]:
    filter = family.filter(vector)
    model, statistics = filter.model, filter.statistics

    def recording(ys: Array, x0: Array | None, us: Array | None, modes: Array | None) -> PyTree:
        def step(
            carry: PyTree, y: Array, u: Array | None, mode: Array | None
        ) -> tuple[PyTree, PyTree]:
            prediction, seen = predict(model, statistics, carry.belief, u), is_seen(y)
            belief, estimate = update(
                model, prediction, innovations(model, y, prediction.expected), seen
            )
            log_probs, log_likelihood = belief.log_probs, cast(Array, estimate.log_likelihood)
            if mode is not None:  # A label is one more observation, and a certain one.
                is_true = mode == np.arange(len(log_probs))
                log_likelihood += jnp.where(is_true, log_probs, 0).sum()
                log_probs = jnp.where(mode < 0, log_probs, jnp.where(is_true, 0, IMPOSSIBLE))
            # The user's function may give a negative variance, which has no likelihood.
            valid = (diagonal(prediction.R) >= 0).all() & (diagonal(prediction.Q) >= 0).all()
            S = sandwich(prediction.H, prediction.covs + prediction.Q) + prediction.R
            weights, S = jax.lax.stop_gradient((jnp.exp(log_probs) * seen.any(), S))
            usage = Usage(weights, weights[:, None] * jnp.log(jnp.abs(diagonal(S)) + 1e-300))
            carry = carry._replace(belief=belief._replace(log_probs=log_probs))
            return carry, (jnp.where(valid, log_likelihood, -jnp.inf), usage)

        us = resolve_inputs(model, us, ys.shape[:1])
        return scan_recording(filter, step, x0, None, ys, us, extras=(modes,))

    rows = jax.vmap(recording)(data.observations, data.x0, data.inputs, data.modes)
    log_likelihood, usage = jax.tree.map(lambda a: a.sum((0, 1)), rows)
    return -log_likelihood, Usage(usage.rows, usage.log_variance / (usage.rows[:, None] + 1e-300))


# Of a batch of vectors: each one's negative log likelihood and `Usage`, then its gradient.
nll_and_gradient = tuned_jit(jax.vmap(jax.value_and_grad(_nll, has_aux=True), (0, None, None)))
