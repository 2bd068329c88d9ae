"""What receivers make of a motion: noise, their own smoothing, and faults."""

from typing import NamedTuple

import numpy as np

from gps_training.draws import Draws, held
from gps_training.motion import Motion, simulate_motion, slope


class Logs(NamedTuple):
    """Each is [log, fix], with points as complex numbers. What is not reported is NaN."""

    dt: np.ndarray
    fixes: np.ndarray
    accuracy: np.ndarray
    speed: np.ndarray
    course: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray
    modes: np.ndarray
    outliers: np.ndarray


def simulate_logs(seed: int, count: int, length: int) -> Logs:
    draw = Draws(seed, count, length)
    motion = simulate_motion(draw)
    dt, positions, velocities = motion.dt, motion.positions, motion.velocities
    size = np.where(motion.flies, draw.between(1, 30), draw.between(0.05, 10))
    kind = draw.rng.random(size.shape)
    plain, smoothed, exact = kind < 0.2, kind > 0.55, kind > 0.8

    error, level = _raw_errors(draw, motion, size, plain)
    fixes = np.where(smoothed, _own_filter(draw, motion, error), positions + error)
    fixes = np.where(
        exact, positions + draw.share(0.5) * draw.between(0.002, 0.03) * draw.white(), fixes
    )
    # A time stamp that is off puts the fix ahead or behind.
    jitter = (
        draw.white().real
        + draw.share(np.where(motion.flies, 0.5, 0.2))
        * 2
        * draw.correlated(dt / motion.period, draw.between(1, 10)).real
    )
    jitter *= np.where(
        draw.share(0.5), np.exp(draw.correlated(dt / motion.period, draw.between(1, 50)).real), 1
    )
    jitter *= np.minimum(draw.between(0.01, 0.3) * motion.period, 0.8)
    fixes += velocities * jitter * draw.share(np.where(motion.flies, 0.75, 0.05))

    # No log shows a smooth drift or the truth behind a lasting jump, so both count as motion.
    stopped = np.abs(velocities) < 0.01
    slow = draw.correlated(dt, draw.between(20, 600), 2)
    drift = (
        (np.diff(slow, prepend=slow[:, :1]) * ~stopped).cumsum(1)
        * size
        * draw.share(0.4)
        * draw.between(0.1, 2)
    )
    shift = drift + _jumps(draw, size, smoothed)
    positions, velocities = positions + shift, velocities + slope(drift, dt)
    fixes = held(
        fixes + shift,
        stopped & (np.roll(stopped, 1, 1) | (dt > 4)) & draw.share(np.where(smoothed, 0.5, 0.3)),
    )
    grid = np.minimum(size * draw.between(0.02, 1), 2)
    fixes = np.where(draw.share(0.2), np.round(fixes / grid) * grid, fixes)

    usual = np.maximum(np.abs(fixes - positions).mean(1, keepdims=True), 0.1)
    faulty = _with_faults(draw, motion, fixes, np.where(smoothed, np.maximum(usual, 3), usual))
    accuracy = (
        size
        * level ** draw.between(0.6, 1.2)
        * draw.between(0.5, 5)
        * np.exp(0.1 * draw.white().real)
    )
    accuracy = np.where(draw.share(0.3) & ~draw.events(0.02), accuracy, np.nan)
    outliers = np.abs(faulty - fixes) > 5 * usual
    reports = _reported_velocity(draw, motion)
    return Logs(dt, faulty, accuracy, *reports, positions, velocities, motion.modes, outliers)


def _raw_errors(
    draw: Draws, motion: Motion, size: np.ndarray, plain: np.ndarray
) -> tuple[np.ndarray, ...]:
    """White, correlated and heavy-tailed errors, often larger along one axis, and their level."""
    dt, steps = motion.dt, motion.dt / motion.period
    level = np.exp(
        draw.correlated(steps, draw.between(3, 200)).real * draw.share(0.6) * draw.between(0.1, 1)
    )
    level *= np.where(draw.events(draw.share(0.05) * 0.1), 8, 1)  # Network fixes among GPS ones.
    dof, heavy = draw.between(1.5, 8), draw.share(0.55)

    def shocks() -> np.ndarray:
        tails = np.where(heavy, np.sqrt(dof / draw.rng.chisquare(dof, draw.shape)), 1)
        return level * np.minimum(tails, 12) * draw.white()

    # Errors last for a few fixes, as when ranges of several rounds are combined, and for long.
    brief = draw.correlated(
        steps, np.where(draw.share(0.5), 1e-3, draw.between(0.4, 4)), shocks=shocks()
    )
    brief += draw.share(0.25) * draw.between(0.3, 1) * np.roll(brief, 1, 1)
    lasting = draw.correlated(dt, draw.between(0.5, 40), shocks=shocks())
    lasting *= np.where(draw.share(0.12), draw.between(3, 20), draw.between(0.3, 3))
    error = np.where(plain, shocks(), brief + lasting)
    error = error.real + 1j * error.imag * np.where(draw.share(0.5), draw.between(0.04, 1), 1)
    angle = draw.correlated(steps, draw.between(300, 5000)).real
    error *= np.exp(1j * (angle + draw.rng.uniform(0, np.pi, size.shape)))
    return error * size / np.abs(error).mean(1, keepdims=True), level


