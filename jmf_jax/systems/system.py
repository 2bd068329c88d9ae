"""A simulated system, and the sampler that all of them share."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jmf_jax.core import limits
from jmf_jax.core.arrays import wrap
from jmf_jax.core.compiling import inside_transformation, tuned_jit
from jmf_jax.core.errors import InputError, unknown
from jmf_jax.core.linalg import cholesky, matvec
from jmf_jax.core.pytree import checked_pytree, static
from jmf_jax.estimation.groups import group_size
from jmf_jax.filters.particle import draw_modes
from jmf_jax.model.equations import for_each_mode, move, observe
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, state_angles
from jmf_jax.model.statistics import ENTRIES, Statistics, sized
from jmf_jax.model.trajectories import Trajectories

_HOST_STEPS = 2**21  # More would crowd a small GPU.


def _gaussian(key: PRNGKeyArray, shape: tuple[int, int]) -> Float[Array, "time obs"]:
    return jax.random.normal(key, shape)


def _laplace(key: PRNGKeyArray, shape: tuple[int, int]) -> Float[Array, "time obs"]:
    return jax.random.laplace(key, shape) / 2**0.5


def _gmm(key: PRNGKeyArray, shape: tuple[int, int]) -> Float[Array, "time obs"]:
    component_key, noise_key = jax.random.split(key)
    wide = jax.random.bernoulli(component_key, 0.1, (shape[0], 1))
    return jnp.where(wide, 8.2**0.5, 0.2**0.5) * jax.random.normal(noise_key, shape)


NOISES = {"gaussian": _gaussian, "laplace": _laplace, "gmm": _gmm}  # Each has variance 1.


@checked_pytree
class System:
    """A jump Markov system to sample from.

    Args:
        model: What filters are given. Its one input, if it has any, is the time.
        statistics: The true Q, R and Π.
        x0: The state before the first step, [state].
        length: The usual number of steps.
        noise: Of the observations: "gaussian", "laplace" or "gmm", all with covariance R.
        truth: The model that makes the data, where that differs.
        schedule: `schedule(key, length)` gives the modes, in place of the Markov chain.
        disturbance: `disturbance(key, modes)`, [time, state], adds to the process noise.

    Raises:
        InputError: If the noise is unknown.
    """

    model: Model
    statistics: Statistics
    x0: Float[Array, "state"]
    length: int = static()
    noise: str = static(default="gaussian")
    truth: Model | None = None
    schedule: Callable[[PRNGKeyArray, int], Int[Array, "time"]] | None = static(default=None)
    disturbance: Callable[[PRNGKeyArray, Array], Array] | None = static(default=None)

    def __post_init__(self) -> None:
        vars(self)["statistics"] = sized(self.model, self.statistics)
        if any(callable(getattr(self.statistics, name)) for name in ENTRIES):
            raise InputError(
                "A System samples from constant statistics. Give arrays, not functions."
            )
        if self.noise not in NOISES:
            raise unknown("noise", self.noise, NOISES)

    def sample(self, key: PRNGKeyArray, count: int, length: int | None = None) -> Trajectories:
        """Simulate. Each step draws the mode, moves the state, then observes it.

        Args:
            key: A JAX random key.
            count: How many trajectories.
            length: Their steps. By default the system's own.

        Returns:
            Trajectories with states, modes and x0. Above two million steps they are NumPy arrays.

        Raises:
            InputError: If there would be nothing, or too much.
        """
        length = self.length if length is None else length
        if count < 1 or length < 1:
            raise InputError("Sample at least one trajectory of at least one step.")
        size = count * length * sum(self.model.shape[1:])
        limits.check("the number of values", size, limits.VALUES, "Sample fewer trajectories.")
        if inside_transformation():
            return Trajectories(x0=self.x0, **_sample(self, key, np.arange(count), length))
        rows = _sample_in_parts(self, key, count, length)
        return Trajectories(
            x0=self.x0, **(rows if count * length > _HOST_STEPS else jax.device_put(rows))
        )


def _sample_in_parts(
    system: System, key: PRNGKeyArray, count: int, length: int
) -> dict[str, np.ndarray]:
    """Parts of one size share a compiled program, and the whole need not fit on the device."""
    part = min(count, group_size(system.model, length))
    rows: dict[str, np.ndarray] = {}
    for first in range(0, count, part):
        for name, values in _sample(system, key, first + np.arange(part), length).items():
            if name not in rows:
                rows[name] = np.empty((count, *values.shape[1:]), values.dtype)
            rows[name][first : first + part] = np.asarray(values)[: count - first]
    return rows


def _sample_one(system: System, key: PRNGKeyArray, length: int) -> dict[str, Array]:
    model, statistics = system.truth or system.model, system.statistics
    _, states, observations = model.shape
    mode_key, process_key, observation_key, disturbance_key = jax.random.split(key, 4)

    if system.schedule is None:
        modes = _markov_chain(mode_key, statistics, length)
    else:
        modes = system.schedule(mode_key, length)
    pushes = matvec(cholesky(statistics.Q)[modes], jax.random.normal(process_key, (length, states)))
    if system.disturbance is not None:
        pushes += system.disturbance(disturbance_key, modes)
    unit_noise = NOISES[system.noise](observation_key, (length, observations))
    us = jnp.arange(1.0, length + 1)[:, None] * (model.dt or 1.0) if model.inputs else None

    def step(x: Array, row: tuple[Array, Array, Inputs]) -> tuple[Array, PyTree]:
        mode, push, u = row
        x = move(model, for_each_mode(model, x), u)[mode] + push
        x = wrap(x, state_angles(model))
        return x, (x, observe(model, for_each_mode(model, x), u)[mode])

    _, (xs, ys) = jax.lax.scan(step, system.x0.astype(float), (modes, pushes, us))
    ys += matvec(cholesky(statistics.R)[modes], unit_noise)
    rows = {"observations": ys, "states": xs, "modes": modes}
    return rows if us is None else {**rows, "inputs": us}


def _markov_chain(key: PRNGKeyArray, statistics: Statistics, length: int) -> Int[Array, "time"]:
    transition, initial = statistics.transition, statistics.initial
    first = jnp.int32(0) if initial is None else draw_modes(jax.random.fold_in(key, 1), initial)
    successors = draw_modes(key, jnp.broadcast_to(transition, (length, *transition.shape)))
    return jax.lax.scan(lambda mode, row: (row[mode], row[mode]), first, successors)[1]


def _sample_batch(
    system: System, key: PRNGKeyArray, numbers: Int[Array, "trajectory"], length: int
) -> dict[str, Array]:
    return jax.vmap(lambda n: _sample_one(system, jax.random.fold_in(key, n), length))(numbers)


_sample = tuned_jit(_sample_batch, static_argnums=3)


def isotropic(
    model: Model, q: float | list[float], r: float, transition: PyTree, noise_db: float | None
) -> Statistics:
    """Q = q I for each mode and R = r I. `noise_db` replaces r with 10^(dB/10)."""
    modes, states, observations = model.shape
    if noise_db is not None and not -100 <= noise_db <= 100:
        raise InputError(f"noise_db must lie between -100 and 100, not {noise_db}.")
    r = r if noise_db is None else 10 ** (noise_db / 10)
    Q = np.broadcast_to(q, modes)[:, None, None] * np.eye(states)
    return Statistics(Q, np.stack([r * np.eye(observations)] * modes), transition)
