"""Group the returns of a turning sensor, each with its own time, into sweeps."""

import numpy as np
from jaxtyping import Float

from jmf_jax._utils.robust import positive

_PERIODS = 1.25 ** np.arange(-3, 12)  # Those that are tried, in the model's steps.
_SAMPLE, _SHARE = 200, 0.75
_FEWEST_TIMES = 1.5  # In a sweep, on average. With fewer, each time is a scan already.


def sweep_period(
    seconds: Float[np.ndarray, "row"], ys: Float[np.ndarray, "row obs"], dt: float
) -> float | None:
    """None if each time is a whole scan. The rows are one sensor's, in the order of time.

    A turning sensor looks elsewhere for half a period, and then at the same place again.
    """
    seconds, ys = seconds[whole := np.isfinite(ys).any(1)], ys[whole]
    _, stamp, counts = np.unique(seconds, return_inverse=True, return_counts=True)
    if len(counts) < 2:
        return None
    ys = np.nan_to_num(ys - np.nanmean(ys, 0))
    ys /= positive(ys.std(0), 1.0)
    centres = np.add.reduceat(ys, counts.cumsum() - counts) / counts[:, None]
    if np.square(ys - centres[stamp]).mean(0).min() > 0.5:  # One time covers the whole area.
        return None
    sample = np.unique(np.linspace(0, len(ys) - 1, _SAMPLE).astype(int))

    def nearest(row: int, first: float, last: float) -> tuple[float, float]:
        """The distance to the nearest detection between two delays, and its delay."""
        later = slice(*np.searchsorted(seconds, seconds[row] + np.array([first, last])))
        squares = np.square(ys[later] - ys[row]).sum(1)
        if not len(squares):
            return np.inf, np.nan
        return squares.min(), seconds[later][squares.argmin()] - seconds[row]

    def after(share: float, period: float) -> Float[np.ndarray, "2 sample"]:
        return np.array([nearest(row, period * share, period * (share + 0.5)) for row in sample]).T

    for period in dt * _PERIODS:
        half, full = after(0.25, period)[0], after(0.75, period)[0]
        count = np.isfinite(np.minimum(half, full)).sum()
        if not (full < half).sum() > _SHARE * count + count**0.5:
            continue
        for _ in range(3):  # The nearest pairs are targets, whose delay is the period.
            squares, delays = after(0.75, period)
            period = float(
                np.median(delays[np.argsort(squares)[: np.isfinite(squares).sum() // 4 + 1]])
            )
        if len(counts) > _FEWEST_TIMES * len(np.unique(sweep_ends(seconds, period))):
            return period
    return None


def sweep_ends(seconds: Float[np.ndarray, "row"], period: float) -> Float[np.ndarray, "row"]:
    """The last time in each row's sweep. Sweeps begin where the fewest detections lie."""
    turns = (seconds - seconds[0]) / period
    phases = np.sort(turns % 1)
    gaps = np.diff(phases, append=phases[0] + 1)
    sweep = np.floor(turns - (phases + gaps / 2)[gaps.argmax()])
    return seconds[np.searchsorted(sweep, sweep, side="right") - 1]
