"""A filter as pure functions of flat vectors: all that C, StableHLO and `Stream` need to know."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jmf_jax._utils.arrays import ArrayInput, as_array, as_covariance
from jmf_jax._utils.errors import InputError
from jmf_jax._utils.precision import in_working_precision
from jmf_jax.apps.gps.tracker import pretrained_tracker
from jmf_jax.apps.multitarget.jpda import check_one_target
from jmf_jax.filters.capabilities import LearnedFilter, MarksOutliers, has_capability
from jmf_jax.filters.locating import locate
from jmf_jax.filters.protocol import DiagonalEstimate, Filter
from jmf_jax.inference.arguments import check_values
from jmf_jax.inference.start import cold_state, for_start, is_enough
from jmf_jax.learn.precision import is_far_out
from jmf_jax.model.equations import is_seen

Arrays = dict[str, Array]
PRETRAINED = "tracker"


class Programs:
    """The state is one vector of reals. Without x0, a learned filter `notice`s rows until it has
    seen enough, and then `restart`s from them, as `run` does.
    """

    def __init__(
        self, filter: Filter | str, P0: ArrayInput = None, double: bool | None = None
    ) -> None:
        filter = pretrained_tracker() if filter == PRETRAINED else filter
        if isinstance(filter, str) or not isinstance(filter, Filter):
            raise InputError(f'Give a filter, or "tracker" for the pretrained one, not {filter!r}.')
        check_one_target(filter, "exported or streamed")
        self.filter, self.model = filter, filter.model
        self.start = filter.start if has_capability(filter, LearnedFilter) else None
        self.P0 = None if P0 is None else as_covariance(as_array("P0", P0), len(self.model.states))
        check_values(self.model, None, self.P0, None)
        self.filter = for_start(filter, self.P0)
        stored = self.start is not None and self.start.mean.dtype == np.float64
        stored = stored or is_far_out([mode.h for mode in self.model.modes])
        self.real: type = np.float64 if (stored if double is None else double) else np.float32
        _, states, observations = self.model.shape
        with self.precision():
            self._like = jax.eval_shape(self._init, jnp.zeros(states))
            self.size = jax.eval_shape(self.init, jnp.zeros(states))["next"].size
            self.sizes = {"state": self.size, "y": observations, "u": len(self.model.inputs)}
            self.results = jax.eval_shape(self.step, *map(jnp.zeros, self.sizes.values()))
        del self.results["next"]

    def precision(self) -> contextlib.AbstractContextManager[object]:
        return jax.enable_x64(self.real is np.float64)

    def init(self, x0: Array) -> Arrays:
        return {"next": self._flat(self._init(x0))}

    def step(self, state: Array, y: Array, u: Array) -> Arrays:
        leaves, structure = jax.tree.flatten(self._like)
        parts = jnp.split(
            state, np.cumsum([leaf.size * (4 if _is_key(leaf) else 1) for leaf in leaves])[:-1]
        )
        tree = jax.tree.unflatten(structure, list(map(_shaped, parts, leaves)))
        tree, estimate = self.filter.step(tree, y, u if len(u) else None)
        if isinstance(estimate, DiagonalEstimate):
            raise InputError(
                "A filter of a large state cannot be exported or streamed. Use jax.jit on its step."
            )
        results = {name: value for name, value in estimate._asdict().items() if value is not None}
        if has_capability(self.filter, MarksOutliers):
            results["outlier"] = self.filter.outliers(tree).any()
        return {"next": self._flat(tree), **{k: v.astype(self.real) for k, v in results.items()}}

    def cold(self) -> Arrays:
        if self.start is None:
            return self.init(jnp.zeros(len(self.model.states)))
        return self._cold_at(jnp.asarray(in_working_precision(self.start.mean)))

    def notice(self, held: Array, y: Array) -> Arrays:
        assert self.start is not None
        latest = jnp.where(is_seen(y), y, held)
        return {
            "latest": latest,
            "enough": is_enough(self.start, is_seen(latest)).astype(self.real),
        }

    def restart(self, held: Array, u: Array) -> Arrays:
        assert self.start is not None
        return self._cold_at(
            locate(self.model, self.start, held, u if len(u) else None, in_turn=True)
        )

    def _init(self, x0: Array) -> PyTree:
        return in_working_precision(self.filter.init(x0, self.P0))

    def _cold_at(self, guess: Array) -> Arrays:
        return {"next": self._flat(cold_state(self.filter, guess, self.P0))}

    def _flat(self, state: PyTree) -> Array:
        leaves = [
            jax.lax.bitcast_convert_type(jax.random.key_data(leaf), jnp.uint16)
            if _is_key(leaf)
            else leaf
            for leaf in jax.tree.leaves(state)
        ]
        return jnp.concatenate([jnp.ravel(leaf).astype(self.real) for leaf in leaves])


def _is_key(leaf: Array) -> bool:
    """A random key is kept as four 16-bit numbers, which float32 holds exactly."""
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _shaped(values: Array, like: Array) -> Array:
    if not _is_key(like):
        return values.reshape(like.shape).astype(like.dtype)
    halves = values.reshape(*like.shape, 2, 2).astype(jnp.uint16)
    return jax.random.wrap_key_data(jax.lax.bitcast_convert_type(halves, jnp.uint32))
