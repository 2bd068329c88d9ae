"""Scenes of unlabelled detections, as padded arrays."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jmf_jax._utils.pytree import replace


@dataclasses.dataclass(frozen=True, eq=False)
class Scans:
    """What `read_detections` returns. `len` counts the scenes, and indexing gives some of them.

    Attributes:
        detections: [scene, scan, detection, obs], padded with NaN.
        inputs: The model's, [scene, scan, input].
        sensor: Which of `sensors` made each scan, [scene, scan].
        lengths: The number of scans in each scene.
        times: Each scan's time as the table gives it, [scene, scan].
        names: The scenes' names, from the column `trajectory`.
        sensors: The names in the column `sensor`, if there is one.
        seconds: Each scan's time, since 1970 where the date is known, [scene, scan].
        time_unit: In seconds, of times that were numbers. A truth's bare numbers are in it too.
        date_order: Likewise, if it was given.
        ages: How long before its scan's time each detection was made, [scene, scan, detection].
            None unless a sensor turns.
    """

    detections: Float[np.ndarray, "scene scan detection obs"]
    inputs: Float[np.ndarray, "scene scan input"] | None
    sensor: Int[np.ndarray, "scene scan"]
    lengths: Int[np.ndarray, "scene"]
    times: Shaped[np.ndarray, "scene scan"]
    names: Shaped[np.ndarray, "scene"]
    sensors: tuple[str, ...]
    seconds: Float[np.ndarray, "scene scan"]
    time_unit: float | None = None
    date_order: str | None = None
    ages: Float[np.ndarray, "scene scan detection"] | None = None

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, index: int | slice | list[int] | np.ndarray) -> "Scans":
        chosen = np.atleast_1d(np.arange(len(self))[index])
        arrays = {n: a[chosen] for n, a in vars(self).items() if isinstance(a, np.ndarray)}
        return replace(self, **arrays)

    @property
    def real(self) -> Bool[np.ndarray, "scene scan"]:
        """Which scans are not padding."""
        return np.arange(self.sensor.shape[1]) < self.lengths[:, None]

    @property
    def counts(self) -> Int[np.ndarray, "scene scan"]:
        """The number of detections in each scan."""
        return np.isfinite(self.detections).any(-1).sum(-1)
