"""The one driver: scan any filter over a recording, or a batch of them."""

import functools
import warnings
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jmf_jax.core import limits
from jmf_jax.core.arrays import as_array, as_covariance, as_vector, labels_of
from jmf_jax.core.compiling import inside_transformation, tuned_jit
from jmf_jax.core.errors import InputError
from jmf_jax.core.linalg import total
from jmf_jax.core.meshes import on_any_mesh
from jmf_jax.core.precision import (
    as_device_floats,
    in_working_precision,
    is_double,
    keep_precision,
    precision,
)
from jmf_jax.core.pytree import AnyArray, replace
from jmf_jax.estimation.start import for_start, scan_recording, starts_diffuse
from jmf_jax.filters.capabilities import (
    LearnedFilter,
    MarksOutliers,
    ProcessesSequences,
    SharesCovariance,
    Smoothable,
    check_one_target,
    has_capability,
)
from jmf_jax.filters.protocol import Estimate, Filter
from jmf_jax.model.equations import is_seen, resolve_inputs
from jmf_jax.model.model import Model, has_weights
from jmf_jax.model.statistics import check_covariance
from jmf_jax.model.trajectories import check_inputs

# How one trajectory is processed: (filter, x0, P0, ys, inputs) to its estimates.
Pass = Callable[..., Estimate]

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
    # Storing a step's hundred small intermediates costs a GPU more kernels than redoing the step.
    step = jax.checkpoint(lambda state, row: filter.step(state, *row), prevent_cse=False)
    return jax.lax.scan(step, state, (ys, us))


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
    ys: PyTree,
    x0: PyTree,
    P0: PyTree,
    inputs: PyTree,
    may_be_diffuse: bool = True,
) -> Estimate:
    """Check the arguments, choose the precision, and process a recording or a batch."""
    typed = [given for given in (x0, inputs) if not isinstance(given, int | float | list | tuple)]
    ys, x0, P0, inputs = checked_arguments(filter, ys, x0, P0, inputs)
    diffuse, filter = may_be_diffuse and starts_diffuse(filter, P0), for_start(filter, P0)
    if inside_transformation():
        return on_any_mesh(functools.partial(_batched, process), filter, ys, x0, P0, inputs)[0]

    check_values(filter.model, x0, P0, inputs)
    if has_capability(filter, SharesCovariance) and ys.ndim == 3:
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
    if has_capability(filter, SharesCovariance) and filter.gap_free is None and ys.ndim == 3:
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


def as_rows(what: str, value: PyTree, names: Sequence[str]) -> PyTree:
    """One component may come as [time]."""
    array = as_array(what, value, names)
    return array[:, None] if np.ndim(array) == 1 and len(names) == 1 else array


def with_frame_times(model: Model, ys: PyTree, inputs: PyTree) -> PyTree:
    """The inputs, which the times of a frame, or of a list of frames, may supply."""
    if isinstance(ys, list | tuple) and ys and labels_of(ys[0]):
        each = [with_frame_times(model, frame, inputs) for frame in ys]
        return each if inputs is None and all(us is not None for us in each) else inputs
    if labels_of(ys) is None and not hasattr(ys, "iloc"):
        return inputs
    from jmf_jax.io.frame_times import clock_inputs

    found = clock_inputs(model, ys, inputs is not None)
    return inputs if found is None else found


def checked_arguments(
    filter: Filter, ys: PyTree, x0: PyTree, P0: PyTree, inputs: PyTree
) -> tuple[PyTree, ...]:
    if not all(hasattr(filter, part) for part in ("model", "init", "step")):
        raise InputError("The first argument must be a filter, with a model, init and step.")
    check_one_target(filter, "run")
    model, (_, states, observations) = filter.model, filter.model.shape
    inputs = with_frame_times(model, ys, inputs)
    ys, x0 = as_rows("ys", ys, model.observations), as_array("x0", x0, model.states)
    P0, inputs = as_array("P0", P0), as_rows("inputs", inputs, model.inputs)
    x0 = (
        None if x0 is None else as_vector(x0[..., 0] if x0.shape[1:] == (states, 1) else x0, states)
    )
    P0 = None if P0 is None else as_covariance(P0, states)
    if not states:
        x0, P0 = np.zeros(0), None
    if ys is None or ys.ndim not in (2, 3) or ys.shape[-1] != observations or not ys.size:
        raise InputError(
            f"ys must have shape [time, {observations}] or [batch, time, {observations}], "
            f"with at least one row, not {np.shape(ys)}."
        )
    if x0 is None and not has_capability(filter, LearnedFilter):
        raise InputError(f"{type(filter).__name__} needs x0. Only learned filters find their own.")
    width = (np.shape(inputs) or (1,))[-1]
    width = width if not model.inputs or has_weights(model, width) else len(model.inputs)
    for name, array, shape in (
        ("x0", x0, (states,)),
        ("P0", P0, (states, states)),
        ("inputs", inputs, (ys.shape[-2], width)),
    ):
        allowed = dict.fromkeys([shape, (*ys.shape[:-2], *shape)])
        if array is not None and array.shape not in allowed:
            options = " or ".join(map(str, allowed))
            raise InputError(f"{name} must have shape {options}, not {array.shape}.")
    return ys, x0, P0, inputs


def check_values(
    model: Model, x0: AnyArray | None, P0: AnyArray | None, inputs: AnyArray | None
) -> None:
    for name, array in (("x0", x0), ("P0", P0)):
        if array is not None and not np.isfinite(np.asarray(array)).all():
            raise InputError(f"{name} holds NaN or inf. Only observations may be missing.")
    if inputs is not None and inputs.size:
        check_inputs(model, np.asarray(inputs))
    if P0 is not None and np.any(P0):
        check_covariance("P0", np.asarray(P0))
