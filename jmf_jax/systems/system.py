"""A simulated system, and the sampler that all of them share."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jmf_jax._utils import limits
from jmf_jax._utils.arrays import ArrayInput, wrap
from jmf_jax._utils.compiling import inside_transformation, tuned_jit
from jmf_jax._utils.errors import InputError, unknown
from jmf_jax._utils.linalg import cholesky, matvec
from jmf_jax._utils.precision import in_working_precision, is_double, keep_precision, precision
from jmf_jax._utils.pytree import AnyArray, checked_pytree, is_traced, static
from jmf_jax.filters.particle import DRAWN, draw_modes, mode_at
from jmf_jax.inference.arguments import as_rows
from jmf_jax.inference.groups import group_size
from jmf_jax.model.equations import for_each_mode, move, observe
from jmf_jax.model.model import Model, state_angles, within_bounds
from jmf_jax.model.noise import observation_cov, process_cov, transition_matrix
from jmf_jax.model.statistics import Entry, Statistics, sized
from jmf_jax.model.trajectories import Trajectories, check_inputs

_HOST_STEPS = 2**21  # More would crowd a small GPU.


def _gaussian(key: PRNGKeyArray, shape: tuple[int, int]) -> Float[Array, "time obs"]:
    return jax.random.normal(key, shape, DRAWN)


def _laplace(key: PRNGKeyArray, shape: tuple[int, int]) -> Float[Array, "time obs"]:
    return jax.random.laplace(key, shape, DRAWN) / 2**0.5


def _gmm(key: PRNGKeyArray, shape: tuple[int, int]) -> Float[Array, "time obs"]:
    component_key, noise_key = jax.random.split(key)
    wide = jax.random.bernoulli(component_key, DRAWN(0.1), (shape[0], 1))
    return jnp.where(wide, 8.2**0.5, 0.2**0.5) * jax.random.normal(noise_key, shape, DRAWN)


NOISES = {"gaussian": _gaussian, "laplace": _laplace, "gmm": _gmm}  # Each has variance 1.


@checked_pytree
class System:
    """A jump Markov system to sample from.

    Args:
        model: What filters are given. Inputs named "time" and "dt" are made up by `sample`.
        statistics: The true Q, R and Π, as arrays or as functions.
        x0: The state before the first step, [state]. In float64, it gives float64 samples.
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
        if callable(self.statistics.transition) and self.disturbance and not self.schedule:
            raise InputError(
                "A disturbance needs the modes in advance, and this transition depends on the "
                "state. Give a schedule, or put the disturbance into f."
            )
        if self.noise not in NOISES:
            raise unknown("noise", self.noise, NOISES)

    def sample(
        self,
        key: PRNGKeyArray,
        count: int,
        length: int | None = None,
        inputs: Float[ArrayLike, "*trajectory time input"] | None = None,
    ) -> Trajectories:
        """Simulate. Each step draws the mode, moves the state, then observes it.

        Args:
            key: A JAX random key.
            count: How many trajectories.
            length: Their steps. By default those of `inputs`, or the system's own.
            inputs: [time, input] or [count, time, input], if the model has any.

        Returns:
            Trajectories with states, modes and x0. Above two million steps they are NumPy arrays.

        Raises:
            InputError: If there would be nothing or too much, or the inputs do not fit.
        """
        given = as_rows("inputs", inputs, self.model.inputs)
        if length is None:
            length = self.length if given is None or given.ndim < 2 else given.shape[-2]
        if count < 1 or length < 1:
            raise InputError("Sample at least one trajectory of at least one step.")
        size = count * length * sum(self.model.shape[1:])
        limits.check("the number of values", size, limits.VALUES, "Sample fewer trajectories.")
        us = _inputs(self.model, given, count, length)
        if inside_transformation():
            return Trajectories(x0=self.x0, **_sample(self, key, np.arange(count), length, us))
        with precision(is_double(self.x0, given)):
            rows = _sample_in_parts(self, key, count, length, us)
        return Trajectories(
            x0=self.x0, **(rows if count * length > _HOST_STEPS else keep_precision(rows))
        )


def _inputs(
    model: Model, given: AnyArray | None, count: int, length: int
) -> Float[AnyArray, "trajectory time input"] | None:
    shape, dt = (count, length, len(model.inputs)), model.dt or 1.0
    if given is None and not model.inputs:
        return None
    if given is None:
        clock = {"dt": np.full(length, dt)} | dict.fromkeys(
            ("time", "t"), dt * np.arange(1, length + 1)
        )
        if missing := [name for name in model.inputs if name not in clock]:
            raise InputError(
                f"The model has inputs ({', '.join(missing)}): pass inputs= to sample. Only those "
                'named "time" and "dt" are made up.'
            )
        given = np.stack([clock[name] for name in model.inputs], -1)
    if given.shape not in (shape, shape[1:]):
        raise InputError(f"inputs must have shape {shape[1:]} or {shape}, not {given.shape}.")
    if is_traced(given):
        return jnp.broadcast_to(given, shape)
    check_inputs(model, np.asarray(given))
    return np.broadcast_to(given, shape)


