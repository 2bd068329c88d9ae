"""Learn a tracker of many targets, by the likelihood of the scans and then from any truth."""

import functools
import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree
from tqdm import tqdm

from jmf_jax._utils.compiling import tuned_jit
from jmf_jax._utils.errors import DivergenceError, InputError, unknown
from jmf_jax._utils.precision import as_device_floats, keep_precision, precision
from jmf_jax._utils.pytree import Params, pytree, replace
from jmf_jax.apps.multitarget.gospa import matched
from jmf_jax.apps.multitarget.guesses import SceneGuess, first_scene_guess
from jmf_jax.apps.multitarget.jpda import JPDA, PROBABILITIES, PerSensor
from jmf_jax.apps.multitarget.losses import SceneLoss
from jmf_jax.apps.multitarget.scans import Scans
from jmf_jax.apps.multitarget.targets import scanned, slots_for
from jmf_jax.apps.multitarget.truth import Truth, as_array, at_scans, usual_miss
from jmf_jax.filters.gated_imm import GatedIMM
from jmf_jax.filters.outliers import Gate
from jmf_jax.learn.batches import Samples
from jmf_jax.learn.config import Config
from jmf_jax.learn.optimisers import optimiser
from jmf_jax.learn.precision import is_far_out, with_whole_constants
from jmf_jax.learn.sgd import Monitor, fit_sgd
from jmf_jax.learn.trainer import Choices
from jmf_jax.learn.tunable import no_shifts
from jmf_jax.learn.tunable_imm import TunableIMM, tunable_imm
from jmf_jax.model.constraints import Constraints, constraints_of
from jmf_jax.model.model import Model, state_angles
from jmf_jax.model.noise_models import BodyNoise
from jmf_jax.model.statistics import Statistics, known_entries

if TYPE_CHECKING:
    import pandas as pd

_WINDOW, _BATCH, _RATE = 30, 2, 0.08  # Scans in a window, windows in a batch, and Adam's step.
# Factors on the guessed observation and process noise, which is as large as a target's move.
_LEVELS = list(itertools.product(2 ** np.array([0, -1.5, -3, -4.5]), 4.0 ** -np.arange(4)))
_SEARCH_WINDOWS = 4
_CUTOFF = 8.0  # Of the usual distance between a target and its estimate.
_LIKELIHOOD_BESIDE_TRUTH = 0.03  # It holds what GOSPA does not depend on.
# In cutoffs. The least that does within 2% of the best is kept.
_EXTENTS, _TIE = (0.0, 0.2, 0.4, 0.6, 0.8, 1.0, 1.3), 0.02
_FEWEST_SCANS, _ONE_IN = 10, 5
_FIRST_DETECTION, _FIRST_SURVIVAL = 0.8, 0.98
_SIZES = "clutter", "birth", "reach"


class _Options(NamedTuple):
    truth: "pd.DataFrame | None" = None
    cutoff: float | None = None
    slots: int | None = None
    epochs: int = 10
    batches: int = 12
    diagonal: str = "off"


@pytree
class _Trackers:
    """The trackers that `params` can describe. Beside the IMM's, its weights are log factors."""

    template: JPDA
    tunable: TunableIMM
    params: Params

    def tracker(self) -> JPDA:
        first, changes = self.template, self.params["tracker"]
        imm = replace(
            self.tunable, params={n: self.params[n] for n in self.tunable.params}
        ).filter()

        def odds_changed(name: str) -> Array:
            return jax.nn.sigmoid(jax.scipy.special.logit(getattr(first, name)) + changes[name])

        return replace(
            first,
            filter=imm,
            model=imm.model,
            **{name: odds_changed(name) for name in PROBABILITIES},
            **{name: getattr(first, name) * jnp.exp(changes[name]) for name in _SIZES},
            noise=jnp.exp(changes["noise"] - changes["noise"].mean(0, keepdims=True)),
        )


_tracker, _evaluated = tuned_jit(_Trackers.tracker), tuned_jit(SceneLoss.__call__)


