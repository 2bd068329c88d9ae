"""Score filters on held-out recordings, and say whether one is clearly better than another."""

import warnings
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, PyTree

from jmf_jax._utils.arrays import wrap
from jmf_jax._utils.pytree import AnyArray, replace
from jmf_jax._utils.robust import robust_mean
from jmf_jax.filters.protocol import Z_95, Filter
from jmf_jax.filters.start import Start
from jmf_jax.inference.groups import run_in_groups
from jmf_jax.inference.horizon import forecast_errors, thinning, withholding
from jmf_jax.inference.readings import raw_measurements
from jmf_jax.inference.scores import score_filter
from jmf_jax.learn.config import Config
from jmf_jax.learn.episodes import restarted
from jmf_jax.learn.losses import NO_KNEE, cross_entropy, pseudo_huber, rehearsal_cost
from jmf_jax.learn.tunable import Trainable, as_filter
from jmf_jax.model.equations import is_seen, state_error
from jmf_jax.model.model import Model, observation_angles
from jmf_jax.model.trajectories import Trajectories, hold_latest, real_rows

Blocks = Float[np.ndarray, "block 2"]  # The summed loss of each stretch, and its number of terms.

MARGIN = 0.02  # A share of the loss, or nats for each observation. Less is not worth having.
_BLOCKS = 16  # Few recordings are cut into about so many, to show how much a comparison varies.
_LEAST_PROBABILITY = 1e-3  # So that a few confident mistakes do not decide.
_WRONG_START_WEIGHT = 0.1


