"""What the user has said of the statistics."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jmf_jax.model.model import Model
from jmf_jax.model.statistics import Entry, is_partial, is_shared


class Constraints(NamedTuple):
    """What the user said of the statistics.

    Attributes:
        known: Entries that are kept as they are.
        diagonal: Those of "Q" and "R" that have no correlations.
        transition: Π with NaN where it is to be learned.
        own_start: Whether the first mode is learned, where it could be Π's stationary law.
    """

    known: Mapping[str, Entry]
    diagonal: str
    transition: Float[np.ndarray, "mode mode"]
    own_start: bool = False

    def free(self, model: Model) -> dict[str, Bool[np.ndarray, "..."]]:
        """For each entry of the statistics that is learned, which of its weights count."""
        (modes, states, observations), found = model.shape, {}
        for name, size in (("Q", states), ("R", observations)):
            if name not in self.known:
                lower = np.eye(size) if name in self.diagonal else np.tri(size)
                owners = np.arange(modes) < (1 if is_shared(model, name) else modes)
                found[name] = owners[:, None, None] & (lower > 0)
        if "transition" not in self.known:
            found["transition"] = np.isnan(self.transition)
        return found

    @property
    def is_one_way(self) -> bool:
        """Whether some mode can never be reached again, so that no start is the usual one."""
        if callable(given := self.known.get("transition", self.transition)):
            return False
        links = (np.asarray(given) != 0) + np.eye(len(given))
        return not np.linalg.matrix_power(links > 0, len(links)).all()


def constraints_of(model: Model, given: Mapping[str, Entry], diagonal: str) -> Constraints:
    known, transition = dict(given), np.full((len(model.modes),) * 2, np.nan)
    if is_partial(known.get("transition")):
        transition = np.asarray(known.pop("transition"), float)
    return Constraints(known, diagonal, transition)