def learn_tracker(
    model: Model,
    scans: Scans,
    seed: int,
    statistics: Statistics | None,
    progress: bool,
    given: Mapping[str, Any],
) -> tuple[JPDA, Choices]:
    """The tracker, and what the data decided."""
    options = _checked(model, scans, given)
    constraints = constraints_of(model, known_entries(model, statistics), options.diagonal)
    truth = None if options.truth is None else at_scans(model, scans, options.truth)
    true_states = None if truth is None else as_array(model, scans, truth)
    rng, updates = np.random.default_rng(seed), options.epochs * options.batches
    steps = len(_LEVELS) + updates * (1 + (truth is not None))
    with (
        precision(is_far_out([scans.detections, [mode.h for mode in model.modes]])),
        tqdm(total=steps, desc="jpda", disable=not progress) as bar,
    ):
        guess = first_scene_guess(model, scans)
        loss = as_device_floats(SceneLoss(guess.volumes, 1, 0, 1))

        def descended(
            trackers: _Trackers, loss: SceneLoss, usable: np.ndarray, rate: float
        ) -> _Trackers:
            draw = functools.partial(
                _windows, scans, true_states, usable, 2 * _BATCH * options.batches
            )
            optimizer = optimiser(Config(optimizer="adam"), rate, updates)
            monitor = _Bar(bar, options.batches)
            return fit_sgd(
                trackers,
                Samples(draw, _BATCH),
                loss,
                optimizer,
                updates,
                epochs=options.epochs,
                seed=seed,
                monitor=monitor,
            )

        # 1) The noise level to start from, and 2) the likelihood's maximum.
        sample, tried = _windows(scans, None, scans.real, _SEARCH_WINDOWS, rng), []
        for r, q in _LEVELS:
            trackers = _first_trackers(model, scans, guess, constraints, options.slots, r, q, rng)
            tried.append(
                (np.nan_to_num(float(_evaluated(loss, trackers, sample)), nan=np.inf), trackers)
            )
            bar.update()
        cost, trackers = min(tried, key=lambda pair: pair[0])
        if not cost < 1e30:
            raise DivergenceError("No level of noise gives the scans a likelihood. Check f and h.")
        trackers = descended(trackers, loss, scans.real, _RATE)
        tracker = _tracker(trackers)
        if truth is None or true_states is None:
            return keep_precision(with_whole_constants(tracker, model)), {}

        # 3) A large body gives several detections, and only the truth shows that they are one.
        held_out = _held_out(scans, true_states)
        found = _confirmed(tracker, scans)
        cutoff = options.cutoff or _CUTOFF * usual_miss(model, true_states, found)
        if not cutoff > 0:
            raise InputError("No target was found to compare with the truth. Give a cutoff.")
        usable = scans.real & ~held_out & np.isfinite(true_states).any((1, 2, 3))[:, None]
        tracker, found = _with_best_extent(tracker, scans, true_states, usable | held_out, cutoff)
        trackers = replace(trackers, template=replace(trackers.template, extent=tracker.extent))

        # 4) Tune it to the truth, and keep that if it does better on scans that were held out.
        loss = as_device_floats(SceneLoss(guess.volumes, _LIKELIHOOD_BESIDE_TRUTH, 1, cutoff))
        tuned = _tracker(descended(trackers, loss, usable, _RATE / 2))
        before, after = (
            _error(model, each, true_states, held_out, cutoff)
            for each in (found, _confirmed(tuned, scans))
        )
        tracker = tuned if after < before else tracker
    choices = {"cutoff": cutoff, "by_likelihood": before, "tuned_to_truth": after}
    return keep_precision(with_whole_constants(tracker, model)), choices


def _checked(model: Model, scans: Scans, given: Mapping[str, Any]) -> _Options:
    if not isinstance(model, Model) or not isinstance(scans, Scans):
        raise InputError("jpda takes a Model, then the scans from read_detections.")
    for name in given.keys() - set(_Options._fields):
        raise unknown("hyperparameter of jpda", name, _Options._fields)
    options = _Options(**given)
    Config(epochs=options.epochs, batches=options.batches, diagonal=options.diagonal)
    if not options.batches or (options.cutoff is not None and not 0 < options.cutoff < np.inf):
        raise InputError("batches and cutoff must be positive.")
    if not np.isfinite(scans.detections).any() or scans.lengths.max() < _FEWEST_SCANS:
        raise InputError(f"jpda needs a scene of {_FEWEST_SCANS} scans or more, with detections.")
    return options


def _windows(
    scans: Scans, truth: Truth | None, usable: np.ndarray, count: int, rng: np.random.Generator
) -> PyTree:
    """Stretches of the `usable` scans. Those come first in a scene."""
    rows = min(_WINDOW, int(usable.sum(1).max()))
    starts = np.argwhere(usable[:, rows - 1 :])
    scene, first = starts[rng.integers(len(starts), size=count)].T
    at = scene[:, None], first[:, None] + np.arange(rows)
    return jax.tree.map(
        lambda a: a[at], (scans.detections, scans.inputs, scans.sensor, scans.ages, truth)
    )


