"""JMFNet with the local gain, for fields on a grid.

The gain is P Hᵀ diag(S)⁻¹ for a banded P, which one small network gives cell by cell. So time and
memory grow in proportion to the states, and the same weights serve any size of grid.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jmf_jax._utils.errors import InputError
from jmf_jax._utils.linalg import total
from jmf_jax._utils.precision import follows_precision
from jmf_jax._utils.pytree import AnyArray, Params, choose, pytree, static
from jmf_jax.filters.capabilities import StartsCold
from jmf_jax.filters.features import blank_row
from jmf_jax.filters.gains import bounded
from jmf_jax.filters.gaussian import normalise, safe_log
from jmf_jax.filters.jmfnet_features import mode_features
from jmf_jax.filters.networks.layers import Network
from jmf_jax.filters.networks.local import LocalGainNetwork
from jmf_jax.filters.networks.recurrent import Hidden, ModeNetwork, Recurrent
from jmf_jax.filters.protocol import DiagonalEstimate, checked_diagonal_start, checked_row
from jmf_jax.model import equations, noise
from jmf_jax.model.equations import for_each_mode
from jmf_jax.model.grid import Grid
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, within_bounds
from jmf_jax.model.statistics import Statistics

# By the grid's dimensions, the cells to each side: for the states, for the rest, for the gain.
_REACH = {1: (3, 2, 4), 2: (1, 1, 2)}
_SHOWN = 8  # Channels of a cell's hidden state that its neighbours see.
_GATE = 20.0  # Standard deviations past which a reading is dropped.


@pytree
class Fields:
    """What the training data say of each field.

    Attributes:
        centre: Its mean.
        spread: Its standard deviation.
        unit: A typical error of its estimate.
        R: The variance of its sensors' noise.
    """

    centre: Float[AnyArray, "field"]
    spread: Float[AnyArray, "field"]
    unit: Float[AnyArray, "field"]
    R: Float[AnyArray, "field"]


class Cells(NamedTuple):
    """What each mode carries."""

    means: Float[Array, "mode cell field"]
    variances: Float[Array, "mode cell field"]
    corrections: Float[Array, "mode cell field"]
    hidden: Float[Array, "mode cell hidden"]


class LocalState(NamedTuple):
    cells: Cells
    log_probs: Float[Array, "mode"]
    mode_hidden: Hidden


class Readings(NamedTuple):
    """A row's readings as Hᵀ R⁻¹ e and Hᵀ R⁻¹ H, at the states that they read."""

    information: Float[Array, "mode cell field"]
    precision: Float[Array, "mode cell field"]