class Validation:
    """The loss is that of the labelled modes, if the data have any. Otherwise it is the tempered
    error of the true states, or of the forecast observations, or else the observations' NLL.

    Recordings that have an x0 never test how a filter recovers from a wrong one, so they are run
    again from such a start.
    """

    def __init__(
        self, data: Trajectories, start: Start, unit: Float[AnyArray, "n"], config: Config
    ) -> None:
        self.data, self.unit = data, np.asarray(unit, float)
        self.horizon, self.knee = config.horizon, config.tempering or NO_KNEE
        self.spacing = 0 if config.horizon else config.spacing
        self.wrong: tuple[Trajectories, np.ndarray] | None = None
        if data.x0 is not None and data.states is not None and data.modes is None:
            self.wrong = restarted(data, start)

    @property
    def is_likelihood(self) -> bool:
        """Whether the loss is the NLL of the observations, whose zero is arbitrary."""
        return self.data.states is None and self.data.modes is None and not self.horizon

    def name(self, final: bool = False) -> str:
        if self.data.modes is not None:
            return "share of wrong modes" if final else "mode NLL"
        if self.horizon:
            return "forecast error"
        if self.spacing:
            return f"NLL of readings {self.spacing} rows apart"
        return "observation NLL" if self.data.states is None else "error"

    def __call__(self, filter: Trainable) -> float:
        return mean_loss(self.blocks(as_filter(filter)))

    def blocks(self, filter: Filter, final: bool = False) -> Blocks:
        """The `final` choice among filters counts wrong modes, which is too coarse for an epoch."""
        each, lengths = -(-_BLOCKS // len(self.data)), np.asarray(self.data.lengths)
        sums = np.zeros((len(self.data) * each, 2))
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            for chosen, losses, terms in self._rows(filter, final):
                share = np.minimum(
                    np.arange(losses.shape[1]) * each // lengths[chosen, None], each - 1
                )
                block = (chosen[:, None] * each + share).ravel()
                for column, values in enumerate((losses, terms)):
                    sums[:, column] += np.bincount(block, values.ravel(), len(sums))
        return sums

    def clearly_better(
        self, new: Blocks, old: Blocks, standard_errors: float = 1.0, margin: float = MARGIN
    ) -> bool:
        """By a margin over all, and by more than the standard error over the blocks."""
        new, old = new[old[:, 1] > 0], old[old[:, 1] > 0]
        before, after = mean_loss(old), mean_loss(new)
        if not after < before - margin * (1 if self.is_likelihood else before):
            return bool(after < before == np.inf)
        losses = np.stack([old[:, 0], new[:, 0]]) / old[:, 1]
        # Ratios keep one hard stretch from deciding, and the offset does so for an easy one.
        gains = -np.diff(losses if self.is_likelihood else np.log(losses + before / 10), axis=0)
        noise = gains.std(ddof=1) / np.sqrt(gains.size) if gains.size > 1 else 0
        return bool(gains.mean() > standard_errors * noise)

    def coverage(self, filter: Filter) -> float:
        """The share of the true states, or else of the forecasts, within their 95% bands."""
        data, inside = self.data, [np.zeros(0, bool)]
        if data.states is not None:
            return score_filter(filter, data).get("coverage") or 1.0
        for *_, error, sd in forecast_errors(filter, data, self.horizon) if self.horizon else ():
            if sd is not None:
                inside.append((np.abs(error) <= Z_95 * sd)[~np.isnan(error)])
        return float(every.mean()) if (every := np.concatenate(inside)).size else 1.0

    def baseline(self, model: Model) -> tuple[str, float]:
        """What a guess that needs no filter is called, and its final loss."""
        data = self.data
        if data.modes is not None:
            counts = np.bincount(np.asarray(data.modes)[data.modes >= 0])
            return "the commonest mode", float(1 - counts.max() / counts.sum())
        if data.states is not None:
            guess = raw_measurements(model, data, robust_mean(np.asarray(data.states)))
            losses, terms = self._tempered(
                state_error(model, guess, data.states), np.isfinite(data.states)
            )
            return "the latest reading, or else the mean,", float(losses.sum() / terms.sum())
        data = next(thinning(data, self.spacing)) if self.spacing else data
        ys = np.where(is_seen(data.observations), data.observations, np.nan)
        angles = observation_angles(model)[0]
        shown = next(withholding(replace(data, observations=ys), self.horizon)).observations
        held = hold_latest(np.asarray(shown))[:, :-1]
        errors = wrap(
            np.where(np.isfinite(shown[:, 1:]) & bool(self.horizon), np.nan, ys[:, 1:] - held),
            angles,
        )
        if self.horizon:
            losses, terms = self._tempered(errors, np.isfinite(errors))
            return "the latest reading", float(losses.sum() / terms.sum())
        variances = np.nanmean(np.square(errors), (0, 1))
        return "a random walk", float(np.nanmean(np.log(2 * np.pi * np.e * variances)) / 2)

    def _rows(self, filter: Filter, final: bool) -> Iterator[tuple[PyTree, ...]]:
        """Some recordings' indices, and each of their rows' loss and number of terms."""
        data = self.data
        if self.horizon and data.states is None and data.modes is None:
            for chosen, _, error, _ in forecast_errors(filter, data, self.horizon):
                yield chosen, *self._tempered(error, is_seen(error) | np.isinf(error))
            return
        copies = thinning(data, self.spacing) if self.spacing else withholding(data, self.horizon)
        for shown in copies:
            for chosen, group, estimate in run_in_groups(filter, shown):
                if group.modes is not None and final:
                    known = group.modes >= 0
                    yield chosen, known & (estimate.mode_probs.argmax(-1) != group.modes), known
                elif group.modes is not None:
                    nll = cross_entropy(estimate.mode_probs, group.modes, _LEAST_PROBABILITY)
                    yield chosen, nll, group.modes >= 0
                elif group.states is None:
                    nll = np.where(real_rows(group), -estimate.log_likelihood, 0)
                    yield chosen, nll, is_seen(group.observations).sum(-1)
                else:
                    error = state_error(filter.model, estimate.mean.astype(float), group.states)
                    yield chosen, *self._tempered(error, np.isfinite(group.states))
        if self.wrong is not None:
            for chosen, group, estimate in run_in_groups(filter, self.wrong[0], sd=self.wrong[1]):
                assert group.states is not None
                error = state_error(filter.model, estimate.mean.astype(float), group.states)
                square = np.where(np.isfinite(group.states), error / self.unit, 0) ** 2
                losses = rehearsal_cost(square).sum(-1)
                weight = _WRONG_START_WEIGHT * len(data) / len(self.wrong[0])
                yield chosen % len(data), weight * losses, 0 * losses

    def _tempered(self, error: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In typical errors, so that the user's units do not matter."""
        square = np.where(known, error / self.unit, 0) ** 2
        return pseudo_huber(square, self.knee).sum(-1), known.sum(-1)


def mean_loss(sums: Blocks) -> float:
    """The mean over all terms, or inf."""
    total, count = sums.sum(0)
    return float(total / count) if count and np.isfinite(total) else np.inf
