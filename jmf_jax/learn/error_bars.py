"""What is tuned after the last gradient, on filters that keep a covariance."""

import numpy as np
from jaxtyping import Float, PyTree

from jmf_jax._utils.precision import as_device_floats
from jmf_jax._utils.pytree import T, replace
from jmf_jax._utils.robust import positive
from jmf_jax.filters.gated_imm import GatedIMM
from jmf_jax.filters.local_jmfnet import LocalJMFNet
from jmf_jax.filters.protocol import Z_95, Filter
from jmf_jax.inference.groups import run_in_groups
from jmf_jax.inference.horizon import forecast_errors
from jmf_jax.learn.em_large import is_large
from jmf_jax.learn.episodes import restarted
from jmf_jax.model.equations import state_error
from jmf_jax.model.trajectories import Trajectories

ENOUGH = 16  # Recordings, for their errors to be typical.
_MOST_EXCESS = 2.0  # Of the joint variance. Making up for more would put the bands above 98%.


def with_calibrated_covariance(
    validated: T, final: T, held_out: Trajectories, trained_on: Trajectories, horizon: int
) -> tuple[T, T]:
    """Rescale the reported covariance, which is too small on data that the filter has not seen.

    A few held-out recordings may be easy by chance, so the training errors set a floor.
    """
    if not isinstance(validated, GatedIMM | LocalJMFNet) or (
        held_out.states is None and not horizon
    ):
        return validated, final
    checks: list[tuple[Trajectories, np.ndarray | None]] = [(held_out, None)]
    if len(held_out) < ENOUGH:
        checks.append((trained_on[:ENOUGH], None))
    if held_out.states is None:
        factors = [_forecast_factor(validated, data, horizon) for data, _ in checks]
    else:
        if held_out.x0 is not None and isinstance(validated, GatedIMM):
            # From an exact start, errors that last have yet to build up.
            checks += [restarted(data, validated.start) for data, _ in checks]
        factors = [_deviation_factor(validated, *check) for check in checks]
    change = np.log(np.max(factors, axis=0))

    def widened(filter: PyTree) -> T:
        before = 0 if filter.log_inflation is None else np.asarray(filter.log_inflation)
        return replace(filter, log_inflation=as_device_floats(before + change))

    return widened(validated), widened(final)


def _forecast_factor(
    filter: Filter, data: Trajectories, horizon: int
) -> Float[np.ndarray, "state"]:
    """What widens the bands to hold 95% of the forecasts. Without truth, none is narrowed."""
    parts = [np.abs(error / sd).ravel() for *_, error, sd in forecast_errors(filter, data, horizon)]
    sigmas = np.concatenate(parts)
    sigmas = np.append(sigmas[np.isfinite(sigmas)], 0)
    return np.full(len(filter.model.states), max(np.quantile(sigmas, 0.95) / Z_95, 1))


def _deviation_factor(
    filter: PyTree, data: Trajectories, sd: np.ndarray | None
) -> Float[np.ndarray, "state"]:
    """What puts 95% of each state's errors within its 95% band.

    If the joint region then holds fewer, all are widened half of the way that it asks for.
    """
    from scipy.special import chdtri

    parts, size = [], len(filter.model.states)
    cells = filter.model.grid.cells if isinstance(filter, LocalJMFNet) and filter.model.grid else 1
    jointly = cells == 1 and not is_large(filter.model)
    for _, group, estimate in run_in_groups(filter, data, sd=sd):
        error = state_error(filter.model, estimate.mean, np.asarray(group.states))
        found = error, estimate.var, estimate.cov if jointly else error[..., :0]
        parts.append([np.array(a.reshape(error[..., 0].size, *a.shape[2:]), float) for a in found])
    errors, variances, covs = map(np.concatenate, zip(*parts))
    with np.errstate(all="ignore"):
        sigmas = np.abs(errors) / np.sqrt(variances)
    # The cells of a field share one factor.
    sigmas = sigmas.reshape(-1, size // cells, cells).swapaxes(1, 2).reshape(-1, size // cells)
    known, factor = np.isfinite(sigmas).any(0), np.ones(size // cells)
    factor[known] = positive(np.nanquantile(sigmas[:, known], 0.95, axis=0) / Z_95, 1.0)

    if jointly and (rows := np.isfinite(sigmas[:, known]).all(1)).any():
        errors, covs = (errors / factor)[rows][:, known], covs[rows][:, known][:, :, known]
        nees = np.einsum("ni,nij,nj->n", errors, np.linalg.pinv(covs, hermitian=True), errors)
        factor *= (
            np.clip(np.quantile(nees, 0.95) / chdtri(known.sum(), 0.05), 1, _MOST_EXCESS) ** 0.25
        )
    return factor
