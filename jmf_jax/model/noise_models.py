"""What `fit` learns about the noise, beyond its covariance."""

from jaxtyping import Array, Float

from jmf_jax.core.pytree import AnyArray, pytree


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
