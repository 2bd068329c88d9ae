"""The fitted IMM: Q, R, Π and the model's parameters, by gradient descent through the filter."""

from typing import cast

import numpy as np
from jaxtyping import Array

from jmf_jax._utils.precision import as_device_floats
from jmf_jax._utils.pytree import replace
from jmf_jax._utils.robust import positive
from jmf_jax.filters.gated_imm import GatedIMM
from jmf_jax.filters.outliers import with_threshold
from jmf_jax.filters.slow_errors import SlowErrors
from jmf_jax.learn.config import Config
from jmf_jax.learn.em_step import LEAST_DOF_BY_LIKELIHOOD
from jmf_jax.learn.segments import TrainingSet
from jmf_jax.learn.setup import Setup
from jmf_jax.learn.trainer import Choices, Trainer
from jmf_jax.learn.tunable import MODEL, as_filter, no_shifts
from jmf_jax.learn.tunable_imm import MAP_FIXED, TunableIMM, tail_weight, tunable_imm
from jmf_jax.learn.validation import Validation
from jmf_jax.model.constraints import constraints_of
from jmf_jax.model.noise_models import BodyNoise, MapBias, StudentT
from jmf_jax.model.statistics import name_ranks

_BIAS_UNIT = 0.25  # Of an innovation.
_BIAS_MARGIN = 1.25  # The bias holds so far out, in half-widths of the area that was trained on.
_EVERYWHERE = 1e30
_MAP_STANDARD_ERRORS = 2.0  # Weights that are fixed to the map by chance do harm elsewhere.


def first_imm(setup: Setup, config: Config) -> TunableIMM:
    model, calibration, data = setup.model, setup.calibration, setup.data.part
    constraints = constraints_of(model, setup.known, config.diagonal)
    known, first = constraints.known, calibration.statistics
    assert first is not None
    template = GatedIMM(
        model,
        replace(first, tail=None),
        calibration.start,
        with_threshold(calibration.gate, config.gate),
        cast(Array, np.full(len(model.states), calibration.narrowing)),
    )
    shifts = no_shifts(template)
    shifts.get(MODEL, {}).update(calibration.shifts)
    tunable = tunable_imm(template, constraints, data.inputs, shifts)
    statistics, changes = tunable.template.statistics, tunable.params["statistics"]

    # Small random changes break the symmetry between modes that start alike.
    draw, ranks = np.random.default_rng(setup.seed).normal, name_ranks(model)
    changes |= {
        n: draw(0, 0.01, changes[n].shape)[ranks] for n in ("Q", "R", "transition") if n in changes
    }
    if "transition" in changes:
        changes["transition"] = changes["transition"][:, ranks]
    if config.features == "body" and data.x0 is not None and "initial" not in known:
        changes["initial"] = np.log(np.asarray(first.initial) * len(ranks))
    if (axes := setup.context(config).axes) is not None:
        turning = [
            n
            for n in ("QR" if axes.observations else "Q")
            if n in changes and n not in config.diagonal
        ]
        changes |= {f"{n}_map": np.zeros(changes[n].shape) for n in turning}
        statistics = replace(statistics, body=BodyNoise(axes, None, None))
    if config.tail == "learned" and "R" not in known:
        least = 1.0 if setup.has_states else LEAST_DOF_BY_LIKELIHOOD
        statistics = replace(statistics, tail=StudentT(*np.array([least, 0])))
        changes["tail"] = np.zeros(2)
        if calibration.em_labels and first.tail is not None:
            changes["tail"][0] = tail_weight(float(first.tail.dof), least)
    if config.correction == "learned" and "Q" not in known:
        changes["drift"] = np.zeros(model.shape[:2])
    if config.correction == "learned" and (bias := _bias_units(setup, config)) is not None:
        changes["bias"] = np.zeros((len(model.observations), 1 + len(model.states)))
        statistics = replace(statistics, bias=bias)
    if calibration.narrowing:  # Honest error bars must not widen the noise again.
        changes["inflation"] = np.zeros(1)
    if statistics.accuracy is not None:
        changes["trust"] = np.zeros((2, len(model.observations)))
    slow = None
    if config.spacing and calibration.noise_cov is not None:
        # Far readings cannot show which of their errors are white, so R stays as near ones have it.
        changes.pop("R"), changes.pop("R_map", None)
        changes["slow"] = np.zeros(len(model.observations))
        # How long it lasts is not learned. One that lasted for ever would pass for the motion.
        usual = setup.scales(config).innovation.min(0)
        not_white = 1 - np.einsum("mii->mi", calibration.noise_cov).min(0) / usual**2
        slow = SlowErrors(usual * np.maximum(not_white, 0.01), np.array(config.spacing))
    tunable = replace(tunable, template=replace(tunable.template, statistics=statistics, slow=slow))
    return as_device_floats(tunable)


def chosen_imm(
    trainer: Trainer, tuned: TunableIMM, given: TrainingSet, validation: Validation
) -> tuple[TunableIMM, Choices]:
    """What is kept of the training, and those choices.

    Weights that are fixed to the map may not carry over to other recordings, so they come last.
    """
    choices: Choices = {}
    own = validation.blocks(as_filter(tuned))
    if tuned.params["statistics"].keys() & MAP_FIXED:
        tried = trainer.refined(replace(tuned, map_fixed=as_device_floats(1.0)), given, 1.0)
        # The second rival has had the same extra training, which alone may be what helps.
        new, rival = (
            validation.blocks(as_filter(f)) for f in (tried, replace(tuned, params=tried.params))
        )
        choices["map_fixed_parts"] = all(
            validation.clearly_better(new, old, _MAP_STANDARD_ERRORS) for old in (own, rival)
        )
        tuned, own = (tried, new) if choices["map_fixed_parts"] else (tuned, own)
    # EM's statistics are estimates. Those of a gradient may be far from the truth, for no gain.
    first = trainer.filter
    if trainer.setup.calibration.em_labels and not validation.clearly_better(
        own, validation.blocks(as_filter(first))
    ):
        return first, {"epoch": 0}
    return tuned, choices


def _bias_units(setup: Setup, config: Config) -> MapBias | None:
    """The bias that weights of 1 would give. Only true positions tell a bias from the path.

    It needs a position fix. With ranges alone, a small wrong bias moves a distant target far.
    """
    axes, states = setup.context(config).axes, setup.data.part.states
    if axes is None or not axes.observations or states is None or "R" in setup.known:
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
    unit = _BIAS_UNIT * np.min(setup.scales(config).innovation, 0)
    return MapBias(unit, np.outer(unit, per_metre), centre, reach)
