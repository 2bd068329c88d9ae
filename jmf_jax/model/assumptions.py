"""What a model file says of the noise and of the switching."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmf_jax._utils.linalg import matvec
from jmf_jax._utils.pytree import pytree, static

INTERCEPT, SLOPE = "switching.intercept", "switching.slope"


def transition_from_odds(log_odds: Float[Array, "mode other"]) -> Float[Array, "mode mode"]:
    """Π, from the log odds of going to each other mode against those of staying."""
    modes = len(log_odds)
    column = np.arange(modes)[None] - (np.arange(modes)[None] > np.arange(modes)[:, None])
    column = np.where(np.eye(modes, dtype=bool), modes - 1, column)
    return jax.nn.softmax(jnp.pad(log_odds, ((0, 0), (0, 1)))[np.arange(modes)[:, None], column])


@pytree
class LogisticSwitching:
    """A Π whose log odds are linear in some inputs. The coefficients are the model's parameters."""

    inputs: tuple[int, ...] = static()

    def __call__(
        self, x: Float[Array, "state"], u: Float[Array, "input"], p: Mapping[str, Array]
    ) -> Float[Array, "mode mode"]:
        drivers = jnp.stack([u[i] for i in self.inputs])
        return transition_from_odds(p[INTERCEPT] + matvec(p[SLOPE], drivers[None]))


@pytree
class Assumptions:
    """`known` holds entries of `Statistics`. `shared` names those that are one for all modes."""

    known: dict[str, Array | LogisticSwitching]
    shared: tuple[str, ...] = static()
