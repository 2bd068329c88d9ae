"""The recipe of `fit`. Filters that are trained on one data set share what they can."""

import sys
import warnings
from collections.abc import Callable

from jmf_jax._utils.compiling import make_room_for_programs
from jmf_jax._utils.errors import DivergenceError, InputError
from jmf_jax._utils.precision import keep_precision, precision
from jmf_jax._utils.pytree import replace
from jmf_jax.filters.gated_imm import plain_fields
from jmf_jax.learn.calibration.summary import with_summary
from jmf_jax.learn.choice import chosen
from jmf_jax.learn.create import untrained, with_params
from jmf_jax.learn.descent import descended, or_on_spaced_readings
from jmf_jax.learn.em_large import is_large
from jmf_jax.learn.error_bars import ENOUGH, with_calibrated_covariance
from jmf_jax.learn.fitted_imm import chosen_imm
from jmf_jax.learn.methods import AUTO, adapts_imm, needs_imm
from jmf_jax.learn.naming import with_nearest_names
from jmf_jax.learn.other_recipes import by_em, by_likelihood, by_regression
from jmf_jax.learn.precision import with_whole_constants
from jmf_jax.learn.trainer import Trainer
from jmf_jax.learn.training import Trained, Training
from jmf_jax.learn.tunable import as_filter
from jmf_jax.model.constraints import constraints_of
from jmf_jax.model.model import Model, is_switching_linear

_REFINING_RATE = 0.4  # Of the first run's. It must not undo what validation chose.


def train(name: str, training: Training) -> Trained:
    training = training.of(name)
    if name not in training.results:
        make_room_for_programs()
        with precision(training.setup.double):
            found = _recipe(name, training.setup.model)(name, training)
        training.results[name] = found._replace(
            filter=keep_precision(found.filter), double=training.setup.double
        )
    return training.results[name]


def _recipe(name: str, model: Model) -> Callable[[str, Training], Trained]:
    if name in (AUTO, "mle"):
        return _best if name == AUTO else by_likelihood
    if is_switching_linear(model):
        return by_regression
    return by_em if name == "fitted-imm" and is_large(model) else _by_gradient


def trainer_of(name: str, training: Training) -> Trainer:
    """For the untrained filter. What it builds on has not seen the held-out recordings."""
    setup, config, imm = training.setup, training.config(name), None
    if needs_imm(name, config, setup.model):
        base = _base(training)
        imm, spacing = base.unscaled[0], base.config.spacing
        if spacing:  # By one step's likelihood a network would take the sensor for exact again.
            config = replace(config, horizon=spacing)
    return Trainer(untrained(name, setup, config, imm), setup, config)


def _base(training: Training) -> Trained:
    """The fitted IMM that networks build on. Beside slow errors they overfit their forecasts."""
    return train("fitted-imm", training.without_slow_errors())


def _by_gradient(name: str, training: Training) -> Trained:
    setup, model, data = training.setup, training.setup.model, training.setup.data

    if training.progress and name == "fitted-imm" and (note := setup.guessed_geometry()):
        print(note, file=sys.stderr)

    # 1) The fitted IMM starts from EM or a search, and the networks from the fitted IMM.
    trainer = trainer_of(name, training)

    # 2) Gradient descent. The held-out recordings choose how much of it is kept.
    run = descended(name, trainer, training)
    if trainer.config.trial_spacing:
        run = or_on_spaced_readings(run, training)
    trainer, tuned, validation, config = run.trainer, run.tuned, run.validation, run.trainer.config
    choices = {"held_out": len(data.held_out), "epoch": run.epoch, "augmented": run.additions}
    if name == "fitted-imm":
        tuned, kept = chosen_imm(trainer, tuned, run.part, validation)
        choices |= kept
    validated = as_filter(tuned)

    # 3) Refine on all the recordings, on top of a fitted IMM that was refined too.
    if len(data.part) < len(data.whole):
        if adapts_imm(name, config):
            tuned = replace(tuned, **plain_fields(_base(training).unscaled[1]))
        if choices["epoch"]:
            last = trainer.in_round((len(run.history) - 2) // config.epochs)
            whole = trainer.training_set(data.whole, tuned)[0]
            tuned = last.refined(tuned, whole, _REFINING_RATE, validation)
    filter = as_filter(tuned)
    if name == "fitted-imm" and not setup.has_labels and len(model.modes) > 1:
        validated, filter = with_nearest_names(model, setup.known, validated, filter)

    # 4) Scale the error bars to the held-out errors, and note what ordinary data look like.
    unscaled = validated, filter
    validated, filter = with_calibrated_covariance(
        *unscaled, data.held_out, data.part, config.horizon or config.spacing
    )
    filter = with_whole_constants(
        with_summary(filter, data.whole, setup.calibration.structure), model
    )
    if name == "fitted-imm":
        filter = with_params(filter, constraints_of(model, setup.known, config.diagonal))
    choices |= {"segment": config.segment, "horizon": config.horizon, "spacing": config.spacing}
    return Trained(filter, config, run.history, validated, validation, choices, unscaled=unscaled)


def _best(_: str, training: Training) -> Trained:
    """The simplest filter that no other clearly beats on the held-out recordings."""
    setup, found = training.setup, {}
    if is_switching_linear(setup.model):
        return train("fitted-imm", training)
    for name in training.candidates():
        try:
            found[name] = _candidate(name, training)
        except (DivergenceError, InputError) as error:
            if name == "fitted-imm":  # The others build on it, or on the same data.
                raise
            warnings.warn(f"auto left out {name}: {error}", stacklevel=2)
    first, filters = next(iter(found.values())), {n: each.validated for n, each in found.items()}
    own = setup.validation(first.config, setup.data.part[:ENOUGH])
    name, verdict = chosen(filters, first.validation, own, wary=first.config.spacing > 0)
    return found[name]._replace(verdict=verdict)


def _candidate(name: str, training: Training) -> Trained:
    """`mle` holds nothing out, so a second fit stands in for it in the comparison."""
    if name != "mle":
        return train(name, training)
    return train(name, training)._replace(
        validated=by_likelihood(name, training, training.setup.data.part).filter,
        validation=training.setup.validation(training.config(name)),
    )
