"""Give each fitted mode the name whose guesses it is nearest to.

Without labels, nothing stops two modes of the same form from trading places during a fit.
"""

import itertools
import warnings
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Float, Int

from jmf_jax._utils.pytree import T, replace
from jmf_jax.filters.gated_imm import GatedIMM
from jmf_jax.learn.calibration.structure import evaluated
from jmf_jax.model.assumptions import INTERCEPT, SLOPE, LogisticSwitching
from jmf_jax.model.model import Model
from jmf_jax.model.parameters import flattened, search_scale
from jmf_jax.model.statistics import Entry, Statistics

Order = Int[np.ndarray, "mode"]  # For each name, the fitted mode that takes it.
_MOST_PARAMETERS = 256  # Each costs one evaluation of the model.


class ModeNames:
    """Finds, by evaluating a model, which entries of its parameters belong to which mode."""

    def __init__(self, model: Model) -> None:
        self.model, rng = model, np.random.default_rng(0)
        self.xs = rng.uniform(0.5, 1.5, (1, 4, len(model.states)))
        self.us = rng.uniform(0.5, 1.5, (1, 4, len(model.inputs))) if model.inputs else None
        self.guess, self.spread = _values(model), _values(model, spreads=True)
        generic = self.guess + self.spread * rng.uniform(0.1, 0.3, len(self.guess))
        usual, nudges = self._outputs(generic), np.diag(self.spread)[:_MOST_PARAMETERS]
        used = np.array([(self._outputs(generic + n) != usual).any(1) for n in nudges], bool)
        used = used.reshape(-1, len(model.modes))
        self.owned = [np.flatnonzero(by & (used.sum(1) == 1)) for by in used.T]
        # Two modes have the same form if trading their parameters trades their equations.
        self.alike = np.eye(len(model.modes), dtype=bool)
        for i, j in itertools.combinations(range(len(model.modes)), 2):
            if len(self.owned[i]) == len(self.owned[j]):
                traded = generic.copy()
                traded[self.owned[i]] = generic[self.owned[j]]
                outputs = self._outputs(traded) if len(self.owned[i]) else usual
                self.alike[i, j] = self.alike[j, i] = np.allclose(
                    outputs[i], usual[j], rtol=1e-4, atol=0
                )

    def warn_of_twins(self) -> None:
        for i, j in np.argwhere(np.triu(self.alike, 1)):
            if np.array_equal(self.guess[self.owned[i]], self.guess[self.owned[j]]):
                names = self.model.mode_names
                warnings.warn(
                    f"The guesses cannot tell the modes {names[i]!r} and {names[j]!r} apart, so "
                    "either may get either name. Give them different guesses, or label some rows.",
                    stacklevel=2,
                )
                return

    def nearest(self, fitted: Model) -> Order:
        from scipy.optimize import linear_sum_assignment

        values, costs = _values(fitted), np.full(self.alike.shape, np.inf)
        for name, mode in np.argwhere(self.alike):
            own = self.owned[name]
            distance = (values[self.owned[mode]] - self.guess[own]) / self.spread[own]
            costs[name, mode] = np.square(distance).sum() + 1e-9 * (name != mode)
        return linear_sum_assignment(costs)[1]

    def reordered(self, filter: T, order: Order) -> T:
        """A fitted IMM with its modes' parameters and statistics moved to their names."""
        model, statistics = vars(filter)["model"], vars(filter)["statistics"]
        before = _values(model)
        values = before.copy()
        for name, mode in enumerate(order):
            values[self.owned[name]] = before[self.owned[mode]]
        model = _with_values(model, values)
        parameters = dict(model.parameters)
        for key in parameters.keys() & {INTERCEPT, SLOPE}:
            parameters[key] = replace(
                parameters[key], value=_reordered_odds(np.asarray(parameters[key].value), order)
            )
        return replace(
            filter,
            model=replace(model, parameters=parameters),
            statistics=reordered_statistics(statistics, order),
        )

    def _outputs(self, values: np.ndarray) -> Float[np.ndarray, "mode output"]:
        outputs = np.concatenate(evaluated(_with_values(self.model, values), self.xs, self.us), -1)
        return np.nan_to_num(outputs[0].swapaxes(0, 1).reshape(len(self.model.modes), -1))


def _values(model: Model, spreads: bool = False) -> Float[np.ndarray, "entry"]:
    parts = [search_scale(p) if spreads else p.value for _, p in sorted(model.parameters.items())]
    return flattened(parts).astype(float)


def _with_values(model: Model, values: Float[np.ndarray, "entry"]) -> Model:
    leaves, structure = jax.tree.flatten({name: p.value for name, p in model.parameters.items()})
    parts = np.split(values, np.cumsum([leaf.size for leaf in leaves], dtype=int))
    found = jax.tree.unflatten(
        structure, [part.reshape(a.shape).astype(a.dtype) for part, a in zip(parts, leaves)]
    )
    parameters = {name: replace(p, value=found[name]) for name, p in model.parameters.items()}
    return replace(model, parameters=parameters)


def _reordered_odds(odds: Float[np.ndarray, "mode other *input"], order: Order) -> np.ndarray:
    others = ~np.eye(len(order), dtype=bool)
    square = np.zeros((*others.shape, *odds.shape[2:]), odds.dtype)
    square[others] = np.reshape(odds, (-1, *odds.shape[2:]))
    return square[order][:, order][others].reshape(odds.shape)


def reordered_statistics(statistics: Statistics, order: Order) -> Statistics:
    """A function is the user's, so it stays as it is."""
    moved = {
        name: entry[order]
        for name in ("Q", "R", "transition", "initial", "drift")
        if (entry := getattr(statistics, name)) is not None and not callable(entry)
    }
    if "transition" in moved:
        moved["transition"] = moved["transition"][:, order]
    if (body := statistics.body) is not None:
        moved["body"] = replace(
            body, **jax.tree.map(lambda a: a[order], {"Q": body.Q, "R": body.R})
        )
    return replace(statistics, **moved)


def with_nearest_names(
    model: Model, known: Mapping[str, Entry], *filters: GatedIMM
) -> list[GatedIMM]:
    """Reorder fitted IMMs as the first needs, unless the known statistics pin their modes."""
    names = ModeNames(model)
    order = names.nearest(filters[0].model)

    def pins(entry: Entry) -> bool:
        if callable(entry):
            return not isinstance(entry, LogisticSwitching)
        return not np.array_equal(entry, entry[order], equal_nan=True)

    if any(map(pins, known.values())):
        return list(filters)
    names.warn_of_twins()
    return [names.reordered(filter, order) for filter in filters]
