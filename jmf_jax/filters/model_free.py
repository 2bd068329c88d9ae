"""The paper's model-free baselines. They use the model for its column names and nothing else."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jmf_jax._utils.arrays import wrap
from jmf_jax._utils.linalg import matvec
from jmf_jax._utils.precision import follows_precision
from jmf_jax._utils.pytree import AnyArray, Params, pytree, static
from jmf_jax.filters.capabilities import IgnoresModel, ProcessesSequences
from jmf_jax.filters.features import Scales, blank_row, squash
from jmf_jax.filters.networks.layers import Network
from jmf_jax.filters.networks.model_free import Cache, LSTMNetwork, TransformerNetwork
from jmf_jax.filters.networks.recurrent import Hidden, RecurrentNetwork
from jmf_jax.filters.protocol import Estimate, checked_row, checked_start
from jmf_jax.filters.start import Start
from jmf_jax.model.equations import is_seen
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, state_angles, within_bounds

_BLOCK = 50  # Rows that attend in parallel. All of a long recording would take quadratic memory.


@pytree
class Regression:
    """A linear guess of the state from the latest observations and, where it helps, from x0.

    The networks learn what it leaves, so they need not reproduce large coordinates.
    """

    mean: Float[AnyArray, "state"]
    from_y: Float[AnyArray, "state obs"]
    from_x0: Float[AnyArray, "state state"] | None
    residual: Float[AnyArray, "state"]
    input_mean: Float[AnyArray, "input"] | None
    input_spread: Float[AnyArray, "input"] | None


class Reading(NamedTuple):
    y: Float[Array, "obs"]  # The latest value of each component.
    x0: Float[Array, "state"]


class RecurrentState(NamedTuple):
    reading: Reading
    hidden: Hidden


class TransformerState(NamedTuple):
    reading: Reading
    cache: Cache
    position: Int[Array, ""]


@pytree
class RecurrentFilter(IgnoresModel):
    """A GRU or an LSTM from observations to states. Made by `fit`."""

    model: Model
    params: Params
    regression: Regression
    scales: Scales
    start: Start
    cell: str = static()
    sizes: tuple[int, int] = static()

    @follows_precision
    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> RecurrentState:
        hidden = (jnp.zeros(self.sizes[1]),) * (2 if self.cell == "lstm" else 1)
        return RecurrentState(_first_reading(self, x0, P0), hidden)

    @follows_precision
    def step(
        self, state: RecurrentState, y: ArrayLike, u: ArrayLike | None = None
    ) -> tuple[RecurrentState, Estimate]:
        reading, (features, guess) = read(self, state.reading, *checked_row(self.model, y, u))
        hidden, output = self._network.apply({"params": self.params["net"]}, state.hidden, features)
        return RecurrentState(reading, hidden), Estimate(
            _as_state(self.model, guess + self.regression.residual * output)
        )

    def initial_weights(self, key: PRNGKeyArray) -> Params:
        state = self.init(self.start.mean)
        features, _ = read(self, state.reading, *blank_row(self.model))[1]
        return {"net": self._network.init(key, state.hidden, features)["params"]}

    @property
    def _network(self) -> Network:
        kind = LSTMNetwork if self.cell == "lstm" else RecurrentNetwork
        return kind(self.sizes[0], len(self.model.states))


@pytree
class TransformerFilter(IgnoresModel, ProcessesSequences):
    """A causal Transformer over the last `context` rows. Made by `fit`."""

    model: Model
    params: Params
    regression: Regression
    scales: Scales
    start: Start
    width: int = static()
    heads: int = static()
    head_width: int = static()
    context: int = static()
    dropout: float = static()

    @follows_precision
    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> TransformerState:
        cache = (jnp.zeros((self.context, self.width)),) * 2
        return TransformerState(_first_reading(self, x0, P0), cache, jnp.zeros((), jnp.int32))

    @follows_precision
    def step(
        self, state: TransformerState, y: ArrayLike, u: ArrayLike | None = None
    ) -> tuple[TransformerState, Estimate]:
        y, u = checked_row(self.model, y, u)
        state, estimate = self._attend(state, y[None], None if u is None else u[None], None)
        return state, Estimate(estimate.mean[0])

    def process_rows(
        self, state: TransformerState, ys: Array, us: Array | None, key: PRNGKeyArray | None
    ) -> tuple[TransformerState, Estimate]:
        if key is not None or len(ys) <= _BLOCK:
            return self._attend(state, ys, us, key)
        end = (len(ys) - 1) // _BLOCK * _BLOCK
        blocks = jax.tree.map(lambda a: a[:end].reshape(-1, _BLOCK, a.shape[1]), (ys, us))
        state, most = jax.lax.scan(lambda s, b: self._attend(s, b[0], b[1], None), state, blocks)
        state, rest = self._attend(state, ys[end:], None if us is None else us[end:], None)
        return state, Estimate(jnp.concatenate([most.mean.reshape(end, -1), rest.mean]))

    def _attend(
        self, state: TransformerState, ys: Array, us: Array | None, key: PRNGKeyArray | None
    ) -> tuple[TransformerState, Estimate]:
        def read_row(reading: Reading, row: tuple[Array, Inputs]) -> tuple[Reading, PyTree]:
            return read(self, reading, *row)

        reading, (features, guesses) = jax.lax.scan(read_row, state.reading, (ys, us))
        cache, output = self._network.apply(
            {"params": self.params["net"]},
            state.cache,
            state.position,
            features,
            rngs=None if key is None else {"dropout": key},
        )
        estimate = Estimate(
            _as_state(self.model, guesses + self.regression.residual[None] * output)
        )
        return TransformerState(reading, cache, state.position + len(ys)), estimate

    def initial_weights(self, key: PRNGKeyArray) -> Params:
        state = self.init(self.start.mean)
        features, _ = read(self, state.reading, *blank_row(self.model))[1]
        return {"net": self._network.init(key, *state[1:], features[None])["params"]}

    @property
    def _network(self) -> Network:
        return TransformerNetwork(self.heads, self.head_width, len(self.model.states), self.dropout)


ModelFree = RecurrentFilter | TransformerFilter


def _as_state(model: Model, x: Float[Array, "*time state"]) -> Float[Array, "*time state"]:
    return within_bounds(model, wrap(x, state_angles(model)))


def _first_reading(filter: ModelFree, x0: ArrayLike, P0: ArrayLike | None) -> Reading:
    x0, _ = checked_start(filter.model, x0, P0)
    return Reading(jnp.full(len(filter.model.observations), jnp.nan, float), x0)


def read(
    filter: ModelFree, last: Reading, y: Float[Array, "obs"], u: Inputs
) -> tuple[Reading, tuple[Float[Array, "feature"], Float[Array, "state"]]]:
    """One row as the network's features, and the linear guess."""
    scales, regression, seen = filter.scales, filter.regression, is_seen(y)
    held = jnp.where(seen, y, last.y)
    latest = jnp.where(is_seen(held), held, scales.observation_mean)
    change = (latest - jnp.where(is_seen(last.y), last.y, latest)) / scales.observation_change
    standard = (latest - scales.observation_mean) / scales.observation_spread
    features = [jnp.clip(standard, -10, 10), jnp.clip(change, -30, 30), 1.0 - seen]
    guess = matvec(regression.from_y, standard) + regression.mean
    if regression.from_x0 is not None:
        guess += matvec(regression.from_x0, last.x0 - regression.mean)
        features.append(squash((last.x0 - regression.mean) / filter.start.spread))
    if u is not None and regression.input_mean is not None and regression.input_spread is not None:
        u = u[: len(regression.input_mean)]  # Without the readings' weights.
        known = jnp.where(jnp.isfinite(u), u, regression.input_mean)
        features.append(squash((known - regression.input_mean) / regression.input_spread))
    return Reading(held, last.x0), (jnp.concatenate(features), guess)
