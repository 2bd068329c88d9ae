"""Randomised logs of fixes, in units of the usual time step and of the cruising speed."""

from typing import NamedTuple

import numpy as np

_SUBSTEPS = 4


class Logs(NamedTuple):
    """Each is [log, fix, ...]. `clean` holds the fixes before any outlier."""

    dt: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray
    modes: np.ndarray
    clean: np.ndarray
    fixes: np.ndarray
    accuracy: np.ndarray
    jumps: np.ndarray  # The size of the drift's jump at each fix.


class _Draws:
    """One value for each log, as a column that broadcasts over its fixes."""

    def __init__(self, seed: int, count: int, length: int) -> None:
        self.rng, self.shape = np.random.default_rng(seed), (count, length)

    def share(self, chance: float) -> np.ndarray:
        return self.rng.random((self.shape[0], 1)) < chance

    def between(self, low: float, high: float) -> np.ndarray:
        return np.exp(self.rng.uniform(np.log(low), np.log(high), (self.shape[0], 1)))

    def events(self, chance: np.ndarray | float) -> np.ndarray:
        return self.rng.random(self.shape) < chance

    def white(self) -> np.ndarray:
        """Points in the plane are complex numbers."""
        return self.rng.normal(size=self.shape) + 1j * self.rng.normal(size=self.shape)

    def correlated(self, dt: np.ndarray, time_constant: np.ndarray, order: int = 1) -> np.ndarray:
        values, kept = self.white(), np.exp(-dt / time_constant)
        for stage in range(order):
            fresh = 1 - kept if stage else np.sqrt(1 - kept**2)
            for t in range(1, self.shape[1]):
                values[:, t] = kept[:, t] * values[:, t - 1] + fresh[:, t] * values[:, t]
        return values


def simulate_logs(seed: int, count: int, length: int) -> Logs:
    draw = _Draws(seed, count, length)
    dt, duration = _clocks(draw), draw.between(0.6, 150)
    positions, velocities, modes = _motions(draw, dt, duration)
    size = np.minimum(draw.between(0.04, 30), 0.15 * duration)
    kind = draw.rng.random(size.shape)
    plain, smoothed, exact = kind < 0.2, kind > 0.62, kind > 0.82
    sway = draw.correlated(dt, draw.between(0.5, 4), 2) * draw.between(0.01, 0.4)
    positions = positions + sway * (exact & draw.share(0.5) & (modes > 0))
    clean, drift, accuracy = _receivers(
        draw, dt, positions, modes == 0, size, plain, smoothed, exact
    )
    # No log shows a smooth drift. Counted as an error, it would teach the filter to doubt motion.
    positions, velocities = positions + drift, velocities + _slope(drift, dt)
    roughness = np.median(np.abs(np.diff(clean, 2)), axis=1, keepdims=True)
    jumps = _jumps(draw, roughness, smoothed)
    positions, clean = positions + jumps, clean + jumps
    # A receiver that smooths its fixes jumps more often than it throws one, unless it is by far.
    error = np.abs(clean - positions).mean(1, keepdims=True)
    fixes = _with_outliers(draw, clean, np.where(smoothed, 10 * roughness, error), modes == 0)
    planar = [np.stack([z.real, z.imag], -1) for z in (positions, velocities, clean, fixes)]
    return Logs(
        dt,
        planar[0],
        planar[1],
        modes,
        planar[2],
        planar[3],
        accuracy,
        np.abs(np.diff(jumps, prepend=0)),
    )


def _clocks(draw: _Draws) -> np.ndarray:
    """Even, jittered or ragged steps, with dropped fixes, outages and fixes of one instant."""
    dt = np.exp(draw.white().real * draw.share(0.35) * draw.between(0.03, 1.2))
    dt += draw.rng.geometric(0.5, draw.shape) * draw.events(
        draw.share(0.3) * draw.between(0.01, 0.3)
    )
    dt += np.exp(draw.rng.uniform(1, 4.3, draw.shape)) * draw.events(draw.share(0.3) * 0.006)
    return dt * ~draw.events(draw.share(0.05) * draw.between(0.01, 0.3))


