"""What a filter may offer beyond `init` and `step`. It says so by deriving from these classes."""

import abc
from typing import TypeGuard, TypeVar

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jmf_jax._utils.precision import follows_precision
from jmf_jax.filters.gaussian import ForwardStep, Prediction
from jmf_jax.filters.outliers import Gate
from jmf_jax.filters.protocol import Estimate, Filter, checked_observation
from jmf_jax.filters.start import Start
from jmf_jax.model.statistics import Statistics

Capability = TypeVar("Capability")
# A variance in P0 this many times the smallest in R leaves float32 only four digits.
_DIFFUSE_RATIO = 1e3


def has_capability(filter: object, capability: type[Capability]) -> TypeGuard[Capability]:
    """Checked by class, so that a field of a user's filter is never taken for a capability."""
    return issubclass(type(filter), capability)


class LearnedFilter(Filter):
    """What `fit` returns: a filter that can find its own start from the first observations."""

    start: Start


class StartsCold(Filter):
    """Needs no x0, and no first fix either: it starts from the training data's spread."""

    @abc.abstractmethod
    def cold(self) -> PyTree:
        """Its state where nothing is known."""


class Smoothable(Filter):
    """Keeps a Gaussian for each mode, so that a backward pass can follow it."""

    statistics: Statistics

    @abc.abstractmethod
    def forward(
        self, state: PyTree, y: ArrayLike, u: ArrayLike | None
    ) -> tuple[PyTree, Estimate, ForwardStep]:
        """`step`, and what the backward pass needs of it."""

    @follows_precision
    def step(
        self, state: PyTree, y: ArrayLike, u: ArrayLike | None = None
    ) -> tuple[PyTree, Estimate]:
        """See `Filter.step`."""
        return self.forward(state, y, u)[:2]

    def smoother(self) -> "Smoothable":
        """The filter that `smooth` runs."""
        return self

    def is_diffuse(self, variance: PyTree) -> PyTree:
        """Whether a start with this variance is too wide for plain float32 covariances."""
        R = self.statistics.R
        if callable(R):  # Its values are not known in advance, so assume that they are small.
            return variance > 0
        index = np.arange(R.shape[-1])
        return variance > _DIFFUSE_RATIO * R[:, index, index].min()


class Predicts(Smoothable):
    """Offers the two halves of `step`, so that a caller can choose the observation in between."""

    @abc.abstractmethod
    def predict(self, state: PyTree, u: ArrayLike | None = None) -> Prediction:
        """Move one step ahead.

        Args:
            state: From `init`, `step` or `update`.
            u: The step's inputs, [input].

        Returns:
            A pytree with each mode's expected `observation`, [mode, obs], its `observation_cov`,
            [mode, obs, obs], and the `mode_probs`, [mode].
        """

    @abc.abstractmethod
    def correct(
        self, prediction: Prediction, y: Float[Array, "obs"]
    ) -> tuple[PyTree, Estimate, ForwardStep]:
        """`update`, and what the backward pass needs of it."""

    @follows_precision
    def update(self, prediction: Prediction, y: ArrayLike) -> tuple[PyTree, Estimate]:
        """Correct a prediction. One prediction may be updated with several observations in turn.

        Args:
            prediction: From `predict`.
            y: [obs]. NaN components are missing.

        Returns:
            What `step` does.
        """
        return self.correct(prediction, checked_observation(self.model, y))[:2]

    def forward(
        self, state: PyTree, y: ArrayLike, u: ArrayLike | None
    ) -> tuple[PyTree, Estimate, ForwardStep]:
        y = checked_observation(self.model, y)
        return self.correct(self.predict(state, u), y)


class HasSquareRoot(Predicts):
    """Has a square-root form. `square_root` fixes which form it runs, and None leaves it to P0."""

    square_root: bool | None


class ProcessesSequences(Filter):
    """Takes many rows at once faster than one by one."""

    @abc.abstractmethod
    def process_rows(
        self, state: PyTree, ys: Array, us: Array | None, key: PRNGKeyArray | None
    ) -> tuple[PyTree, Estimate]:
        """Equal to stepping through the rows. Training passes a `key`, for dropout."""


class SharesCovariance(Filter):
    """Works out one covariance for a whole batch, if it is told that the data are `gap_free`.

    None leaves that to be found out as it runs.
    """

    gap_free: bool | None


def shares_covariance(filter: object) -> TypeGuard[SharesCovariance]:
    """Where modes are mixed, a state's covariance depends on the observations themselves."""
    return has_capability(filter, SharesCovariance) and (
        len(filter.model.modes) == 1 or not filter.model.states
    )


class MarksOutliers(LearnedFilter):
    """Has an outlier gate, and can say what it made of the last observation."""

    gate: Gate

    @abc.abstractmethod
    def outliers(self, state: PyTree) -> Bool[Array, "obs"]:
        """The components that the step to this state dropped, or gave little weight."""


class NeedsTrueMode(Filter):
    """Takes the true mode as its last input."""


class IgnoresModel(LearnedFilter):
    """Uses no equations, so it cannot forecast."""
