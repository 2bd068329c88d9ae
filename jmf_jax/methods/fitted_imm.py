"""The fitted IMM: Q, R, Π and the model's parameters, by gradient descent through the filter."""

from typing import cast

import numpy as np
from jaxtyping import Array, PyTree

from jmf_jax.calibration.moments import positive
from jmf_jax.core.precision import as_device_floats
from jmf_jax.core.pytree import replace
from jmf_jax.filters.fitted_imm import FittedIMM
from jmf_jax.filters.outliers import with_threshold
from jmf_jax.methods.finishing import with_calibrated_covariance
from jmf_jax.methods.method import Method, Setup, Untrained
from jmf_jax.methods.parameterisation import MAP_FIXED, family_of
from jmf_jax.model.noise_models import BodyNoise, MapBias, StudentT
from jmf_jax.model.statistics import name_ranks
from jmf_jax.training.tunable import MODEL, no_shifts

# With fewer, the likelihood grows without bound as R shrinks onto a coarse sensor's usual reading.
_LEAST_DOF_BY_LIKELIHOOD = 4.0
_BIAS_UNIT = 0.25  # Of an innovation.
_BIAS_MARGIN = 1.25  # The bias holds so far out, in half-widths of the area that was trained on.
_EVERYWHERE = 1e30


def _build(given: Setup) -> Untrained:
    model, calibration, config, known = given.model, given.calibration, given.config, given.known
    assert calibration.statistics is not None
    template = FittedIMM(
        model,
        replace(calibration.statistics, tail=None),
        calibration.start,
        with_threshold(calibration.gate, config.gate),
        cast(Array, np.full(len(model.states), calibration.narrowing)),
    )
    shifts = no_shifts(template)
    shifts.get(MODEL, {}).update(calibration.shifts)
    family = family_of(template, given.constraints, given.data.inputs, shifts)
    statistics, changes = family.template.statistics, family.params["statistics"]

    # Small random changes break the symmetry between modes that start alike.
    draw, ranks = np.random.default_rng(given.seed).normal, name_ranks(model)
    changes |= {
        n: draw(0, 0.01, changes[n].shape)[ranks] for n in ("Q", "R", "transition") if n in changes
    }
    if "transition" in changes:
        changes["transition"] = changes["transition"][:, ranks]
    if config.features == "body" and given.data.x0 is not None and "initial" not in known:
        changes["initial"] = np.zeros(len(ranks))
    if (axes := given.context.axes) is not None:
        turning = [
            n
            for n in ("QR" if axes.observations else "Q")
            if n in changes and n not in config.diagonal
        ]
        changes |= {f"{n}_map": np.zeros(changes[n].shape) for n in turning}
        statistics = replace(statistics, body=BodyNoise(axes, None, None))
    if config.tail == "learned" and "R" not in known:
        least = 1.0 if given.has_states else _LEAST_DOF_BY_LIKELIHOOD
        statistics = replace(statistics, tail=StudentT(*np.array([least, 0])))
        changes["tail"] = np.zeros(2)
    if config.correction == "learned" and "Q" not in known:
        changes["drift"] = np.zeros(model.shape[:2])
    if config.correction == "learned" and (bias := _bias_units(given)) is not None:
        changes["bias"] = np.zeros((len(model.observations), 1 + len(model.states)))
        statistics = replace(statistics, bias=bias)
    if calibration.narrowing:  # Honest error bars must not widen the noise again.
        changes["inflation"] = np.zeros(1)
    if statistics.accuracy is not None:
        changes["trust"] = np.zeros((2, len(model.observations)))
    family = replace(family, template=replace(family.template, statistics=statistics))
    extension = as_device_floats({"map_fixed": 1.0}) if changes.keys() & MAP_FIXED else {}
    return Untrained(
        as_device_floats(family), config.statistics_rate, overfits=False, extension=extension
    )


def _bias_units(given: Setup) -> MapBias | None:
    """The bias that weights of 1 would give. Only true positions tell a bias from the path.

    It needs a position fix. With ranges alone, a small wrong bias moves a distant target far.
    """
    axes, states = given.context.axes, given.data.states
    if axes is None or not axes.observations or states is None or "R" in given.known:
        return None
    position = list(axes.states[0])
    places = np.asarray(states)[..., position].reshape(-1, len(position))
    if not len(places := places[np.isfinite(places).all(1)]):
        return None
    centre, per_metre = np.zeros((2, states.shape[-1]))
    reach = np.full(len(centre), _EVERYWHERE)
    centre[position] = (places.max(0) + places.min(0)) / 2
    reach[position] = _BIAS_MARGIN * positive(np.ptp(places, axis=0).max() / 2, 1.0)
    per_metre[position] = 1 / positive(np.sqrt(places.var(0).mean()), 1.0)
    unit = _BIAS_UNIT * np.min(given.scales.innovation, 0)
    return MapBias(unit, np.outer(unit, per_metre), centre, reach)


def fitted_fields(given: Setup) -> dict[str, PyTree]:
    """What a network on top of the fitted IMM takes over from it."""
    fitted, context = given.trained["fitted-imm"](), given.context
    return {**vars(fitted), "params": {}, "scales": given.scales, "context": context}


_QUICK = {
    "epochs": 4,
    "batches": 50,
    "batch_size": 64,
    "optimizer": "adam",
    "weight_decay": 0.0,
    "rounds": 1,
}
METHOD = Method(
    "fitted-imm",
    _build,
    _QUICK,
    paper={**_QUICK, "epochs": 20},  # Not in the paper, so just a longer run.
    augments=False,  # Copies made with the guessed parameters would bias them.
    needs_states=False,
    needs_covariances=True,
    finishing=(with_calibrated_covariance,),
    is_imm=lambda _: True,
    weighs_modes=True,
    renames_modes=True,
    complexity=1,
)
