"""Tables of targets, found or true, on one clock and under one name for each scene."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from jmf_jax._utils.arrays import wrap
from jmf_jax._utils.errors import InputError
from jmf_jax._utils.names import fold
from jmf_jax.apps.multitarget.scans import Scans

if TYPE_CHECKING:
    import pandas as pd

Seconds = Float[np.ndarray, "time"]
_DAY = 86_400
_SAME_TIME = 0.01  # Of the usual gap. It allows for times that were rounded.


def as_frame(table: object) -> "pd.DataFrame":
    import pandas as pd

    table = table.to_pandas() if hasattr(table, "to_pandas") else table
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"Targets must be in a data frame, not a {type(table).__name__}.")
    return table


def tidy(
    what: str, frame: "pd.DataFrame", states: Sequence[str], scans: Scans | None
) -> "pd.DataFrame":
    """`trajectory`, `seconds`, `target` and the states. Rows with no state are left out."""
    from jmf_jax.io.tables.frame_times import seconds_of

    if missing := [column for column in ("target", *(states or ["x"])) if column not in frame]:
        raise InputError(f"{what} has no column {missing[0]!r}. Add it, or name others in states.")
    frame = frame.dropna(subset=list(states), how="all")
    if not np.isfinite(frame[list(states)].to_numpy(float)).all():
        raise InputError(f"Some rows of {what} lack one of {', '.join(states)}. Fill them in.")
    if (frame["target"].isna() | (frame["target"].astype(str).str.strip() == "")).any():
        raise InputError(f"Some rows of {what} have no `target`. Name the target of each row.")
    if not len(frame) or {"seconds", "time"} <= set(frame):
        seconds = frame.get("seconds", 0.0)
    else:
        seconds = seconds_of(frame, *((scans.date_order, scans.time_unit) if scans else ()))
    names = frame["trajectory"].astype(str).str.strip() if "trajectory" in frame else ""
    table = frame[["target", *states]].assign(trajectory=names, seconds=seconds)
    table.attrs["is_clock"] = (
        "time" in frame and frame["time"][:1].astype(str).str.contains(":").any()
    )
    return table.reset_index(drop=True)


def in_scenes(table: "pd.DataFrame", times: dict[str, Seconds]) -> "pd.DataFrame":
    """A `tidy` table, under the scenes' names in `times`. A time of day gets the nearest day."""
    names = set(table["trajectory"])
    if names and times and ("" in names or "" in times):
        if len(times) > 1 or len(names) > 1:
            raise InputError("Only one of the tables has a column `trajectory`. Give both one.")
        table = table.assign(trajectory=next(iter(times)))
    else:
        renamed = _matched_names(names, times)
        table = table.assign(trajectory=table["trajectory"].map(renamed))
    if table.attrs["is_clock"]:
        for name, rows in scenes_of(table).items():
            if name in times and rows["seconds"].min() < _DAY:
                days = np.round((np.mean(times[name]) - rows["seconds"].mean()) / _DAY)
                table.loc[rows.index, "seconds"] += days * _DAY
    return table


def check_same_scenes(truth: Collection[str], others: Collection[str]) -> None:
    """Either table may have more scenes. If both have, a name is probably misspelt."""
    extra, lacking = sorted(set(truth) - set(others)), sorted(set(others) - set(truth))
    if extra and lacking:
        raise InputError(
            f"Only the truth has the trajectory {extra[0]!r}, and it lacks {lacking[0]!r}. "
            "Give a scene the same name in both tables."
        )


def scan_times(scans: Scans) -> dict[str, Seconds]:
    return {n: t[:count] for n, t, count in zip(scans.names, scans.seconds, scans.lengths)}


def _matched_names(names: set[str], known: Collection[str]) -> dict[str, str]:
    def key(name: str) -> str:
        return fold(name).removesuffix(".0").lstrip("0")

    free = {key(name): name for name in known if name not in names}
    return {name: name if name in known else free.pop(key(name), name) for name in sorted(names)}


def scenes_of(table: "pd.DataFrame") -> dict[str, "pd.DataFrame"]:
    return {str(name): rows for name, rows in table.groupby("trajectory", sort=False)}


def interpolated(
    truth: "pd.DataFrame",
    seconds: Seconds,
    states: Sequence[str],
    angles: Bool[np.ndarray, "state"],
) -> "pd.DataFrame":
    """One scene's targets at those of the `seconds` when they are there. `scan` indexes them."""
    import pandas as pd

    truth = truth.drop_duplicates(["seconds", "target", *states]).sort_values("seconds")
    if (twice := truth.duplicated(["seconds", "target"])).any():
        raise InputError(
            f"The truth has the target {truth['target'][twice].iloc[0]} in two places at one time. "
            "Give each target its own name."
        )
    stamps, parts = np.unique(truth["seconds"]), []
    slack = _SAME_TIME * np.median(np.diff(stamps)) if len(stamps) > 1 else 1e-6
    for target, rows in truth.groupby("target"):
        own, values = rows["seconds"].to_numpy(float), rows[list(states)].to_numpy(float, copy=True)
        values[:, angles] = np.unwrap(values[:, angles], axis=0)
        # A target that usually has a row at each of the truth's times is absent when it has none.
        steps = np.diff(np.searchsorted(stamps, own))
        left = (steps > 1) & ((steps == 1).mean() > 0.75) if len(steps) else steps > 1
        begins, ends = own[np.append(True, left)] - slack, own[np.append(left, True)] + slack
        scan = np.flatnonzero(np.searchsorted(begins, seconds) > np.searchsorted(ends, seconds))
        values = np.stack([np.interp(seconds[scan], own, column) for column in values.T], 1)
        parts.append(
            pd.DataFrame(wrap(values, angles), columns=states).assign(scan=scan, target=target)
        )
    return pd.concat(parts, ignore_index=True)
