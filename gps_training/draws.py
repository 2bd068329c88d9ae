"""Random numbers for a batch of logs."""

import numpy as np


class Draws:
    """One value for each log, as a column that broadcasts over its fixes."""

    def __init__(self, seed: int, count: int, length: int) -> None:
        self.rng, self.shape = np.random.default_rng(seed), (count, length)

    def share(self, chance: np.ndarray | float) -> np.ndarray:
        return self.rng.random((self.shape[0], 1)) < chance

    def between(self, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
        return np.exp(self.rng.uniform(np.log(low), np.log(high), (self.shape[0], 1)))

    def events(self, chance: np.ndarray | float) -> np.ndarray:
        return self.rng.random(self.shape) < chance

    def white(self) -> np.ndarray:
        """Points in the plane are complex numbers."""
        return self.rng.normal(size=self.shape) + 1j * self.rng.normal(size=self.shape)

    def correlated(
        self,
        dt: np.ndarray,
        time_constant: np.ndarray,
        order: int = 1,
        shocks: np.ndarray | None = None,
    ) -> np.ndarray:
        values, kept = self.white() if shocks is None else shocks, np.exp(-dt / time_constant)
        for stage in range(order):
            fresh = 1 - kept if stage else np.sqrt(1 - kept**2)
            for t in range(1, self.shape[1]):
                values[:, t] = kept[:, t] * values[:, t - 1] + fresh[:, t] * values[:, t]
        return values


def held(values: np.ndarray, repeats: np.ndarray) -> np.ndarray:
    """Where `repeats`, the last value that was not one."""
    latest = np.maximum.accumulate(~repeats * np.arange(values.shape[1]), axis=1)
    return np.take_along_axis(values, latest, axis=1)