def _own_filter(draw: Draws, motion: Motion, error: np.ndarray) -> np.ndarray:
    """A receiver's filter: one that knows its speed from Doppler, or one that lags in turns."""
    dt, positions = motion.dt, motion.positions
    alpha, doppler = draw.between(0.05, 0.7)[:, 0], draw.share(0.7)[:, 0]
    own, speed = positions + error * alpha[:, None], motion.velocities[:, 0].copy()
    for t in range(1, draw.shape[1]):
        seconds, moved = dt[:, t], positions[:, t] - positions[:, t - 1]
        share = 1 - (1 - alpha) ** np.minimum(seconds / motion.period[:, 0], 5)
        # The receiver runs at its own rate, so in a sparse log its lag does not show.
        lags = ~doppler & (seconds < 1.5) & (alpha > 0.2)
        ahead = own[:, t - 1] + np.where(lags, speed * seconds, moved)
        own[:, t] = ahead + share * (positions[:, t] + error[:, t] - ahead)
        change = (own[:, t] - own[:, t - 1]) / np.maximum(seconds, 0.05)
        speed = np.where(
            lags, speed + share / (2 - share) * (change - speed), motion.velocities[:, t]
        )
    return own


def _jumps(draw: Draws, size: np.ndarray, smoothed: np.ndarray) -> np.ndarray:
    """A receiver's solution shifts at a stroke when satellites come and go, and then stays."""
    chance = draw.share(np.where(smoothed, 0.5, 0.05)) * draw.between(0.002, 0.015)
    sizes = np.exp(
        draw.rng.uniform(np.log(np.where(smoothed, 0.3, 15)), np.log(60), draw.shape)
    ) * np.minimum(size, 2)
    jumps = draw.events(chance) * sizes * np.exp(2j * np.pi * draw.rng.random(draw.shape))
    lingering = draw.share(0.5) * draw.between(0.2, 0.7)
    parts = [lingering**n * np.pad(jumps, [(0, 0), (n, 0)])[:, : draw.shape[1]] for n in range(4)]
    return np.sum(parts, axis=0).cumsum(1)


def _runs(draw: Draws, begins: np.ndarray, longest: np.ndarray) -> np.ndarray:
    rows = np.broadcast_to(np.arange(draw.shape[1]), draw.shape)
    lengths = begins * np.ceil(longest * draw.rng.random(draw.shape) ** 1.3)
    return rows - held(rows, ~begins) < held(lengths, ~begins)


def _with_faults(draw: Draws, motion: Motion, fixes: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Fixes thrown far off, singly, in bursts and on waking, and stale ones that are sent again."""
    waking = (motion.dt > 10 * motion.period) | (np.arange(draw.shape[1]) == 0)
    longest = np.where(draw.share(0.4), 1, np.where(draw.share(0.3), 6, 30))
    chance = draw.share(0.4) * draw.between(0.004, 0.025) / longest**0.3
    begins = draw.events(chance)
    # Between sparse fixes, only a throw that the body could not have made is a fault to learn.
    fastest = np.maximum(np.abs(motion.velocities).max(1, keepdims=True), 10)
    least = np.maximum(6 * usual, np.minimum(2 * motion.period, 4 * fastest) * motion.period)
    throws = least * np.exp(
        5 * draw.rng.random(draw.shape) ** 1.5 + 2j * np.pi * draw.rng.random(draw.shape)
    )
    throws *= np.where(draw.share(0.05), 300, 1)
    thrown = _runs(draw, begins, longest) * np.where(draw.share(0.6), held(throws, ~begins), throws)
    woke = waking & draw.events(draw.share(0.3) * 0.6)
    thrown += _runs(draw, woke, np.where(draw.share(0.7), 1, 4)) * held(throws, ~woke)
    longest = np.where(draw.share(0.5), 2, 40)
    stale = _runs(draw, draw.events(draw.share(0.12) * 0.1 / longest**0.7), longest)
    return held(fixes + thrown, stale)


def _reported_velocity(draw: Draws, motion: Motion) -> tuple[np.ndarray, np.ndarray]:
    """A Doppler speed and course, of which some logs have only the speed, or a stuck one."""
    steps, velocities = motion.dt / motion.period, motion.velocities
    noise = (
        draw.between(0.02, 0.7) * (draw.white() + draw.correlated(steps, draw.between(1, 10))) / 2
    )
    late = draw.share(0.4) * np.minimum(draw.between(0.1, 2) / motion.period, 1)
    reported = velocities + noise + late * (np.roll(velocities, 1, 1) - velocities)
    reported *= ~(draw.share(0.5) & (np.abs(velocities) < 0.2)) & ~draw.share(0.03)
    reported *= np.where(draw.share(0.15), draw.between(0.9, 1.1), 1)
    reported *= np.where(draw.events(draw.share(0.1) * 0.02), 3 * draw.white(), 1)
    has_speed = draw.share(0.35) & ~draw.events(draw.share(0.2) * 0.2)
    has_course = has_speed & draw.share(0.65) & (np.abs(reported) > draw.between(1e-3, 0.5))
    course = np.where(has_course, np.exp(1j * np.angle(reported)), complex(np.nan, np.nan))
    return np.where(has_speed, np.abs(reported), np.nan), course
