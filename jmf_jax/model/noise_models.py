"""What `fit` learns about the noise, beyond its covariance."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jmf_jax.core.linalg import matvec
from jmf_jax.core.pytree import AnyArray, pytree
from jmf_jax.model.frames import BodyAxes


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

    It is linear in the state, and constant beyond `reach` from `centre`.
    """

    offset: Float[AnyArray, "obs"]
    slope: Float[AnyArray, "obs state"]
    centre: Float[AnyArray, "state"]
    reach: Float[AnyArray, "state"]

    def at(self, x: Float[AnyArray, "state"]) -> Float[Array, "obs"]:
        return matvec(self.slope, jnp.clip(x - self.centre, -self.reach, self.reach)) + self.offset
