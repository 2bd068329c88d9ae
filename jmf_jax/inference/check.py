"""Say when data are unlike those that a filter was fitted to."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from jmf_jax._utils.compiling import inside_transformation
from jmf_jax._utils.errors import InputError
from jmf_jax._utils.precision import precision
from jmf_jax.filters.capabilities import LearnedFilter, has_capability
from jmf_jax.filters.protocol import Filter
from jmf_jax.filters.start import TrainingSummary
from jmf_jax.inference.arguments import checked_arguments
from jmf_jax.inference.run import run
from jmf_jax.inference.signatures import FEWEST_ROWS, Signature, signatures
from jmf_jax.model.equations import is_seen
from jmf_jax.model.trajectories import Trajectories

if TYPE_CHECKING:
    import pandas as pd

# Innovations are too large beyond both of these: of the median training recording's, and of the
# worst one's. Ones that are too small do less harm, so they must be much smaller than the least.
_OVER_MEDIAN, _OVER_WORST, _UNDER_LEAST = 1.7, 1.2, 2.5
_FAR = 3.0  # Times the training data's longest run of one value, or their reach.
_SHARE_OUTSIDE = 0.1  # Of the rows.
_UNITS = {
    3.281: "feet for metres",
    1000.0: "millimetres for metres",
    0.001: "kilometres for metres",
}


def check(
    filter: Filter,
    ys: Float[ArrayLike, "*batch time obs"],
    x0: Float[ArrayLike, "*batch state"] | None = None,
    P0: Float[ArrayLike, "*batch state state"] | None = None,
    inputs: Float[ArrayLike, "*batch time input"] | None = None,
) -> "pd.DataFrame":
    """Whether recordings look like those that a filter was fitted to. It needs no true states.

    Args:
        filter: One that `fit` or `create` made.
        ys: As for `run`.
        x0: As for `run`.
        P0: As for `run`.
        inputs: As for `run`.

    Returns:
        A row for each `trajectory`. `innovation` is the largest of its observations' typical
        innovations, over the training data's. `problem` is empty, or says what differs.

    Raises:
        InputError: If the filter has no record of its training data, or as `run` does.
    """
    import pandas as pd

    if inside_transformation():
        raise InputError("check returns a data frame, so call it outside jit.")
    if (usual := _usual(filter)) is None:
        raise InputError(
            "This filter has no record of its training data. check needs one that fit made, with "
            "version 0.4 or later."
        )
    rows, _, _, us = checked_arguments(filter, ys, x0, P0, inputs)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        means = np.asarray(run(filter, ys, x0, P0, inputs).mean)
    rows, means = (np.array(a, ndmin=3, copy=None) for a in (rows, means))
    us = None if us is None else np.broadcast_to(us, (*rows.shape[:2], us.shape[-1]))
    lengths = rows.shape[1] - is_seen(rows).max(-1)[:, ::-1].argmax(1)  # Less any padding.
    with precision(means.dtype == np.float64):
        found = list(signatures(filter, Trajectories(rows, inputs=us, lengths=lengths), means))
    with np.errstate(all="ignore"):
        sizes = [np.fmax.reduce(each.innovation / usual.innovation[1]) for each in found]
    problems = [_problem(filter, usual, each) for each in found]
    return pd.DataFrame({"trajectory": range(len(found)), "innovation": sizes, "problem": problems})


def warn_of_mismatch(
    filter: Filter,
    groups: Iterable[tuple[np.ndarray, Trajectories, PyTree]],
    names: Sequence[str] | None = None,
) -> None:
    """The commands' warning, from `run_in_groups`. An older filter gives none."""
    if (usual := _usual(filter)) is None:
        return
    problems = {}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for chosen, group, estimate in groups:
            with precision(estimate.mean.dtype == np.float64):
                for index, signature in zip(chosen, signatures(filter, group, estimate.mean)):
                    problems[index] = _problem(filter, usual, signature)
    if bad := sorted(index for index, problem in problems.items() if problem):
        warnings.warn(
            f"{len(bad)} of {len(problems)} trajectories are unlike the training data, so their "
            f"estimates and error bars may be wrong. In {names[bad[0]] if names else bad[0]}: "
            f"{problems[bad[0]]}",
            stacklevel=2,
        )


def _usual(filter: Filter) -> TrainingSummary | None:
    return jax.device_get(filter.start.usual) if has_capability(filter, LearnedFilter) else None


def _problem(filter: Filter, usual: TrainingSummary, found: Signature) -> str:
    with np.errstate(all="ignore"):
        return " ".join(
            [*_of_observations(filter, usual, found), *_of_ranges(filter, usual, found)]
        )


def _of_observations(filter: Filter, usual: TrainingSummary, found: Signature) -> Iterator[str]:
    least, median, most = usual.innovation
    # A recording that is shorter than the training ones varies more by chance.
    chance = np.exp(3 * np.sqrt(np.maximum(1 / found.rows - 1 / usual.rows, 0)))
    large = found.innovation > chance * np.maximum(_OVER_MEDIAN * median, _OVER_WORST * most)
    small = found.innovation < least / chance / _UNDER_LEAST
    for n, name in enumerate(filter.model.observations):
        ratio, change = found.innovation[n] / median[n], found.change[n] / usual.change[n]
        if found.repeats[n] >= max(_FAR * usual.repeats[n], FEWEST_ROWS):
            yield f"{name} holds one value for {found.repeats[n]} rows: its sensor may be stuck."
        elif not found.rows[n] and np.isfinite(median[n]) and len(found.values) >= usual.rows:
            yield f"{name} is never observed."
        elif large[n] or small[n]:
            cause = _cause(ratio, change)
            yield f"{name} misses its predictions by {ratio:.2g} times the usual: {cause}."


def _cause(innovation: float, change: float) -> str:
    """Other units scale the changes from row to row as much as they do the innovations."""
    like = [text for factor, text in _UNITS.items() if 0.6 < change / factor < 1.6]
    units = f"it may be in other units, such as {like[0]}" if like else "it may be in other units"
    if not 1 / _FAR**2 < change < _FAR**2:
        return f"{units}, since it changes by {change:.2g} times the usual"
    if innovation < 1:
        return "its sensor may be finer, or smoothed"
    noisier = "its sensor may be noisier, or the system may move otherwise"
    return f"{noisier}; or {units}" if change > 0.7 * innovation else noisier


def _of_ranges(filter: Filter, usual: TrainingSummary, found: Signature) -> Iterator[str]:
    distances = np.abs(found.values - usual.centre[None])
    if not np.isfinite(distances[:, : len(filter.model.states)]).all():
        yield "The estimate is not finite."
    outside = (distances > _FAR * usual.reach[None]).mean(0) > _SHARE_OUTSIDE
    for n, name in enumerate(filter.model.states + filter.model.inputs):
        if outside[n]:
            times = np.nanquantile(distances[:, n], 1 - _SHARE_OUTSIDE) / usual.reach[n]
            fix = "check the units, or train on such data"
            yield f"{name} goes {times:.2g} times as far as in training: {fix}."
