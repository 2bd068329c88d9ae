"""Bodies that stop, go straight and turn, each within the limits of its kind."""

from typing import NamedTuple

import numpy as np

from gps_training.draws import Draws

_SUBSTEPS = 10
_AT_REST = 0.25  # Metres a second. A ship that swings at anchor stays below it.


class Kind(NamedTuple):
    """Metres, seconds and radians. Each is a column, with a row for each log."""

    share: np.ndarray
    slowest: np.ndarray  # Cruising speed.
    fastest: np.ndarray
    push: np.ndarray  # Along the track.
    grip: np.ndarray  # The largest acceleration across it.
    yaw_rate: np.ndarray
    leg: np.ndarray  # Seconds between manoeuvres.
    stops: np.ndarray  # The share of manoeuvres that are stops.
    shortest_period: np.ndarray  # Between fixes.
    longest_period: np.ndarray


_KINDS = {
    "walker or robot": (0.23, 0.4, 3.5, 0.8, 1.2, 1.0, 15, 0.15, 0.1, 120),
    "bicycle": (0.11, 3, 11, 0.8, 2.0, 0.7, 25, 0.12, 0.5, 200),
    "car on a motorway": (0.12, 8, 42, 0.6, 0.8, 0.03, 300, 0.02, 0.3, 30),
    "car": (0.25, 5, 38, 1.8, 2.8, 0.6, 20, 0.2, 0.1, 300),
    "ship": (0.08, 1.5, 13, 0.05, 0.15, 0.03, 300, 0.15, 2, 900),
    "aircraft": (0.17, 45, 260, 0.8, 4.0, 0.06, 90, 0.0, 0.5, 60),
    "glider or helicopter": (0.04, 15, 55, 1.5, 6.0, 0.35, 30, 0.03, 0.5, 30),
}


class Motion(NamedTuple):
    """[log, fix]. Points in the plane are complex numbers."""

    dt: np.ndarray
    period: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray
    modes: np.ndarray
    flies: np.ndarray


def simulate_motion(draw: Draws) -> Motion:
    table = np.array(list(_KINDS.values()))
    kind = Kind(*table[draw.rng.choice(len(table), draw.shape[0], p=table[:, 0])].T[..., None])
    period = draw.between(kind.shortest_period, kind.longest_period)
    period = np.where(draw.share(0.35), np.maximum(kind.shortest_period, 1), period)
    period = np.where(draw.share(0.12), kind.shortest_period * draw.between(1, 2), period)
    dt = period * _steps(draw)
    positions, velocities, modes = _paths(draw, kind, dt)
    # A body on legs or small wheels sways about its path, more so at speed.
    sway = draw.correlated(dt, draw.between(0.2, 3), 2) * draw.between(0.02, 0.4)
    sway *= draw.share(0.6) * (kind.fastest < 12) * np.tanh(np.abs(velocities))
    positions, velocities = positions + sway, velocities + slope(sway, dt)
    positions, velocities = _with_swell(draw, dt, positions, velocities, kind.slowest <= 40)
    return _with_pause(draw, Motion(dt, period, positions, velocities, modes, kind.slowest > 40))


