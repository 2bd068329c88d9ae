"""The one driver: scan any filter over a recording, or a batch of them."""

import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jmf_jax._utils import limits
from jmf_jax._utils.arrays import ArrayInput, as_array
from jmf_jax._utils.compiling import inside_transformation, tuned_jit
from jmf_jax._utils.linalg import total
from jmf_jax._utils.loops import scan_rows
from jmf_jax._utils.meshes import on_any_mesh
from jmf_jax._utils.precision import (
    as_device_floats,
    in_working_precision,
    is_double,
    keep_precision,
    precision,
)
from jmf_jax._utils.pytree import AnyArray, replace
from jmf_jax.filters.capabilities import (
    LearnedFilter,
    MarksOutliers,
    ProcessesSequences,
    Smoothable,
    has_capability,
    shares_covariance,
)
from jmf_jax.filters.protocol import Estimate, Filter
from jmf_jax.inference.arguments import check_values, checked_arguments
from jmf_jax.inference.start import for_start, scan_recording, starts_diffuse
from jmf_jax.model.equations import is_seen, resolve_inputs
from jmf_jax.model.model import Model

# How one trajectory is processed: (filter, x0, P0, ys, inputs) to its estimates.
Pass = Callable[..., PyTree]

_SHORTEST_BUCKET = 50  # The paper's usual length, which then needs no padding.
_LONG_GAP = 300  # Rows. Over so many, a position's variance grows ten million times.


def run(
    filter: Filter,
    ys: Float[ArrayLike, "*batch time obs"],
    x0: Float[ArrayLike, "*batch state"] | None = None,
    P0: Float[ArrayLike, "*batch state state"] | None = None,
    inputs: Float[ArrayLike, "*batch time input"] | None = None,
) -> Estimate:
    """Filter a recording, or a batch of them. Each estimate uses its own row and earlier ones.

    Args:
        filter: Any `Filter`.
        ys: Observations, [time, obs] or [batch, time, obs]. NaN or masked is missing.
            A frame's columns are matched to the model's by name, and its times are followed.
        x0: The state one step before the first row, [state] or [batch, state]. Without it a
            learned filter starts from the first observations.
        P0: Its covariance: [state, state], [batch, state, state], a diagonal or a scalar.
            Without it x0 is exact.
        inputs: [time, input] or [batch, time, input].

    Returns:
        An `Estimate` whose fields begin with [time] or [batch, time]. Float64 data give NumPy
        arrays of float64, and float32 data give JAX arrays.

    Raises:
        InputError: If a shape is wrong, or anything but `ys` holds NaN.

    Warns:
        RuntimeWarning: If an estimate is not finite, outside a JAX transformation.
    """
    return apply_pass(filter_pass, filter, ys, x0, P0, inputs)


def process_rows(
    filter: Filter, state: PyTree, ys: Array, us: Array | None, key: PRNGKeyArray | None = None
) -> tuple[PyTree, Estimate]:
    """Step through the rows, for a gradient."""
    if has_capability(filter, ProcessesSequences):
        return filter.process_rows(state, ys, resolve_inputs(filter.model, us, ys.shape[:1]), key)
    return scan_rows(lambda state, row: filter.step(state, *row), state, (ys, us))


def filter_pass(
    filter: Filter, x0: Array | None, P0: Array | None, ys: Array, us: Array | None
) -> Estimate:
    if x0 is not None and has_capability(filter, ProcessesSequences):
        return filter.process_rows(filter.init(x0, P0), ys, us, None)[1]
    return scan_recording(filter, filter.step, x0, P0, ys, us)


def outlier_pass(
    filter: MarksOutliers, x0: Array | None, P0: Array | None, ys: Array, us: Array | None
) -> Estimate:
    """In place of the mean: which components of each row the filter took for outliers."""

    def step(state: PyTree, y: Array, u: Array | None) -> tuple[PyTree, Estimate]:
        state, _ = filter.step(state, y, u)
        return state, Estimate(filter.outliers(state))

    return scan_recording(filter, step, x0, P0, ys, us)


