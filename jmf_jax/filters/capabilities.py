"""What a filter may offer beyond `init` and `step`. It says so by deriving from these classes."""

import abc
from typing import TypeGuard, TypeVar

from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray, PyTree

from jmf_jax.filters.gate import Gate
from jmf_jax.filters.gaussian import Trace
from jmf_jax.filters.protocol import Estimate, Filter
from jmf_jax.filters.start import Start
from jmf_jax.model.statistics import Statistics

Capability = TypeVar("Capability")


def offers(filter: object, capability: type[Capability]) -> TypeGuard[Capability]:
    """Asked by type, so that a field of a user's filter is never taken for a capability."""
    return issubclass(type(filter), capability)


class LearnedFilter(Filter):
    """What `fit` returns: a filter that can find its own start from the first observations."""

    start: Start


class Smoothable(Filter):
    """Keeps a Gaussian for each mode."""

    statistics: Statistics

    @abc.abstractmethod
    def traced_step(
        self, state: PyTree, y: ArrayLike, u: ArrayLike | None
    ) -> tuple[PyTree, Estimate, Trace]:
        """`step`, and what the backward pass needs of it."""

    def step(
        self, state: PyTree, y: ArrayLike, u: ArrayLike | None = None
    ) -> tuple[PyTree, Estimate]:
        """See `Filter.step`."""
        return self.traced_step(state, y, u)[:2]


class HasSquareRoot(Smoothable):
    """Works in factored form if its P0 is vague, or is traced and not marked `Modest`."""


class Sweeping(Filter):
    """Takes many rows at once faster than one by one."""

    @abc.abstractmethod
    def sweep(
        self, state: PyTree, ys: Array, us: Array | None, key: PRNGKeyArray | None
    ) -> tuple[PyTree, Estimate]:
        """Equal to stepping through the rows. Training passes a `key`, for dropout."""


class SharesCovariance(Filter):
    """Can work out one covariance for a whole batch that misses no observation."""

    @abc.abstractmethod
    def for_complete_data(self) -> Filter:
        """The same filter, on the promise that nothing is missing."""


class SetsAside(LearnedFilter):
    """Has an outlier gate, and can say what it made of the last observation."""

    gate: Gate

    @abc.abstractmethod
    def set_aside(self, state: PyTree) -> Bool[Array, "obs"]:
        """The components that the step to this state dropped, or all but ignored."""


class ToldTheMode(Filter):
    """Takes the true mode as its last input."""


class IgnoresModel(LearnedFilter):
    """Uses no equations, so it cannot forecast."""