def _with_swell(
    draw: Draws, dt: np.ndarray, positions: np.ndarray, velocities: np.ndarray, swells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """No one holds a speed or a lane exactly. Both swell and fall slowly, with hills and traffic.

    Without this, a tracker takes every slow departure from a straight line for the fixes' error.
    """
    seconds = dt.cumsum(1)
    longest, change = draw.between(15, 200), np.zeros(draw.shape, complex)
    for wave in range(3):
        period, phase = longest * draw.between(0.3, 1), 2 * np.pi * draw.rng.random((2, len(dt), 1))
        size = draw.between(0.3, 1) * (draw.share(0.5) | (wave == 0))
        along, across = np.sin(2 * np.pi * seconds / period + phase)
        # Fixes that are too sparse to show a wave average it out.
        change += size * (along + 1j * across * draw.between(0.01, 0.5)) * np.exp(-8 * dt / period)
    change *= swells * draw.share(0.8) * draw.between(0.006, 0.12)  # As a share of the velocity.
    steps = np.diff(positions, prepend=positions[:, :1]) * (change + np.roll(change, 1, 1)) / 2
    return positions + steps.cumsum(1), velocities * (1 + change)


def _with_pause(draw: Draws, motion: Motion) -> Motion:
    """Between sparse fixes a body may park and later go on, with no slowing to be seen."""
    rows, first = np.arange(draw.shape[1]), draw.rng.integers(1, draw.shape[1], motion.period.shape)
    paused = (rows >= first) & (rows < first + draw.between(2, 80))
    paused &= draw.share(0.3) & (motion.period > 4) & ~motion.flies
    dt, positions, velocities, modes = (
        np.take_along_axis(part, (~paused).cumsum(1) - 1, 1)
        for part in (motion.dt, motion.positions, motion.velocities, motion.modes)
    )
    dt = np.where(paused, motion.period, dt)
    return motion._replace(
        dt=dt, positions=positions, velocities=velocities * ~paused, modes=modes * ~paused
    )


def _steps(draw: Draws) -> np.ndarray:
    """Even, jittered or ragged, with dropped fixes, silences and fixes of one instant."""
    steps = np.exp(draw.white().real * draw.share(0.3) * draw.between(0.03, 1.2))
    steps += draw.rng.geometric(0.5, draw.shape) * draw.events(
        draw.share(0.3) * draw.between(0.01, 0.3)
    )
    steps += np.exp(draw.rng.uniform(1, 7, draw.shape)) * draw.events(draw.share(0.35) * 0.01)
    return steps * ~draw.events(draw.share(0.05) * draw.between(0.01, 0.3))


def _paths(draw: Draws, kind: Kind, dt: np.ndarray) -> tuple[np.ndarray, ...]:
    rng, count = draw.rng, draw.shape[0]
    cruise = draw.between(kind.slowest, kind.fastest)[:, 0]
    push, grip, yaw_rate = (
        (limit * draw.between(0.4, 1.6))[:, 0] for limit in (kind.push, kind.grip, kind.yaw_rate)
    )
    leg, stops = (kind.leg * draw.between(0.3, 8))[:, 0], (kind.stops * draw.between(0.1, 3))[:, 0]
    grounded, circles = kind.stops[:, 0] > 0.1, draw.share(0.07)[:, 0]
    grip = grip * np.where(circles, 2.5, 1)  # As on a test track, or in a thermal.
    parked = grounded & (rng.random(count) < np.where(kind.leg[:, 0] > 100, 0.4, 0.06))
    lag, wander = (
        draw.between(0.1, 1)[:, 0] / np.sqrt(yaw_rate),
        (draw.share(0.85) * draw.between(0.01, 0.35))[:, 0],
    )
    creep = (draw.share(0.4) * draw.between(0.003, 0.08))[:, 0] * (kind.leg[:, 0] > 100)

    position, heading = np.zeros(count, complex), rng.uniform(0, 2 * np.pi, count)
    goal = cruise * ~(parked | (rng.random(count) < stops))
    speed, left = goal.copy(), leg * rng.exponential(1, count) * ~circles
    turn, rate, surge, sway, swell = np.zeros((5, count))
    rows = []
    for h in dt.T / _SUBSTEPS:
        for _ in range(_SUBSTEPS):
            # A manoeuvre is followed by a straight, and a straight by a stop or a turn.
            if len(due := np.flatnonzero(((left := left - h) < 0) & ~parked)):
                pick, size, pace, side = rng.random((4, len(due)))
                straight = (turn[due] != 0) & (rng.random(len(due)) < 0.7) | (goal[due] == 0) & (
                    pick < 0.6
                )
                stop = ~straight & (pick < stops[due]) & (goal[due] > 0) & ~circles[due]
                angle = np.select(
                    [size < 0.35, size < 0.75, size < 0.9],
                    [3 * size, 0.9 + size, np.pi],
                    60 * (size - 0.85),
                )
                slowed = grounded[due] & ~straight & (angle > 1) & (rng.random(len(due)) < 0.7)
                wanted = cruise[due] * np.where(grounded[due], 0.4 + 0.8 * pace, 0.9 + 0.2 * pace)
                wanted = np.where(
                    slowed, np.minimum(wanted, grip[due] / yaw_rate[due] * (0.5 + pace)), wanted
                )
                goal[due] = np.where(stop, 0, wanted)
                fastest = np.minimum(yaw_rate[due], grip[due] / wanted) * rng.uniform(
                    0.3, 1, len(due)
                )
                turn[due] = np.where(side < 0.5, fastest, -fastest) * (
                    circles[due] | ~(straight | stop)
                )
                lasting = (
                    leg[due] * rng.gamma(1.2, 1, len(due)) * np.where(stop, np.exp(3 * pace**2), 1)
                )
                left[due] = np.where(
                    turn[due] != 0, angle / fastest * (1 + 30 * circles[due]), lasting
                )
            blend, kept = -np.expm1(-h / lag), np.exp(-h / (4 * lag))
            sway, swell = kept * np.array([sway, swell]) + np.sqrt(1 - kept**2) * rng.normal(
                size=(2, count)
            )
            limit = np.minimum(yaw_rate, grip / (speed + 1e-9))
            rate += blend * (
                np.clip(turn + wander * limit * sway, -1.5 * limit, 1.5 * limit) - rate
            )
            wanted = np.clip((goal - speed - 0.3 * (goal == 0)) / (2 * lag + h), -1.5 * push, push)
            surge += blend * (wanted + wander * push * swell * (goal > 0) / (1 + h / lag) - surge)
            before = speed * np.exp(1j * heading)
            speed = np.clip(speed + h * surge, 0, 1.4 * cruise)
            surge, heading = surge * ((speed > 0) | (goal > 0)), heading + h * rate
            velocity = speed * np.exp(1j * heading)
            position = position + h * (before + velocity) / 2
        effort = np.hypot(surge / push, rate / limit)
        rows.append((position, velocity, np.where(speed > _AT_REST, 1 + (effort > 0.35), 0)))
    positions, velocities, modes = (np.stack(column, axis=1) for column in zip(*rows))
    swing = 300 * creep[:, None] * draw.correlated(dt, draw.between(300, 2000), 2)
    return positions + swing, velocities + slope(swing, dt), modes


def slope(values: np.ndarray, dt: np.ndarray) -> np.ndarray:
    usual = np.median(dt, axis=1, keepdims=True) + 1e-9
    return np.gradient(values, axis=1) / np.maximum(np.gradient(dt.cumsum(1), axis=1), 0.3 * usual)
