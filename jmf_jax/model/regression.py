"""The equations of `Model.switching_linear`, whose matrices are all parameters."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jmf_jax._utils.arrays import as_floats
from jmf_jax._utils.errors import InputError
from jmf_jax._utils.linalg import matvec
from jmf_jax._utils.pytree import pytree, static
from jmf_jax.model.mode import Affine, Inputs, Linear, Mode
from jmf_jax.model.parameters import Named, Parameter


@pytree
class Regressed:
    """A x + B u + offset gives the first states. Any others are their earlier values."""

    A: Float[Array, "new state"]
    B: Float[Array, "new input"] | None
    offset: Float[Array, "new"]
    hidden: bool = static()  # If not, the first states are the observations themselves.

    def __call__(self, x: Float[Array, "state"], u: Inputs) -> Float[Array, "state"]:
        new = matvec(self.A, x) + self.offset
        new = new if self.B is None or u is None else new + matvec(self.B, u)
        return jnp.concatenate([new, x[: len(x) - len(new)]])


def regression_parts(
    observations: tuple[str, ...], modes: int, lags: int | None, states: int | None, inputs: int
) -> tuple[list[Mode], list[str], dict[str, Parameter]]:
    """The modes, the states' names and the parameters. `fit` sets those from the data."""
    if lags is not None and states is not None:
        raise InputError("Give lags for an autoregression or states for hidden ones, not both.")
    for name, count in {"modes": modes, "lags": lags, "states": states}.items():
        if count is not None and (not isinstance(count, int | np.integer) or count < 1):
            raise InputError(f"{name} must be a positive whole number, not {count!r}.")
    size, parameters = states or len(observations), {}
    names = [f"{name}_lag{lag}" for lag in range(lags or 1) for name in observations]
    names = [f"hidden{i}" for i in range(states)] if states else names

    def free(name: str, guess: np.ndarray) -> PyTree:
        parameters[name] = Parameter(guess, 1.0)
        return Named(name)

    h: PyTree = Linear(as_floats("H", np.eye(len(observations), len(names))))
    if states:
        h = Affine(free("H", h.A), None, free("H.offset", np.zeros(len(observations))))
    made = []
    for name in (f"mode{j}" for j in range(modes)):
        A = free(f"{name}.A", np.eye(size, len(names)) / 2)
        B = free(f"{name}.B", np.zeros((size, inputs))) if inputs else None
        f = Regressed(A, B, free(f"{name}.offset", np.zeros(size)), bool(states))
        made.append(Mode(f, h, name=name))
    return made, names, parameters