def _motions(draw: _Draws, dt: np.ndarray, duration: np.ndarray) -> tuple[np.ndarray, ...]:
    """Stops, straights and manoeuvres, each of which lasts about `duration`."""
    rng, count, duration = draw.rng, draw.shape[0], duration[:, 0]
    parked, stops = draw.share(0.08)[:, 0], (draw.share(0.6) * draw.between(0.05, 0.4))[:, 0]
    lag = duration * draw.between(0.02, 0.5)[:, 0]
    wander, agility = (
        (draw.share(0.8) * draw.between(0.02, 0.7))[:, 0],
        draw.between(0.5, 2.5)[:, 0],
    )
    position, heading = np.zeros(count, complex), rng.uniform(0, 2 * np.pi, count)
    speed = 1.0 * ~(parked | (rng.random(count) < stops))
    goal, left = speed.copy(), duration * rng.exponential(2, count)
    turn, rate, push, sway = np.zeros((4, count))
    rows = []
    for h in dt.T / _SUBSTEPS:
        for _ in range(_SUBSTEPS):
            due, kind = ((left := left - h) < 0) & ~parked, rng.random(count)
            stop, straight = kind < stops, (kind > 0.5) & (goal > 0) | (turn != 0)
            changed = np.where(
                rng.random(count) < 0.5 * (goal > 0), goal, rng.uniform(0.3, 1.5, count)
            )
            goal = np.where(
                due, np.where(stop, 0, np.where(straight & (goal > 0), goal, changed)), goal
            )
            fresh = agility * rng.normal(size=count) / duration * (rng.random(count) < 0.8)
            turn = np.where(due, fresh * ~(stop | straight), turn)
            left = np.where(due, duration * rng.gamma(2, np.where(stop | straight, 1.5, 0.5)), left)
            blend, kept = -np.expm1(-h / lag), np.exp(-3 * h / duration)
            sway = kept * sway + np.sqrt(1 - kept**2) * rng.normal(size=count)
            rate += blend * (turn + 3 * wander * sway / duration - rate)
            push += blend * (
                np.clip(3 * (goal - speed) - 0.5 * (goal == 0), -1, 1) / duration - push
            )
            wanted = (
                speed
                + h * push
                + wander * speed * np.sqrt(h / duration) * rng.normal(size=count) / 4
            )
            before, speed = speed * np.exp(1j * heading), np.clip(wanted, 0, 2)
            push, heading = push * ((speed > 0) | (goal > 0)), heading + h * rate
            position = position + h * (before + speed * np.exp(1j * heading)) / 2
        manoeuvring = np.hypot(push, rate * speed) * duration > 0.4
        rows.append(
            (position, speed * np.exp(1j * heading), np.where(speed > 0.01, 1 + manoeuvring, 0))
        )
    return tuple(np.stack(column, axis=1) for column in zip(*rows))


