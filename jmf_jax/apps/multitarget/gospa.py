"""GOSPA, with p = 2 and alpha = 2 (Rahmathullah, García-Fernández and Svensson, FUSION 2017)."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float, Int

from jmf_jax._utils.arrays import wrap
from jmf_jax._utils.errors import InputError
from jmf_jax.apps.multitarget.scans import Scans
from jmf_jax.apps.multitarget.tracks import (
    Seconds,
    as_frame,
    check_same_scenes,
    in_scenes,
    interpolated,
    scan_times,
    scenes_of,
    tidy,
)

if TYPE_CHECKING:
    import pandas as pd

_NO_STATES = ("trajectory", "time", "target", "existence", "sensor", "scene", "scan", "seconds")
Rows = Int[np.ndarray, "row"]
Angles = Bool[np.ndarray, "state"]
Points = tuple[Float[np.ndarray, "row state"], np.ndarray]  # With their targets' names.


def gospa(
    found: "pd.DataFrame",
    truth: "pd.DataFrame",
    cutoff: float,
    states: Sequence[str] | None = None,
    *,
    scans: Scans | None = None,
    angles: Sequence[str] | None = None,
) -> dict[str, float]:
    """Score found targets against the true ones, which are interpolated to the scans' times.

    Args:
        found: From `targets`, or any frame with `time`, `target`, states and perhaps `trajectory`.
            Of a target's estimates at one time, the last counts.
        truth: Likewise, at any rate.
        cutoff: The distance from which a target counts as missed, and its estimate as false.
        states: The columns that distances are measured in. By default all that both frames have.
        scans: Those that were tracked. Without them, the scans are taken to be at the times of
            `found`, and to go on at that rate wherever it has no row.
        angles: The states that are compared on the circle. A frame from `targets` knows its own.

    Returns:
        `gospa`, in the states' units: the root of its squares' sum over all scans, divided by the
        number of scans with a true target. Its square is the sum of those of `localisation`,
        `missed` and `false`. `switches` counts the times that a true target passes to an estimate
        of another number. It keeps its estimate while that is within the cutoff.

    Raises:
        InputError: If a column or a name is missing, or the frames share no trajectory and time.
    """
    if not isinstance(cutoff, int | float | np.number) or not 0 < cutoff < np.inf:
        raise InputError(f"cutoff must be a positive distance, not {cutoff!r}.")
    found, truth = as_frame(found), as_frame(truth)
    states = list(states or [name for name in truth if name in found and name not in _NO_STATES])
    circular = np.isin(states, found.attrs.get("angles", []) if angles is None else angles)
    found, truth = tidy("found", found, states, scans), tidy("truth", truth, states, scans)
    found = in_scenes(found, scan_times(scans)) if scans else found
    ours = scenes_of(found)
    times = scan_times(scans) if scans else {n: rows["seconds"] for n, rows in ours.items()}
    true = scenes_of(in_scenes(truth, times))
    check_same_scenes(true, times)
    if not scans:
        times = _likely_scan_times(times, {n: rows["seconds"] for n, rows in true.items()})

    sums, switches, with_truth, with_both = np.zeros(3), 0, 0, 0
    for name, seconds in times.items():
        seconds = np.unique(seconds)
        estimates = _at_nearest(ours.get(name, found[:0]), seconds, states, circular, cutoff)
        targets = (
            interpolated(true[name], seconds, states, circular) if name in true else estimates[:0]
        )
        partners: dict[object, object] = {}
        for a, b in zip(*(_by_scan(each, len(seconds), states) for each in (estimates, targets))):
            squares = matched(a[0], b[0], cutoff, circular)[2]
            missed, false = (len(each[0]) - len(squares) for each in (b, a))
            sums += squares.sum(), missed * cutoff**2 / 2, false * cutoff**2 / 2
            switches += _switches(partners, a, b, cutoff, circular)
            with_truth += len(b[0]) > 0
            with_both += len(a[0]) * len(b[0]) > 0
    if len(truth) and not (with_truth if scans or not len(found) else with_both):
        raise InputError("The two tables share no trajectory and time. Check both columns.")
    count = with_truth or sum(len(np.unique(seconds)) for seconds in times.values()) or 1
    parts = np.sqrt(np.append(sums.sum(), sums) / count).tolist()
    return dict(zip(("gospa", "localisation", "missed", "false"), parts)) | {"switches": switches}


def _likely_scan_times(found: dict[str, Seconds], truth: dict[str, Seconds]) -> dict[str, Seconds]:
    """The times of `found`, with its silences filled. Rates are counted in the truth's rows."""
    found, truth = ({n: np.unique(t) for n, t in each.items()} for each in (found, truth))
    places: dict[str, np.ndarray] = {
        n: np.interp(found.get(n, t[:0]), t, np.arange(len(t))) for n, t in truth.items()
    }
    strides = np.concatenate([[]] + [np.diff(each) for each in places.values()])
    stride = (
        np.quantile(strides[strides > 0], 0.5, method="lower") if (strides > 0).sum() > 2 else 1
    )
    for name, stamps in truth.items():
        own = places[name] if len(places[name]) else np.array([-stride])
        before, after = np.floor(np.array([own[0], len(stamps) - 1 - own[-1]]) / stride + 1.01)
        edges = [own[0] - before * stride, *own, own[-1] + after * stride]
        silent = [
            np.linspace(a, b, max(round((b - a) / stride), 1) + 1)[1:-1]
            for a, b in itertools.pairwise(edges)
        ]
        filled = np.interp(np.concatenate(silent), np.arange(len(stamps)), stamps)
        found[name] = np.append(found.get(name, []), filled)
    return found