@pytree
class LocalJMFNet(StartsCold):
    """Made by `fit` for a model with a grid. `replace(model=...)` moves it to another size.

    `switching` holds only Π and the first mode.
    """

    model: Model
    params: Params
    fields: Fields
    switching: Statistics
    log_inflation: Float[AnyArray, "field"]
    hidden_size: int = static()
    mode_sizes: tuple[int, ...] = static()

    @follows_precision
    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> LocalState:
        means, variances = (
            self._grid.by_cell(for_each_mode(self.model, part))
            for part in checked_diagonal_start(self.model, x0, P0)
        )
        hidden = jnp.zeros((*means.shape[:2], self.hidden_size))
        return LocalState(
            Cells(means, variances, 0 * means, hidden),
            safe_log(jnp.asarray(self.switching.initial, float)),
            self.mode_sizes and self._mode_network.first_hidden(self.mode_sizes[1:]),
        )

    def cold(self) -> LocalState:
        parts = self.fields.centre, self.fields.spread**2
        return self.init(*(jnp.repeat(part, self._grid.cells) for part in parts))

    @follows_precision
    def step(  # type: ignore[override]
        self, state: LocalState, y: ArrayLike, u: ArrayLike | None = None
    ) -> tuple[LocalState, DiagonalEstimate]:
        model, grid, (y, u) = self.model, self._grid, checked_row(self.model, y, u)

        # 1) Mix the modes, and 2) let each predict.
        xs = grid.by_state(state.cells.means)
        transition = noise.transition_matrix(model, self.switching, xs, u)
        log_weights, log_prior = normalise(state.log_probs[:, None] + safe_log(transition))
        weights = jnp.exp(log_weights.T)[..., None, None]
        mixed = jax.tree.map(lambda part: total(weights * part[None], 1), state.cells)
        means = equations.move(model, grid.by_state(mixed.means), u)
        mixed = mixed._replace(means=grid.by_cell(means))

        # 3) The gain network gives each state's deviation, and its correlations with those nearby.
        seen = self._readings(mixed, y, u)
        hidden, output = self._gain_network.apply(
            {"params": self.params["gain"]}, mixed.hidden, *self._features(mixed, seen, u)
        )
        output = output.reshape(*mixed.means.shape, -1)
        deviation = self._of_cells("unit") * jnp.exp(bounded(output[..., 0]))
        shrinkage = 1 / (1 + deviation**2 * seen.precision)
        pulls = grid.around(deviation * shrinkage * seen.information, self._reach[2])
        correlations = jnp.tanh(output[..., 2:]) + self._own_cell[None, None]
        corrections = deviation * total(correlations * pulls[:, :, None], -1)
        variances = deviation**2 * shrinkage * jnp.exp(bounded(output[..., 1]))
        means = within_bounds(model, grid.by_state(mixed.means + corrections))

        # 4) The mode network amends Bayes' rule.
        surprise = seen.information**2 / jnp.where(seen.precision > 0, seen.precision, 1)
        fits = (jnp.log(shrinkage) - shrinkage * surprise).sum((1, 2)) / 2
        log_probs, mode_hidden = normalise(log_prior + fits)[0], state.mode_hidden
        if self.mode_sizes:
            mode_hidden, odds = self._mode_network.apply(
                {"params": self.params["mode"]}, mode_hidden, mode_features(log_prior, log_probs)
            )
            log_probs = normalise(log_probs + bounded(odds))[0]

        # 5) Fuse the modes. A track that is no longer finite starts again.
        cells = Cells(grid.by_cell(means), variances, corrections, hidden)
        state = choose(
            jnp.isfinite(means.sum()), LocalState(cells, log_probs, mode_hidden), self.cold()
        )
        probs, means = jnp.exp(state.log_probs), grid.by_state(state.cells.means)
        mean = total(probs[:, None] * means, 0)
        var = total(
            probs[:, None] * (grid.by_state(state.cells.variances) + (means - mean[None]) ** 2), 0
        )
        var *= jnp.repeat(jnp.exp(2 * jnp.asarray(self.log_inflation)), grid.cells)
        return state, DiagonalEstimate(mean, None, probs if self.mode_sizes else None, None, var)

    def initial_weights(self, key: PRNGKeyArray) -> Params:
        state, (y, u), keys = self.cold(), blank_row(self.model), jax.random.split(key)
        features = self._features(state.cells, self._readings(state.cells, y, u), u)
        weights = {"gain": self._gain_network.init(keys[0], state.cells.hidden, *features)}
        if self.mode_sizes:
            features = mode_features(state.log_probs, state.log_probs)
            weights["mode"] = self._mode_network.init(keys[1], state.mode_hidden, features)
        return {name: variables["params"] for name, variables in weights.items()}

    def _readings(self, predicted: Cells, y: Float[Array, "obs"], u: Inputs) -> Readings:
        model, grid = self.model, self._grid
        xs = grid.by_state(predicted.means)
        widths = grid.by_state(predicted.variances + self._of_cells("unit") ** 2)
        slope, R, width = jax.lax.stop_gradient(
            equations.read_by_sensors(model, xs, u, jnp.repeat(self.fields.R, grid.cells), widths)
        )
        expected, pull = jax.vjp(lambda xs: equations.observe(model, xs, u), xs)
        innovation = equations.innovations(model, y, expected)
        near = (innovation**2 < _GATE**2 * (slope**2 * width + R)).any(0)
        weight = (equations.is_seen(y) & near)[None] / jnp.where(R > 0, R, 1)
        return Readings(*(grid.by_cell(pull(weight * part)[0]) for part in (innovation, slope)))

    def _features(self, predicted: Cells, seen: Readings, u: Inputs) -> PyTree:
        grid, unit, (modes, cells, _) = self._grid, self._of_cells("unit"), predicted.means.shape
        states = (predicted.means - self._of_cells("centre")) / self._of_cells("spread")
        innovation = seen.information / (seen.precision + 1 / unit**2) / unit
        recent = jnp.concatenate([innovation, predicted.corrections / unit], -1)
        own = [
            grid.around(jnp.arcsinh(2 * recent), self._reach[1]),
            grid.around(jnp.log1p(seen.precision * unit**2), 1),
            jnp.log(predicted.variances / unit**2 + 0.01) / 2,
            jnp.broadcast_to(jnp.eye(modes)[:, None], (modes, cells, modes)),
            jnp.full((modes, cells, 1), equations.step_ratio(self.model, u) - 1),
        ]
        states, others = jax.lax.stop_gradient((jnp.clip(states, -6, 6), jnp.concatenate(own, -1)))
        neighbours = grid.around(predicted.hidden[..., :_SHOWN], self._reach[1])
        return grid.around(states, self._reach[0]), neighbours, others

    def _of_cells(self, name: str) -> Float[Array, "1 1 field"]:
        return getattr(self.fields, name)[None, None]

    @property
    def _grid(self) -> Grid:
        grid, count = self.model.grid, len(self.fields.unit)
        modes = len(cast(Array, self.switching.initial))
        if grid is None or self.model.shape[:2] != (modes, count * grid.cells):
            raise InputError(
                f"This filter needs a model with a grid, {count} fields and {modes} modes."
            )
        return grid

    @property
    def _reach(self) -> tuple[int, int, int]:
        return _REACH[len(self._grid.shape)]

    @property
    def _own_cell(self) -> Float[np.ndarray, "field neighbour_and_field"]:
        """A state's correlation with itself, in the order of `Grid.around`."""
        neighbours = (2 * self._reach[2] + 1) ** len(self._grid.shape)
        return np.kron(np.eye(neighbours)[neighbours // 2], np.eye(len(self.fields.unit)))

    @property
    def _gain_network(self) -> Network:
        return LocalGainNetwork(self._own_cell.size + 2 * len(self._own_cell))

    @property
    def _mode_network(self) -> Recurrent:
        return ModeNetwork(self.mode_sizes[0], len(self.model.modes), skip=True)
