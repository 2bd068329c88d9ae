"""What every filter offers, and the checks that their `init` and `step` share."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jmf_jax.equations import resolve_inputs
from jmf_jax.errors import InputError
from jmf_jax.mode import Inputs
from jmf_jax.model import Model

Z_95 = 1.959964  # A 95% band reaches this many standard deviations.


class Estimate(NamedTuple):
    """A field is None where the filter has no such thing."""

    mean: Float[Array, "*time state"]
    cov: Float[Array, "*time state state"] | None = None
    mode_probs: Float[Array, "*time mode"] | None = None
    log_likelihood: Float[Array, "*time"] | None = None


class Filter(Protocol):
    """A pytree with pure `init` and `step` methods for one trajectory."""

    @property
    def model(self) -> Model: ...

    def init(self, x0: Any, P0: Any = None) -> Any:
        """The filter's state one step before the first observation. No P0 means x0 is exact."""

    def step(self, state: Any, y: Any, u: Any = None) -> tuple[Any, Estimate]:
        """Predict one step, then correct with `y`. NaN components of `y` are missing."""


def checked_start(
    model: Model, x0: ArrayLike, P0: ArrayLike | None
) -> tuple[Float[Array, "state"], Float[Array, "state state"]]:
    size = len(model.states)
    x0 = jnp.asarray(x0, float)
    P0 = jnp.zeros((size, size)) if P0 is None else jnp.asarray(P0, float)
    if x0.shape != (size,) or P0.shape != (size, size):
        raise InputError(
            f"The model has {size} states, so x0 must have shape ({size},) and P0 "
            f"({size}, {size}), not {x0.shape} and {P0.shape}. For a batch use run or jax.vmap."
        )
    return x0, P0


def checked_row(model: Model, y: ArrayLike, u: Any) -> tuple[Float[Array, "obs"], Inputs]:
    y = jnp.asarray(y, float)
    if y.shape != (len(model.observations),):
        raise InputError(
            f"step takes one observation of shape ({len(model.observations)},), not {y.shape}. "
            "For a recording or a batch use run."
        )
    return y, resolve_inputs(model, u)
