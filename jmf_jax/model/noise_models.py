"""What `fit` learns about the noise, beyond its covariance."""

from jaxtyping import Array, Float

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
