"""Ridge regression, with each target's penalty chosen on validation rows."""

import numpy as np
from jaxtyping import Float

# Inputs [..., n] and targets [..., m]. NaN targets are left out, and NaN inputs count as zero.
Pairs = tuple[np.ndarray, np.ndarray]

_PENALTIES = np.logspace(-8, 2, 21)  # Of the mean eigenvalue: from none to overwhelming.


def ridge(train: Pairs, validation: Pairs) -> Float[np.ndarray, "n m"]:
    """The weights of a regression through the origin."""
    (x, y), (check_x, check_y) = (_rows(*pairs) for pairs in (train, validation))
    if not len(x):
        return np.zeros((x.shape[1], y.shape[1]))
    spectrum, axes = np.linalg.eigh(x.T @ x / len(x))
    projected = axes.T @ (x.T @ np.nan_to_num(y)) / np.maximum(np.isfinite(y).sum(0), 1)
    unit = spectrum.mean() or 1.0
    path = np.stack([axes @ (projected / (spectrum + unit * p)[:, None]) for p in _PENALTIES])
    errors = [np.nansum((check_x @ weights - check_y) ** 2, axis=0) for weights in path]
    return np.take_along_axis(path, np.argmin(errors, axis=0)[None, None], axis=0)[0]


def _rows(inputs: np.ndarray, targets: np.ndarray) -> Pairs:
    x, y = (array.reshape(-1, array.shape[-1]).astype(float) for array in (inputs, targets))
    labelled = np.isfinite(y).any(1)
    return np.nan_to_num(x[labelled]), y[labelled]
