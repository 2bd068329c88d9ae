"""What all the filters of one training start from."""

import functools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jmf_jax._utils.errors import InputError
from jmf_jax._utils.precision import precision
from jmf_jax._utils.pytree import replace
from jmf_jax._utils.robust import pooled
from jmf_jax.filters.features import Context, Scales, shows_jacobian
from jmf_jax.learn.calibration.calibration import Calibration, calibrate, for_local_gain
from jmf_jax.learn.calibration.context import for_forecasts, isotropic_scales
from jmf_jax.learn.calibration.summary import blank
from jmf_jax.learn.config import Config
from jmf_jax.learn.precision import needs_float64
from jmf_jax.learn.recordings import Recordings
from jmf_jax.learn.validation import Validation
from jmf_jax.model.constraints import constraints_of
from jmf_jax.model.geometry import guessed_geometry
from jmf_jax.model.model import Model
from jmf_jax.model.statistics import Entry
from jmf_jax.model.trajectories import Trajectories


class Setup:
    """A model, its recordings, and the entries of the statistics that are `known`.

    On a large state each kind of `gain` needs a calibration of its own: "local", or "dense".
    """

    def __init__(
        self, model: Model, data: Recordings, known: Mapping[str, Entry], seed: int, gain: str = ""
    ) -> None:
        if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**31:
            raise InputError(f"seed must be a whole number from 0 to 2^31 - 1, not {seed!r}.")
        self.model, self.data, self.known, self.seed = model, data, known, int(seed)
        self.has_states = data.whole.states is not None
        self.has_labels = data.whole.modes is not None
        self.gain = gain
        self.double = needs_float64(model, data.whole)

    @functools.cached_property
    def calibration(self) -> Calibration:
        with precision(self.double):
            constraints = constraints_of(self.model, self.known, "")
            if self.gain == "local":
                return for_local_gain(self.model, self.data.part, constraints)
            parts = self.data.part, self.data.held_out
            found = calibrate(self.model, *parts, constraints, covariances=self.gain == "dense")
        return found._replace(start=replace(found.start, usual=blank(self.model)))

    def guessed_geometry(self) -> str | None:
        """What was taken from the states' names, if the filters make use of it."""
        return None if self.calibration.context.axes is None else guessed_geometry(self.model)

    def context(self, config: Config) -> Context:
        """What the networks see and do beyond the innovations."""
        if config.features != "body":
            return Context()
        # A Jacobian gives the place away, and offsets learned by place fail on any other route.
        context = replace(
            self.calibration.context, offsets_observations=not shows_jacobian(self.model)
        )
        context = for_forecasts(context, config.horizon) if config.horizon else context
        if config.correction == "off":
            return replace(context, shift_unit=None, offsets_observations=False)
        return context

    def scales(self, config: Config) -> Scales:
        scales, structure = self.calibration.scales, self.calibration.structure
        return (
            isotropic_scales(scales, structure)
            if structure and self.context(config).axes
            else scales
        )

    def unit(self, config: Config) -> Float[np.ndarray, "n"]:
        """The typical error of each state or, with no truth, of each forecast observation."""
        scales, structure = self.calibration.scales, self.calibration.structure
        if self.has_states:
            return pooled(scales.error, structure.state_vectors if structure else ())
        return np.min(scales.innovation, 0) * np.sqrt(max(config.horizon, 1))

    def validation(self, config: Config, data: Trajectories | None = None) -> Validation:
        data = self.data.held_out if data is None else data
        return Validation(data, self.calibration.start, self.unit(config), config)
