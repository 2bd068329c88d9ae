"""The equations behind `motion.ode`."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jmf_jax._utils.linalg import diagonal, matmul, outer, sandwich
from jmf_jax._utils.loops import bounded_while
from jmf_jax._utils.pytree import choose, pytree, static
from jmf_jax.model.bounds import Interval, clipped
from jmf_jax.model.mode import Equation, Inputs, evaluate

# Of a step's estimated error: over how far the state has moved in the row, and over a perturbation.
_TOLERANCE, _SLOPE_TOLERANCE = 1e-3, 2e-2
_FINEST = 1024  # The most parts into which one of `steps` is split.
_ATTEMPTS = 32, 32, 2  # For each of `steps`, in nested blocks. Some are rejected.
# The weights of the five slopes: in each stage, in the step, and in its error.
_TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0],
        [1 / 2, 0, 0, 0, 0],
        [0, 1 / 2, 0, 0, 0],
        [0, 0, 1, 0, 0],
        [5 / 32, 7 / 32, 13 / 32, -1 / 32, 0],
        [1 / 6, 1 / 3, 1 / 3, 1 / 6, 0],
        [2 / 3, -2, -2, -2, 16 / 3],
    ]
)
_DOUBLINGS = 12  # The noise of up to 4,095 usual steps is added up step by step.
_TERMS = 5  # Of the series for part of a step. It is exact for up to two integrators in a chain.

Slope = Callable[[Array, Array], Array]  # Of the state and the share of the row that has passed.


class _Progress(NamedTuple):
    """Times are shares of the row.

    `probe` is a small change of the first state, carried along. It shows the error of the step's
    Jacobian, which the state alone hides when it rests at an equilibrium.
    """

    x: Float[Array, "state"]
    probe: Float[Array, "state"]
    reach: Float[Array, "2 state"]  # The farthest that x has moved, and the largest probe.
    done: Float[Array, ""]
    step: Float[Array, ""]


@pytree
class Integrated:
    """Runge-Kutta steps of dx/dt = rate(x, u, p), made shorter where their error is too large.

    Its `Model` fills in `dt`, `bounds` and the indices of the inputs "dt" and "time".
    """

    rate: Equation
    steps: int = static()
    dt: float | None = static(default=None)
    dt_input: int | None = static(default=None)
    time_input: int | None = static(default=None)
    bounds: tuple[Interval, ...] = static(default=())

    def __call__(
        self, x: Float[Array, "state"], u: Inputs, p: Mapping[str, Array]
    ) -> Float[Array, "state"]:
        # Jitted, so that the rate is traced once for all stages.
        slope = jax.jit(lambda x, share: self.slope(x, share, u, p))
        fixed, given = jax.lax.stop_gradient((self, (u, p)))
        attempt = functools.partial(
            self._attempt,
            slope,
            lambda x, share: fixed.slope(x, share, *given),
            jax.lax.stop_gradient(x),
        )
        # Unequal entries, so that no difference between two states is missed.
        probe = jnp.asarray(np.cos(np.arange(len(x))), x.dtype)
        reach, zero = jnp.stack([0 * probe, abs(probe)]), jnp.zeros((), x.dtype)
        now = _Progress(x, probe, reach, zero, zero + 1 / self.steps)
        now = jax.lax.scan(lambda now, _: (attempt(now), None), now, length=self.steps)[0]
        now = bounded_while(
            _is_unfinished, attempt, now, (*_ATTEMPTS[:2], _ATTEMPTS[2] * self.steps)
        )
        return jnp.where(_is_unfinished(now), jnp.nan, now.x)

    def slope(self, x: Array, share: Array, u: Inputs, p: Mapping[str, Array]) -> Array:
        """The change of the state over a whole row, at the rate after this share of it."""
        duration = cast(float, self.dt) if self.dt_input is None or u is None else u[self.dt_input]
        if u is not None and self.time_input is not None:  # The input is the row's end.
            u = u + (share - 1) * duration * (np.arange(len(u)) == self.time_input)
        # With the wider margin, the rate has no slope at a bound. A root's would be huge.
        return duration * evaluate(self.rate, clipped(x, self.bounds, margins=4), u, p)

    def _attempt(self, slope: Slope, fixed: Slope, x0: Array, now: _Progress) -> _Progress:
        h, shortest = jnp.minimum(now.step, 1 - now.done), 1 / (self.steps * _FINEST)

        trial = jax.jvp(
            lambda x: _with_error(fixed, x, now.done, h),
            (jax.lax.stop_gradient(now.x),),
            (now.probe,),
        )
        (x, error), slopes = jax.lax.stop_gradient(trial)
        probe, drift = (jnp.where(jnp.isfinite(a), a, 0) for a in slopes)
        reach = jnp.maximum(now.reach, jnp.abs(jnp.stack([x - x0, probe])))
        # The errors of many short steps add up, so each may have less.
        rounding = jnp.finfo(x.dtype)
        allowed = _TOLERANCE * jnp.sqrt(h) * reach[0] + rounding.eps * abs(x0) + rounding.tiny
        excess = jnp.maximum(
            abs(error) / allowed, abs(drift) / (_SLOPE_TOLERANCE * jnp.sqrt(h) * reach[1])
        )
        excess = jnp.nan_to_num(excess, nan=jnp.inf).max()
        good = ((excess <= 1) | (now.step <= shortest)) & _is_unfinished(now)
        wanted = jnp.clip(h * jnp.clip(0.8 * excess**-0.25, 0.1, 4), shortest, 1 / self.steps)
        probe, reach = choose(good, (probe, reach), (now.probe, now.reach))
        return _Progress(
            # Taken anew, since a rejected trial may overflow, and would spoil the gradient.
            runge_kutta(slope, now.x, now.done, taken := jnp.where(good, h, 0)),
            probe,
            reach,
            jnp.where(jnp.isfinite(now.x).all(), now.done + taken, 1),
            jnp.where(good & (now.step == 1 / self.steps), now.step, wanted),
        )


def _is_unfinished(now: _Progress) -> Bool[Array, ""]:
    return now.done < 1 - 8 * jnp.finfo(now.done.dtype).eps


def runge_kutta(slope: Slope, x: Array, t: Array, h: Array | float) -> Float[Array, "state"]:
    """The classical step, of order 4."""
    k1 = slope(x, t)
    k2 = slope(x + h / 2 * k1, t + h / 2)
    k3 = slope(x + h / 2 * k2, t + h / 2)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + h * k3, t + h))


def _with_error(slope: Slope, x: Array, t: Array, h: Array) -> tuple[Array, Array]:
    """The same step, and its distance from Zonneveld's of order 3.

    See Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, section II.4.
    """

    def stage(sums: Array, row: PyTree) -> tuple[Array, None]:
        number, node, weights = row
        return sums + h * weights[:, None] * slope(x + sums[number], t + h * node)[None], None

    # A loop compiles the rate once, where stages written out would compile it five times.
    rows = np.arange(5), _TABLEAU[:5].sum(1).astype(x.dtype), _TABLEAU.T.astype(x.dtype)
    *_, change, error = jax.lax.scan(stage, jnp.zeros((len(_TABLEAU), len(x)), x.dtype), rows)[0]
    return x + change, error


def carried_noise(
    F: Float[Array, "state state"], Q: Float[Array, "state state"], ratio: Float[Array, ""]
) -> Float[Array, "state state"]:
    """The noise of `ratio` usual steps, where one step has the Jacobian F and the noise Q."""
    whole, part = jnp.floor(ratio), ratio % 1
    # Newton's series in the differences F Q Fᵀ - Q gives the variances after part of a step.
    # Q's correlations are kept, so the result is always a covariance.
    weight, term, variances = part, Q, part * diagonal(Q)
    for k in range(1, _TERMS):
        weight, term = weight * (part - k) / (k + 1), sandwich(F, term) - term
        variances += weight * diagonal(term)
    share = variances / jnp.maximum(diagonal(Q), jnp.finfo(Q.dtype).tiny ** 0.5)
    noise = Q * outer(jnp.sqrt(jnp.clip(share, part**_TERMS + 1e-20, 1)))

    def double(carry: PyTree, _: None) -> tuple[PyTree, None]:
        """F and Q are those of 1, 2, 4... steps, and each bit of `left` adds such a block."""
        noise, F, Q, left = carry
        noise = jnp.where(left % 2 == 1, sandwich(F, noise) + Q, noise)
        F, Q = choose(left > 1, (matmul(F, F), sandwich(F, Q) + Q), (F, Q))
        return (noise, F, Q, jnp.floor(left / 2)), None

    counted = jnp.minimum(whole, 2**_DOUBLINGS - 1)
    noise = jax.lax.scan(double, (noise, F, Q, counted), length=_DOUBLINGS)[0][0]
    return noise * jnp.maximum(whole / (2**_DOUBLINGS - 1), 1)