def bucket(length: int) -> int:
    """Lengths are padded to a few sizes, so that recordings share compiled programs."""
    return _SHORTEST_BUCKET << ((length - 1) // _SHORTEST_BUCKET).bit_length()


def apply_pass(
    process: Pass,
    filter: Filter,
    ys: ArrayInput,
    x0: ArrayInput,
    P0: ArrayInput,
    inputs: ArrayInput,
    may_be_diffuse: bool = True,
) -> PyTree:
    """Check the arguments, choose the precision, and process a recording or a batch."""
    typed = [given for given in (x0, inputs) if not isinstance(given, int | float | list | tuple)]
    ys, x0, P0, inputs = checked_arguments(filter, ys, x0, P0, inputs)
    diffuse, filter = may_be_diffuse and starts_diffuse(filter, P0), for_start(filter, P0)
    if inside_transformation():
        return on_any_mesh(functools.partial(_batched, process), filter, ys, x0, P0, inputs)[0]

    check_values(filter.model, x0, P0, inputs)
    if shares_covariance(filter) and ys.ndim == 3:
        filter = replace(filter, gap_free=bool(is_seen(np.asarray(ys)).all()))
    length = ys.shape[-2]
    # A filter that had to be trained in float64 has its start in float64.
    start = filter.start.mean if has_capability(filter, LearnedFilter) else None
    double = is_double(ys, start, [as_array("x0 or inputs", given) for given in typed])
    # A diffuse start or a long gap spans more variances than float32 can tell apart.
    ill_conditioned = diffuse or (has_capability(filter, Smoothable) and _has_long_gap(ys))
    padding = bucket(length) - length if ys.ndim == 2 else 0
    with precision(double or ill_conditioned):
        if padding:
            ys = np.pad(ys, ((0, padding), (0, 0)), constant_values=np.nan)
            inputs = None if inputs is None else np.pad(inputs, ((0, padding), (0, 0)), "edge")
        estimate, finite = on_any_mesh(
            functools.partial(_batched, process), filter, ys, x0, P0, inputs
        )
    if not np.asarray(finite).all():
        _warn_if_not_finite(np.asarray(_telling(filter.model, estimate))[..., :length, :])
    if padding:
        estimate = jax.tree.map(lambda leaf: np.asarray(leaf)[:length], estimate)
    return (
        as_device_floats(estimate) if ill_conditioned and not double else keep_precision(estimate)
    )


def _warn_if_not_finite(values: Float[np.ndarray, "*batch time n"]) -> None:
    if (rows := np.nonzero(~np.isfinite(values))[-2]).size:
        warnings.warn(
            f"The estimate is not finite from row {rows.min()}. Check that f and h are finite "
            "there, that R is not zero, and that the model does not blow up. A very stiff "
            "motion.ode needs more steps.",
            RuntimeWarning,
            stacklevel=4,
        )


def _has_long_gap(ys: AnyArray) -> bool:
    """Whether some component comes back after a long absence."""
    if ys.shape[-2] <= _LONG_GAP or (seen := is_seen(np.asarray(ys))).all():
        return False
    rows = np.arange(seen.shape[-2])[:, None]
    latest = np.maximum.accumulate(seen * rows, axis=-2)
    return bool((np.diff(latest, axis=-2) > _LONG_GAP).any())


def _process_batch(
    process: Pass,
    filter: Filter,
    ys: Array,
    x0: Array | None,
    P0: Array | None,
    inputs: Array | None,
) -> tuple[Estimate, Array]:
    filter, x0, P0 = in_working_precision((filter, x0, P0))

    def one(
        filter: Filter, x0: Array | None, P0: Array | None, ys: Array, us: Array | None
    ) -> Estimate:
        us = resolve_inputs(filter.model, us, ys.shape[:1])
        return process(filter, x0, P0, ys.astype(float), us)

    def axis(array: Array | None, rank: int) -> int | None:
        return 0 if any(leaf.ndim > rank for leaf in jax.tree.leaves(array)) else None

    each = (
        jax.vmap(one, (None, axis(x0, 1), axis(P0, 2), 0, axis(inputs, 2))) if ys.ndim == 3 else one
    )
    ways = [functools.partial(each, filter, x0, P0, ys, inputs)]
    if shares_covariance(filter) and filter.gap_free is None and ys.ndim == 3:
        ways.append(functools.partial(each, replace(filter, gap_free=True), x0, P0, ys, inputs))
    estimate = jax.lax.switch(is_seen(ys).all().astype(int), ways)
    size = sum(leaf.size for leaf in jax.tree.leaves(estimate[:2]))
    limits.check("the number of output values", size, limits.VALUES, "Filter the data in parts.")
    # One NaN or inf spoils a sum, which is several times faster than a search.
    values = _telling(filter.model, estimate).astype(float)
    return estimate, jnp.isfinite(total(total(values, -2), -1))


def _telling(model: Model, estimate: Estimate) -> Float[Array, "*batch time n"]:
    """The part of an estimate that shows whether it is finite."""
    return estimate.mean if model.states or estimate.mode_probs is None else estimate.mode_probs


_batched = tuned_jit(_process_batch, static_argnums=0)
