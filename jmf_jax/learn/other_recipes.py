"""The filters that `fit` finds by EM or by maximum likelihood, with no epochs to choose among."""

from jaxtyping import PyTree

from jmf_jax._utils.errors import InputError
from jmf_jax._utils.precision import as_device_floats
from jmf_jax._utils.pytree import replace
from jmf_jax.filters.gated_imm import GatedIMM, plain_fields
from jmf_jax.filters.outliers import with_threshold
from jmf_jax.learn.calibration.summary import with_summary
from jmf_jax.learn.create import with_params
from jmf_jax.learn.em_large import LARGE
from jmf_jax.learn.error_bars import with_calibrated_covariance
from jmf_jax.learn.mle.mle import maximum_likelihood
from jmf_jax.learn.optimisers import optimiser
from jmf_jax.learn.precision import with_whole_constants
from jmf_jax.learn.sgd import fit_sgd
from jmf_jax.learn.switching_linear import regressed_imm
from jmf_jax.learn.training import Trained, Training
from jmf_jax.learn.validation import Validation
from jmf_jax.model.constraints import constraints_of
from jmf_jax.model.model import with_shifts
from jmf_jax.model.trajectories import Trajectories

_HIDDEN_RATE = 0.05


def by_em(name: str, training: Training) -> Trained:
    """The fitted IMM of a large state. It takes no gradient, which would be too dear."""
    setup, config = training.setup, training.config(name)
    model, data = setup.model, setup.data
    found: PyTree = setup.calibration
    gate, shifted = with_threshold(found.gate, config.gate), with_shifts(model, found.shifts)
    imm = as_device_floats(
        GatedIMM(shifted, found.statistics, found.start, gate, 0 * found.start.mean)
    )
    validated = with_calibrated_covariance(imm, imm, data.held_out, data.part, config.horizon)[0]
    filter = with_whole_constants(with_summary(validated, data.held_out, found.structure), model)
    verdict = f"fitted-imm: with over {LARGE} states or observations it took no gradient."
    validation, choices = setup.validation(config), {"gradient": False}
    return Trained(
        with_params(filter),
        config,
        [],
        validated,
        validation,
        choices,
        verdict,
        unscaled=(imm, imm),
    )


def by_regression(name: str, training: Training) -> Trained:
    """A switching linear model. EM is enough for lags, and is the start for hidden states."""
    setup, config = training.setup, training.config(name)
    if setup.known:
        raise InputError("A switching linear model learns all its statistics. Leave them out.")
    data, held_out = (
        replace(part, states=None, x0=None) for part in (setup.data.uncut, setup.data.held_out)
    )
    imm = regressed_imm(setup.model, data, setup.seed)
    imm = replace(imm, gate=with_threshold(imm.gate, config.gate))
    if imm.model.modes[0].f.hidden:  # type: ignore[attr-defined]
        updates = config.epochs * config.batches
        optimizer = optimiser(config, _HIDDEN_RATE, updates)
        imm = fit_sgd(
            with_params(imm),
            data,
            None,
            optimizer,
            updates,
            batch_size=16,
            segment=100,
            seed=setup.seed,
        )
    filter = with_params(with_summary(GatedIMM(**plain_fields(imm)), data, None))
    return Trained(
        filter, config, [], imm, Validation(held_out, imm.start, imm.start.noise, config), {}
    )


def by_likelihood(name: str, training: Training, data: Trajectories | None = None) -> Trained:
    setup, config = training.setup, training.config(name)
    data = setup.data.uncut if data is None else data
    constraints = constraints_of(setup.model, setup.known, config.diagonal)
    filter, figures, verdict = maximum_likelihood(setup.model, data, constraints, setup.seed)
    filter = with_whole_constants(with_summary(filter, data, None), setup.model)
    validation = Validation(data, filter.start, filter.start.noise, config)
    return Trained(filter, config, [], filter, validation, figures, verdict)