def _sample_in_parts(
    system: System, key: PRNGKeyArray, count: int, length: int, us: AnyArray | None
) -> dict[str, np.ndarray]:
    """Parts of one size share a compiled program, and the whole need not fit on the device."""
    part = min(count, group_size(system.model, length))
    rows: dict[str, np.ndarray] = {}
    for first in range(0, count, part):
        numbers = first + np.arange(part)
        own = None if us is None else us[numbers % count]
        for name, values in _sample(system, key, numbers, length, own).items():
            if name not in rows:
                rows[name] = np.empty((count, *values.shape[1:]), values.dtype)
            rows[name][first : first + part] = np.asarray(values)[: count - first]
    return rows


def _sample_one(
    system: System, key: PRNGKeyArray, length: int, us: Array | None
) -> dict[str, Array]:
    system = in_working_precision(system)
    model, statistics = system.truth or system.model, system.statistics
    modes, states, observations = model.shape
    mode_key, process_key, observation_key, disturbance_key = jax.random.split(key, 4)

    first, initial = jnp.int32(0), statistics.initial
    first = first if initial is None else draw_modes(jax.random.fold_in(mode_key, 1), initial)
    planned = None if system.schedule is None else system.schedule(mode_key, length)
    switches = jax.random.uniform(mode_key, (length, modes), DRAWN)
    draws = jax.random.normal(process_key, (length, states), DRAWN)
    unit_noise = NOISES[system.noise](observation_key, (length, observations))

    def factors(cov: Entry, xs: Array, u: Array | None) -> Array:
        return cholesky(cov(model, statistics, xs, u))

    # A large covariance takes far longer to factor than a step takes, so it is done once.
    constant = (
        us is None
        and statistics.body is None
        and not any(map(callable, (statistics.Q, statistics.R)))
    )
    anywhere = for_each_mode(model, system.x0.astype(float))
    fixed = {c: factors(c, anywhere, None) for c in (process_cov, observation_cov) if constant}

    def drawn_noise(cov: Entry, xs: Array, u: Array | None, draw: Array) -> Array:
        return matvec(fixed[cov] if constant else factors(cov, xs, u), for_each_mode(model, draw))

    def step(last: tuple[Array, Array], row: PyTree) -> tuple[tuple[Array, Array], PyTree]:
        (x, mode), (kick, scheduled, switch, draw, noise, u) = last, row
        xs = for_each_mode(model, x)
        drawn = mode_at(switch[mode], transition_matrix(model, statistics, xs, u)[mode])
        mode = drawn if scheduled is None else scheduled.astype(drawn.dtype)
        push = drawn_noise(process_cov, xs, u, draw)[mode] + kick
        x = within_bounds(model, wrap(move(model, xs, u)[mode] + push, state_angles(model)))
        xs = for_each_mode(model, x)
        error = drawn_noise(observation_cov, xs, u, noise)[mode]
        y = observe(model, xs, u)[mode] + error
        return (x, mode), {"observations": y, "states": x, "modes": mode}

    def simulated(kicks: Array) -> dict[str, Array]:
        rows = kicks, planned, switches, draws, unit_noise, us
        return jax.lax.scan(step, (system.x0.astype(float), first), rows)[1]

    rows = simulated(0 * draws)
    if system.disturbance is not None:
        rows = simulated(system.disturbance(disturbance_key, rows["modes"]))
    return rows if us is None else {**rows, "inputs": us}


def _sample_batch(
    system: System,
    key: PRNGKeyArray,
    numbers: Int[Array, "trajectory"],
    length: int,
    us: Array | None,
) -> dict[str, Array]:
    return jax.vmap(lambda n, u: _sample_one(system, jax.random.fold_in(key, n), length, u))(
        numbers, us
    )


_sample = tuned_jit(_sample_batch, static_argnums=3)


def isotropic(
    model: Model, q: float | list[float], r: float, transition: ArrayInput, noise_db: float | None
) -> Statistics:
    """Q = q I for each mode and R = r I. `noise_db` replaces r with 10^(dB/10)."""
    modes, states, observations = model.shape
    if noise_db is not None and not -100 <= noise_db <= 100:
        raise InputError(f"noise_db must lie between -100 and 100, not {noise_db}.")
    r = r if noise_db is None else 10 ** (noise_db / 10)
    Q = np.broadcast_to(q, modes)[:, None, None] * np.eye(states)
    return Statistics(Q, np.stack([r * np.eye(observations)] * modes), transition)
