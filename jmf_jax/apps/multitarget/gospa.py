"""GOSPA, with p = 2 and alpha = 2 (Rahmathullah, García-Fernández and Svensson, FUSION 2017)."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from jmf_jax._utils.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_NO_STATES = ("trajectory", "time", "target", "existence", "sensor", "scene", "scan", "seconds")
Rows = Int[np.ndarray, "row"]
Points = tuple[Float[np.ndarray, "row state"], np.ndarray]  # With their targets' names.


def gospa(
    found: "pd.DataFrame", truth: "pd.DataFrame", cutoff: float, states: Sequence[str] | None = None
) -> dict[str, float]:
    """Score found targets against the true ones, over every time that either frame has.

    Args:
        found: From `targets`, or any frame with `time`, `target`, states and perhaps `trajectory`.
        truth: Likewise.
        cutoff: The distance from which a target counts as missed, and its estimate as false.
        states: The columns that distances are measured in. By default all that both frames have.

    Returns:
        `gospa`, its RMS over the scans, in the states' units. Its square is the sum of those of
        `localisation`, `missed` and `false`. `switches` counts the times that a true target passes
        to an estimate of another number. It keeps its estimate while that is within the cutoff.

    Raises:
        InputError: If a column is missing, or the frames share no trajectory and time.
    """
    if not isinstance(cutoff, int | float | np.number) or not 0 < cutoff < np.inf:
        raise InputError(f"cutoff must be a positive distance, not {cutoff!r}.")
    found, truth = as_frame(found), as_frame(truth)
    states = list(states or [name for name in truth if name in found and name not in _NO_STATES])
    for name, frame in (("found", found), ("truth", truth)):
        if missing := [
            column for column in ("time", "target", *(states or ["x"])) if column not in frame
        ]:
            raise InputError(
                f"{name} has no column {missing[0]!r}. Add it, or name others in states."
            )
    keys = ["trajectory", "time", "target"]
    found, truth = (
        frame.dropna(subset=states, how="all").drop_duplicates(
            [*(k for k in keys if k in frame), *states]
        )
        for frame in (found, truth)
    )
    points = [frame[states].to_numpy(float) for frame in (found, truth)]
    if not all(np.isfinite(each).all() for each in points):
        raise InputError(
            f"Some rows lack one of {', '.join(states)}. Fill them in, or name others in states."
        )
    names = found["target"].to_numpy(), truth["target"].to_numpy()
    sums, switches, scans = np.zeros(3), 0, 0
    partners: dict[object, object] = {}
    last_scene = None
    for scene, ours, true in by_scan(found, truth):
        i, j, squares = matched(points[0][ours], points[1][true], cutoff)
        sums += (
            squares.sum(),
            (len(true) - len(j)) * cutoff**2 / 2,
            (len(ours) - len(i)) * cutoff**2 / 2,
        )
        if scene != last_scene:
            partners, last_scene = {}, scene
        given = (points[0][ours], names[0][ours]), (points[1][true], names[1][true])
        switches += _switches(partners, *given, cutoff)
        scans += 1
    parts = np.sqrt(np.append(sums.sum(), sums) / max(scans, 1)).tolist()
    return dict(zip(("gospa", "localisation", "missed", "false"), parts)) | {"switches": switches}


def _switches(partners: dict[object, object], found: Points, truth: Points, cutoff: float) -> int:
    """In one scan, by the CLEAR MOT rule (Bernardin and Stiefelhagen, 2008). Updates `partners`."""
    free, left = {number: i for i, number in enumerate(found[1])}, []
    for j, target in enumerate(truth[1]):
        i = free.get(partners.get(target))
        if i is not None and np.linalg.norm(found[0][i] - truth[0][j]) < cutoff:
            del free[found[1][i]]
        else:
            left.append(j)
    ours, true = np.array(list(free.values()), int), np.array(left, int)
    rows, columns, _ = matched(found[0][ours], truth[0][true], cutoff)
    pairs = dict(zip(truth[1][true[columns]], found[1][ours[rows]]))
    count = sum(partners.get(target, number) != number for target, number in pairs.items())
    partners.update(pairs)
    return int(count)


def matched(
    a: Float[np.ndarray, "m n"], b: Float[np.ndarray, "k n"], cutoff: float
) -> tuple[Rows, Rows, Float[np.ndarray, "row"]]:
    """The best pairing of points that are nearer than the cutoff, and the squared distances."""
    from scipy.optimize import linear_sum_assignment

    squares = np.minimum(np.square(a[:, None] - b[None]).sum(-1), cutoff**2)
    i, j = linear_sum_assignment(squares)
    near = squares[i, j] < cutoff**2
    return i[near], j[near], squares[i, j][near]


def by_scan(first: "pd.DataFrame", second: "pd.DataFrame") -> Iterator[tuple[str, Rows, Rows]]:
    """Each trajectory and time in order, with its rows in both frames."""
    import pandas as pd

    frames = [frame for frame in (first, second) if len(frame)]
    if all("trajectory" in frame for frame in frames):
        scenes = [frame["trajectory"].astype(str).str.strip() for frame in frames]
    elif all("trajectory" not in frame or frame["trajectory"].nunique() == 1 for frame in frames):
        scenes = [pd.Series("0", frame.index) for frame in frames]
    else:
        raise InputError("Only one of the frames has a column `trajectory`. Give both one.")
    keys = [
        pd.DataFrame({"scene": scene, "time": instants(frame)})
        for scene, frame in zip(scenes, frames)
    ]
    groups = pd.concat(keys, ignore_index=True).groupby(["scene", "time"]).indices if keys else {}
    split = [
        (key[0], rows[rows < len(first)], rows[rows >= len(first)] - len(first))
        for key, rows in sorted(groups.items())
    ]
    if len(frames) == 2 and not any(len(a) and len(b) for _, a, b in split):
        raise InputError(
            "The two tables share no trajectory and time. Give the truth at the scans' times, "
            "under the same names."
        )
    return iter(split)


def instants(
    frame: "pd.DataFrame", date_order: str | None = None, unit: float | None = None
) -> Float[np.ndarray, "row"]:
    """In seconds, so that 5, "5" and 5.0 agree, as do two spellings of a date."""
    from jmf_jax.io.tables.frame_times import seconds_of

    known = "seconds" in frame and "time" in frame
    return np.round(
        frame["seconds"].to_numpy() if known else seconds_of(frame, date_order, unit), 6
    )


def as_frame(table: object) -> "pd.DataFrame":
    import pandas as pd

    table = table.to_pandas() if hasattr(table, "to_pandas") else table
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"gospa takes two data frames, not a {type(table).__name__}.")
    return table