def _held_out(scans: Scans, truth: Truth) -> Bool[np.ndarray, "scene scan"]:
    """Every fifth scene that has a truth or, with fewer, the last fifth of each."""
    labelled, held = np.flatnonzero(np.isfinite(truth).any((1, 2, 3))), np.zeros_like(scans.real)
    if len(labelled) >= _ONE_IN:
        held[labelled[::-_ONE_IN]] = True
    else:
        held[labelled] = (
            np.arange(held.shape[1]) >= (1 - 1 / _ONE_IN) * scans.lengths[labelled, None]
        )
    return held & scans.real


def _with_best_extent(
    tracker: JPDA, scans: Scans, truth: Truth, chosen: np.ndarray, cutoff: float
) -> tuple[JPDA, Truth]:
    """That tracker, and the targets that it confirms."""
    trackers = [replace(tracker, extent=as_device_floats(cutoff * share)) for share in _EXTENTS]
    found = [_confirmed(each, scans) for each in trackers]
    errors = np.array([_error(tracker.model, each, truth, chosen, cutoff) for each in found])
    best = np.argmax(errors <= (1 + _TIE) * errors.min())
    return trackers[best], found[best]


def _confirmed(tracker: JPDA, scans: Scans) -> Truth:
    means = np.full((*scans.sensor.shape, tracker.slots, len(tracker.model.states)), np.nan)
    for scene, length in enumerate(scans.lengths):
        parts = scanned(tracker, scans, scene)
        means[scene, :length] = np.concatenate(
            [np.where(p.confirmed[..., None], p.mean, np.nan) for p in parts]
        )
    return means


def _error(model: Model, found: Truth, truth: Truth, chosen: np.ndarray, cutoff: float) -> float:
    """GOSPA's RMS over the chosen scans."""
    known, squares = np.isfinite(truth).any((0, 1, 2)), []
    for pair in zip(found[chosen][..., known], truth[chosen][..., known]):
        ours, true = (points[np.isfinite(points).all(1)] for points in pair)
        near = matched(ours, true, cutoff, state_angles(model)[known])[2]
        squares.append(near.sum() + (len(ours) + len(true) - 2 * len(near)) * cutoff**2 / 2)
    return float(np.sqrt(np.mean(squares)))


class _Bar(Monitor):
    def __init__(self, bar: tqdm, batches: int) -> None:
        self.bar, self.batches, self.first = bar, batches, bar.n

    def advanced(self, epochs: float) -> None:
        self.bar.update(self.first + round(epochs * self.batches) - self.bar.n)


def _first_trackers(
    model: Model,
    scans: Scans,
    guess: SceneGuess,
    constraints: Constraints,
    slots: int | None,
    r: float,
    q: float,
    rng: np.random.Generator,
) -> _Trackers:
    """`r` and `q` are factors on the guessed deviations."""
    statistics = guess.noise._replace(q=q * guess.noise.q, r=r * guess.noise.r).statistics()
    imm = GatedIMM(
        model,
        replace(statistics, **constraints.known),
        guess.start,
        Gate(*np.array([np.inf, 1, np.inf])),
    )
    tunable = tunable_imm(imm, constraints, scans.inputs, no_shifts(imm))
    changes = tunable.params["statistics"]
    if "Q" in changes:  # Small random changes break the symmetry between modes that start alike.
        changes["Q"] = rng.normal(0, 0.01, changes["Q"].shape)
    if guess.axes is not None and "Q" in changes and "Q" not in constraints.diagonal:
        changes["Q_map"] = np.zeros(changes["Q"].shape)
        statistics = replace(tunable.template.statistics, body=BodyNoise(guess.axes, None, None))
        tunable = replace(tunable, template=replace(tunable.template, statistics=statistics))

    def by_sensor(values: np.ndarray) -> PerSensor:
        return dict(zip(scans.sensors, values)) if scans.sensors else values[0]

    density = guess.counts / guess.volumes
    template = JPDA(
        imm,
        _FIRST_DETECTION,
        by_sensor(density / 2),
        slots or slots_for(scans),
        birth=by_sensor(density * (1 - _FIRST_SURVIVAL) / 4),
        survival=_FIRST_SURVIVAL,
        reach=1.5 / r,
    )
    names = *PROBABILITIES, *_SIZES, "noise"
    params = {
        **tunable.params,
        "tracker": {name: np.zeros(getattr(template, name).shape) for name in names},
    }
    return as_device_floats(
        _Trackers(replace(template, filter=None, model=None, grows=not slots), tunable, params)
    )