def _receivers(
    draw: _Draws,
    dt: np.ndarray,
    positions: np.ndarray,
    stopped: np.ndarray,
    size: np.ndarray,
    plain: np.ndarray,
    smoothed: np.ndarray,
    exact: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Raw fixes with white, correlated and heavy-tailed errors; smoothed fixes; and exact ones."""
    level = np.exp(
        draw.correlated(dt, draw.between(5, 200)).real * draw.share(0.6) * draw.between(0.1, 0.9)
    )
    level *= np.where(draw.events(draw.share(0.05) * 0.1), 8, 1)  # Network fixes among GPS ones.
    dof = draw.between(2, 8)
    tails = np.where(draw.share(0.5), np.sqrt(dof / draw.rng.chisquare(dof, draw.shape)), 1)
    slow = draw.correlated(dt, draw.between(10, 300), 2)
    mixed = draw.correlated(dt, draw.between(1, 40))
    mixed *= np.where(draw.share(0.2), draw.between(3, 30), draw.between(0.3, 3))
    error = level * (np.minimum(tails, 10) * draw.white() + ~plain * mixed)
    error = error.real + 1j * error.imag * np.where(draw.share(0.5), draw.between(0.1, 1), 1)
    error *= np.exp(1j * draw.correlated(dt, draw.between(100, 2000)).real)
    error *= size / np.abs(error).mean(1, keepdims=True)

    # A receiver's own filter: one that knows its speed from Doppler, or one that lags in turns.
    alpha, doppler = draw.between(0.05, 0.7)[:, 0], draw.share(0.6)[:, 0]
    fixes, own, speed = positions + error, positions + error, np.zeros(len(size), complex)
    for t in range(1, draw.shape[1]):
        share = 1 - (1 - alpha) ** dt[:, t]
        ahead = own[:, t - 1] + np.where(
            doppler | (t < 3), positions[:, t] - positions[:, t - 1], speed * dt[:, t]
        )
        own[:, t] = ahead + share * (fixes[:, t] - ahead)
        change = (own[:, t] - own[:, t - 1]) / np.maximum(dt[:, t], 0.1)
        speed += np.where(t < 3, 1, share / (2 - share)) * (change - speed)
    own = np.where(draw.share(0.35), positions + 0.02 * draw.share(0.5) * error, own)
    frozen = stopped & smoothed & draw.share(0.5)
    drift = (
        (np.diff(slow, prepend=0) * ~stopped).cumsum(1)
        * size
        * draw.share(0.5)
        * draw.between(0.1, 3)
    )
    fixes = _held(np.where(smoothed, own, fixes) + drift, frozen)
    grid = size * draw.between(0.02, 1)
    fixes = np.where(draw.share(0.15), np.round(fixes / grid) * grid, fixes)

    reported = (
        size
        * level ** draw.between(0.6, 1.2)
        * draw.between(0.5, 5)
        * np.exp(0.1 * draw.white().real)
    )
    return (
        np.where(exact, positions + drift, fixes),
        drift,
        np.where(draw.share(0.3) & ~draw.events(0.02), reported, np.nan),
    )


def _jumps(draw: _Draws, roughness: np.ndarray, smoothed: np.ndarray) -> np.ndarray:
    """A receiver's filter shifts at a stroke when satellites come and go, and then stays.

    Raw fixes get none: there a jump looks like a burst of outliers, which is the commoner.
    """
    chance = smoothed * draw.share(0.6) * draw.between(0.002, 0.02)
    sizes = np.exp(draw.rng.uniform(np.log(4), np.log(150), draw.shape)) * roughness
    jumps = draw.events(chance) * sizes * np.exp(2j * np.pi * draw.rng.random(draw.shape))
    lingering = draw.share(0.5) * draw.between(0.2, 0.7)
    parts = [lingering**n * np.pad(jumps, [(0, 0), (n, 0)])[:, : draw.shape[1]] for n in range(4)]
    return np.sum(parts, axis=0).cumsum(1)


def _slope(values: np.ndarray, dt: np.ndarray) -> np.ndarray:
    return np.gradient(values, axis=1) / np.maximum(np.gradient(dt.cumsum(1), axis=1), 0.1)


def _held(values: np.ndarray, repeats: np.ndarray) -> np.ndarray:
    latest = np.maximum.accumulate(~repeats * np.arange(values.shape[1]), axis=1)
    return np.take_along_axis(values, latest, axis=1)


def _with_outliers(
    draw: _Draws, fixes: np.ndarray, size: np.ndarray, stopped: np.ndarray
) -> np.ndarray:
    """Fixes thrown far off, singly and in bursts, and stale ones that are sent again."""
    begins = draw.events(draw.share(0.45) * draw.between(0.002, 0.03)) & (
        np.arange(draw.shape[1]) > 3
    )
    longest = np.where(draw.share(0.5), 1, 7)
    since = np.arange(draw.shape[1]) - _held(
        np.broadcast_to(np.arange(draw.shape[1]), draw.shape), ~begins
    )
    wild = since < _held(begins * draw.rng.integers(1, longest + 1, draw.shape), ~begins)
    throws = np.exp(
        draw.rng.uniform(np.log(8), np.log(400), draw.shape)
        + 2j * np.pi * draw.rng.random(draw.shape)
    )
    throws = np.where(draw.share(0.6), _held(throws, ~begins), throws)
    return _held(fixes + wild * size * throws, draw.events(draw.share(0.04) * 0.1) & ~stopped)
