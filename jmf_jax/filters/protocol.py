"""What every filter offers, and the checks that their `init` and `step` share."""

from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jmf_jax._utils.arrays import as_array, as_covariance, as_vector
from jmf_jax._utils.errors import InputError
from jmf_jax.model.equations import resolve_inputs
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model

Z_95 = 1.959964  # A 95% band reaches this many standard deviations.


class Estimate(NamedTuple):
    """What a filter makes of a step, or of many. A field is None where it has no such thing.

    Attributes:
        mean: [..., state].
        cov: [..., state, state].
        mode_probs: [..., mode].
        log_likelihood: log p(y_t | earlier rows), [...].
    """

    mean: Float[Array, "*time state"]
    cov: Float[Array, "*time state state"] | None = None
    mode_probs: Float[Array, "*time mode"] | None = None
    log_likelihood: Float[Array, "*time"] | None = None

    @property
    def var(self) -> Float[Array, "*time state"] | None:
        """The variances: the diagonal of `cov`."""
        return None if self.cov is None else self.cov.diagonal(axis1=-2, axis2=-1)


class DiagonalEstimate(NamedTuple):
    """An `Estimate` of a large state. It has `var`, and its `cov` is None."""

    mean: Float[Array, "*time state"]
    cov: None
    mode_probs: Float[Array, "*time mode"] | None
    log_likelihood: Float[Array, "*time"] | None
    var: Float[Array, "*time state"]


@runtime_checkable
class Filter(Protocol):
    """A pytree with pure `init` and `step` methods for one trajectory.

    Attributes:
        model: Names and sizes of what it estimates and observes.
    """

    model: Model

    def init(self, x0: ArrayLike, P0: ArrayLike | None = None) -> PyTree:
        """Begin a recording.

        Args:
            x0: The state one step before the first observation, [state].
            P0: Its covariance: [state, state], a diagonal or a scalar. Without it x0 is exact.

        Returns:
            The filter's state, a pytree to pass to `step`.

        Raises:
            InputError: If a shape is wrong.
        """

    def step(
        self, state: PyTree, y: ArrayLike, u: ArrayLike | None = None
    ) -> tuple[PyTree, Estimate]:
        """Predict one step, then correct with an observation.

        Args:
            state: From `init` or the last `step`.
            y: [obs]. NaN components are missing.
            u: The step's inputs, [input].

        Returns:
            The new state, and this step's `Estimate`.

        Raises:
            InputError: If a shape is wrong.
        """


def checked_start(
    model: Model, x0: ArrayLike, P0: ArrayLike | None
) -> tuple[Float[Array, "state"], Float[Array, "state state"]]:
    size = len(model.states)
    x0 = as_vector(jnp.asarray(as_array("x0", x0, model.states), float), size)
    P0 = as_covariance(jnp.asarray(as_array("P0", 0.0 if P0 is None else P0), float), size)
    if x0.shape != (size,) or P0.shape != (size, size):
        raise InputError(
            f"The model has {size} states, so x0 must have shape ({size},) and P0 "
            f"({size}, {size}), not {x0.shape} and {P0.shape}. For a batch use run or jax.vmap."
        )
    return x0, P0


def checked_diagonal_start(
    model: Model, x0: ArrayLike, P0: ArrayLike | None
) -> tuple[Float[Array, "state"], Float[Array, "state"]]:
    """With the variances alone, so that no matrix is made."""
    size, x0 = len(model.states), jnp.asarray(as_array("x0", x0, model.states), float)
    P0 = jnp.asarray(as_array("P0", 0.0 if P0 is None else P0), float)
    if x0.shape != (size,) or P0.shape not in ((), (size,), (size, size)):
        raise InputError(
            f"The model has {size} states, so x0 and a diagonal P0 must have shape ({size},), not "
            f"{x0.shape} and {P0.shape}. For a batch use run or jax.vmap."
        )
    return x0, jnp.broadcast_to(P0.diagonal() if P0.ndim == 2 else P0, x0.shape)


def checked_row(
    model: Model, y: ArrayLike, u: ArrayLike | None
) -> tuple[Float[Array, "obs"], Inputs]:
    return checked_observation(model, y), checked_inputs(model, u)


def checked_observation(model: Model, y: ArrayLike) -> Float[Array, "obs"]:
    size = len(model.observations)
    y = as_vector(jnp.asarray(as_array("y", y, model.observations), float), size)
    if y.shape != (size,):
        raise InputError(
            f"step takes one observation of shape ({size},), not {y.shape}. "
            "For a recording or a batch use run."
        )
    return y


def checked_inputs(model: Model, u: ArrayLike | None) -> Inputs:
    u = None if u is None else as_vector(as_array("u", u, model.inputs), len(model.inputs))
    return resolve_inputs(model, u)
