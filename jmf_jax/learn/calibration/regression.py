"""Fit the linear guess that the model-free networks improve on."""

import numpy as np

from jmf_jax._utils.pytree import replace
from jmf_jax._utils.robust import positive, robust_mean, robust_rms
from jmf_jax.filters.features import Scales
from jmf_jax.filters.model_free import Regression
from jmf_jax.learn.calibration.calibration import sample_of
from jmf_jax.learn.calibration.ridge import Pairs, ridge
from jmf_jax.model.model import Model
from jmf_jax.model.trajectories import Trajectories, hold_latest

_OUTLIER = 30.0  # Standard deviations. One such row would dominate a least-squares fit.


def regression(
    model: Model, data: Trajectories, validation: Trajectories, scales: Scales
) -> tuple[Regression, Scales]:
    """Where x0 is known and varies, the regression is between changes since x0.

    These networks see the observations themselves, which may spread as a recording goes on. So the
    scales come back with the mean and the spread of the longer stretches that it is fitted to.
    """
    train, check = (sample_of(model, d, shortest=np.max(d.lengths)) for d in (data, validation))
    xs, us = np.asarray(train.states), train.inputs if model.inputs else None
    mean, centre = robust_mean(xs), robust_mean(ys := np.asarray(train.observations))
    spread = positive(robust_rms(ys - centre), np.asarray(scales.observation_spread))
    scales = replace(scales, observation_mean=centre, observation_spread=spread)

    def standard(sample: Trajectories) -> np.ndarray:
        held = hold_latest(np.asarray(sample.observations))
        values = (held - scales.observation_mean) / scales.observation_spread
        return np.where(np.abs(values) < _OUTLIER, values, 0)

    from_x0 = None
    if train.x0 is not None and check.x0 is not None and np.ptp(train.x0, axis=0).any():
        # What the observations would have been at x0.
        at_x0 = ridge(
            (xs - mean, standard(train)), (np.asarray(check.states) - mean, standard(check))
        )

        def changes(sample: Trajectories) -> Pairs:
            x0 = np.asarray(sample.x0)[:, None]
            return standard(sample) - (x0 - mean) @ at_x0, np.asarray(sample.states) - x0

        inputs, targets = changes(train)
        weights = ridge((inputs, targets), changes(check))
        from_x0 = np.eye(len(mean)) - (at_x0 @ weights).T
    else:
        inputs, targets = standard(train), xs - mean
        weights = ridge((inputs, targets), (standard(check), np.asarray(check.states) - mean))

    input_scaling: tuple[np.ndarray | None, ...] = None, None
    if us is not None:
        us = np.asarray(us)
        input_scaling = (
            robust_mean(us),
            positive(np.maximum(robust_rms(us - robust_mean(us)), robust_rms(us) / 1e3), 1.0),
        )
    parts = mean, weights.T, from_x0, positive(robust_rms(targets - inputs @ weights), 1.0)
    return Regression(*parts, *input_scaling), scales
