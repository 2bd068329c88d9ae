"""What `fit` learns about the noise, beyond its covariance."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jmf_jax._utils.linalg import largest, matvec
from jmf_jax._utils.pytree import AnyArray, pytree, static
from jmf_jax.model.frames import BodyAxes

_FADING = 0.5  # The distance over which a bias fades, as a share of its reach.


@pytree
class StudentT:
    """Heavy-tailed observation noise, with `dof` degrees of freedom.

    `separateness` is 0 where a row's components go wrong together, as those of a GPS fix do, and
    1 where each does alone, as ranges to several anchors do.
    """

    dof: Float[Array, ""]
    separateness: Float[Array, ""]


@pytree
class AccuracyCalibration:
    """Turns a reported standard deviation d into usual * (d / usual)^exponent.

    A row that reports none, or zero, gets `unreported`.
    """

    usual: Float[AnyArray, "obs"]
    exponent: Float[AnyArray, "obs"]
    unreported: Float[AnyArray, "obs"]


@pytree
class BodyNoise:
    """How Q and R, in the body's frame, depart from their averages over all directions.

    `Statistics.Q` and `R` hold those averages, plus any part that is fixed to the map.
    """

    axes: BodyAxes
    Q: Float[Array, "mode state state"] | None
    R: Float[Array, "mode obs obs"] | None


@pytree
class MapBias:
    """The mean of the observation noise, where it changes over the map.

    It is linear in the state within `reach` of `centre`, where the training data lie. Farther out
    it `fades` to nothing, or else stays constant.
    """

    offset: Float[AnyArray, "obs"]
    slope: Float[AnyArray, "obs state"]
    centre: Float[AnyArray, "state"]
    reach: Float[AnyArray, "state"]
    fades: bool = static(default=True)

    def at(self, x: Float[AnyArray, "state"]) -> Float[Array, "obs"]:
        bias = matvec(self.slope, jnp.clip(x - self.centre, -self.reach, self.reach)) + self.offset
        if not self.fades:
            return bias
        beyond = largest(jnp.abs(x - self.centre) / self.reach, 0) - 1
        return bias * jnp.clip(1 - beyond / _FADING, 0, 1)