def _at_nearest(
    found: "pd.DataFrame", seconds: Seconds, states: list[str], angles: Angles, cutoff: float
) -> "pd.DataFrame":
    """With the column `scan`, and only the last estimate of a target in each."""
    found = found.assign(scan=np.searchsorted((seconds[1:] + seconds[:-1]) / 2, found["seconds"]))
    last = found.groupby(["scan", "target"])[states].transform("last")
    if (
        np.linalg.norm(wrap((found[states] - last).to_numpy(float), angles), axis=1) > cutoff
    ).any():
        raise InputError("found has a target in two places at one time. Give each its own number.")
    return found.drop_duplicates(["scan", "target"], keep="last")


def _by_scan(table: "pd.DataFrame", count: int, states: list[str]) -> list[Points]:
    table = table.sort_values("scan", kind="stable")
    cuts = np.searchsorted(table["scan"], np.arange(1, count))
    return list(
        zip(
            np.split(table[states].to_numpy(float), cuts),
            np.split(table["target"].to_numpy(), cuts),
        )
    )


def _switches(
    partners: dict[object, object], found: Points, truth: Points, cutoff: float, angles: Angles
) -> int:
    """In one scan, by the CLEAR MOT rule (Bernardin and Stiefelhagen, 2008). Updates `partners`."""
    free, left = {number: i for i, number in enumerate(found[1])}, []
    for j, target in enumerate(truth[1]):
        i = free.get(partners.get(target))
        if i is not None and np.linalg.norm(wrap(found[0][i] - truth[0][j], angles)) < cutoff:
            del free[found[1][i]]
        else:
            left.append(j)
    ours, true = np.array(list(free.values()), int), np.array(left, int)
    rows, columns, _ = matched(found[0][ours], truth[0][true], cutoff, angles)
    pairs = dict(zip(truth[1][true[columns]], found[1][ours[rows]]))
    count = sum(partners.get(target, number) != number for target, number in pairs.items())
    partners.update(pairs)
    return int(count)


def matched(
    a: Float[np.ndarray, "m state"], b: Float[np.ndarray, "k state"], cutoff: float, angles: Angles
) -> tuple[Rows, Rows, Float[np.ndarray, "row"]]:
    """The best pairing of points that are nearer than the cutoff, and the squared distances."""
    from scipy.optimize import linear_sum_assignment

    squares = np.minimum(np.square(wrap(a[:, None] - b[None], angles)).sum(-1), cutoff**2)
    i, j = linear_sum_assignment(squares)
    near = squares[i, j] < cutoff**2
    return i[near], j[near], squares[i, j][near]
