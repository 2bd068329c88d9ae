"""One iteration of EM.

Given the true states, the modes are a hidden Markov chain whose emissions are each mode's
residuals of f and h. No filter runs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, PyTree

from jmf_jax._utils.linalg import diagonal, from_diagonal, matmul, matvec, outer, solve, total
from jmf_jax._utils.pytree import AnyArray, Params, choose, pytree, replace, static
from jmf_jax.filters.gaussian import log_density, without_missing
from jmf_jax.filters.outliers import student_log_density
from jmf_jax.model import equations, noise
from jmf_jax.model.model import Model, with_shifts
from jmf_jax.model.noise_models import StudentT
from jmf_jax.model.statistics import Statistics

DOFS = np.array([1.5, 2, 2.5, 3, 4, 5, 7, 10, 20, 50, 200])  # The last is as good as Gaussian.
# With fewer, the likelihood grows without bound as R shrinks onto a coarse sensor's usual reading.
LEAST_DOF_BY_LIKELIHOOD = 4.0
PRIOR_ROWS = 0.01  # Of the modes' common noise, and of each switch. An unused mode stays valid.
_STEP_SIZES = np.array([1, 0.3, 0.1, 0.01, 0])
_CG_ITERATIONS = 12


class Rows(NamedTuple):
    """Each field begins with [trajectory, time]. What is not known is NaN."""

    before: Float[Array, "*row state"]
    state: Float[Array, "*row state"]
    y: Float[Array, "*row obs"]
    u: Float[Array, "*row input"] | None
    real: Bool[Array, "*row"]
    allowed: Bool[Array, "*row mode"]  # By the user's labels.


@pytree
class Problem:
    """`learned` names the entries of the statistics that EM sets.

    Attributes:
        typical: A state to evaluate the equations at where none is known.
        transition: Π, with NaN where it is learned.
        floors: The least variances of Q and R.
    """

    model: Model
    rows: Rows
    typical: Float[Array, "state"]
    transition: Float[Array, "mode mode"]
    floors: dict[str, Float[Array, "n"]]
    learned: tuple[str, ...] = static()
    diagonal: str = static()


class Fit(NamedTuple):
    """`shifts` move the model's parameters. `shared` says which entries all modes have alike."""

    statistics: Statistics
    shifts: Params
    shared: dict[str, Bool[AnyArray, ""]]


class Noise(NamedTuple):
    """A row's residuals of f or of h, under each mode."""

    error: Float[Array, "*row mode n"]
    seen: Bool[Array, "*row n"]
    cov: Float[Array, "*row mode n n"]
    inverse: Float[Array, "*row mode n n"]  # Of the part that is seen.
    distance: Float[Array, "*row mode"]
    log_det: Float[Array, "*row mode"]


def iterate(
    problem: Problem, fit: Fit, forced: Float[Array, "trajectory time mode"]
) -> tuple[Fit, Float[Array, "trajectory time mode"], Float[Array, ""]]:
    """The next fit, and this one's labels and log likelihood.

    Where `forced` is not zero it stands in for the emissions, which is how a start is given.
    """
    model, statistics, rows = with_shifts(problem.model, fit.shifts), fit.statistics, problem.rows
    noises, transitions = _over_rows(lambda row: _row(problem, model, statistics, row))(rows)

    def density(tail: StudentT | None, of: Noise) -> Float[Array, "trajectory time mode"]:
        if tail is None:
            return _over_rows(log_density)(of.distance, of.log_det, of.seen)
        return _over_rows(lambda *a: student_log_density(tail, *a))(
            of.distance, of.log_det, of.seen
        )

    tails = {"Q": None, "R": statistics.tail}
    log_emissions = sum(density(tails[name], each) for name, each in noises.items())
    log_emissions = jnp.where(forced.any(), jnp.log(forced + 1e-300), log_emissions)
    log_emissions = jnp.where(rows.allowed, log_emissions, -1e300)
    labels, switches, first, log_likelihood = jax.vmap(_forward_backward, (0, 0, None))(
        log_emissions, transitions, cast(Array, statistics.initial)
    )
    labels *= rows.real[..., None]

    # A surprising observation counts for less, so that outliers need no mode of their own.
    weights, R = dict.fromkeys(noises, labels), noises["R"]
    found: dict[str, PyTree] = {}
    if (tail := statistics.tail) is not None:
        weights["R"] = labels * (tail.dof + R.seen.sum(-1)[..., None]) / (tail.dof + R.distance)
        fits = jax.vmap(lambda dof: (labels * density(replace(tail, dof=dof), R)).sum())(DOFS)
        fits = jnp.where((0 if model.states else LEAST_DOF_BY_LIKELIHOOD) <= DOFS, fits, -jnp.inf)
        found["tail"] = replace(tail, dof=jnp.asarray(DOFS)[fits.argmax()])
    if jax.tree.leaves(fit.shifts):
        fit = fit._replace(shifts=_gauss_newton(problem, fit.shifts, noises, weights))
        errors = _errors(problem, fit.shifts)
        noises = {name: each._replace(error=errors[name]) for name, each in noises.items()}
    for name in noises.keys() & problem.learned:
        cov = _covariance(
            getattr(statistics, name), noises[name], labels, weights[name], fit.shared[name]
        )
        cov = from_diagonal(diagonal(cov)) if name in problem.diagonal else cov
        found[name] = cov + from_diagonal(1e-6 * diagonal(cov) + problem.floors[name][None])
    if "transition" in problem.learned:
        found["transition"] = _transition(
            problem, switches * rows.real[..., None, None], fit.shared["transition"]
        )
    if "initial" in problem.learned:
        found["initial"] = (first.sum(0) + PRIOR_ROWS) / (len(first) + PRIOR_ROWS * first.shape[1])
    return fit._replace(statistics=replace(statistics, **found)), labels, log_likelihood.sum()


def _over_rows(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(jax.vmap(function))


def _at(problem: Problem, x: Float[Array, "state"]) -> Float[Array, "mode state"]:
    return equations.for_each_mode(problem.model, jnp.where(jnp.isfinite(x), x, problem.typical))


def _residuals(problem: Problem, model: Model, row: Rows) -> dict[str, tuple[Array, Array]]:
    """By the name of their covariance: each mode's residual, and which components count."""
    known, xs = jnp.isfinite(row.state).all(), _at(problem, row.state)
    error = equations.innovations(model, row.y, equations.observe(model, xs, row.u))
    found = {"R": (error, equations.is_seen(row.y) & known)}
    if model.states:
        moved = equations.move(model, _at(problem, row.before), row.u)
        known &= jnp.isfinite(row.before).all() & ~jnp.asarray(equations.is_instant(model, row.u))
        found["Q"] = equations.state_error(model, xs, moved), jnp.full(len(row.state), known)
    return {name: (jnp.where(seen[None], e, 0), seen) for name, (e, seen) in found.items()}


def _errors(problem: Problem, shifts: Params) -> dict[str, Float[Array, "trajectory time mode n"]]:
    model = with_shifts(problem.model, shifts)
    found = _over_rows(lambda row: _residuals(problem, model, row))(problem.rows)
    return {name: error for name, (error, _) in found.items()}


def _row(
    problem: Problem, model: Model, statistics: Statistics, row: Rows
) -> tuple[dict[str, Noise], Float[Array, "mode mode"]]:
    before, found = _at(problem, row.before), {}
    covs = {"R": noise.observation_cov(model, statistics, _at(problem, row.state), row.u)}
    if model.states:
        covs["Q"] = noise.process_cov(model, statistics, before, row.u)
    for name, (error, seen) in _residuals(problem, model, row).items():
        masked = jax.vmap(without_missing, (0, 0, None))(covs[name], covs[name], seen)[1]
        _, inverse, log_det = jax.vmap(solve)(masked, error[..., None])
        inverse *= outer(seen)[None]
        distance = total(error * matvec(inverse, error), -1)
        found[name] = Noise(error, seen, covs[name], inverse, distance, log_det)
    return found, noise.transition_matrix(model, statistics, before, row.u)


def _forward_backward(
    log_emissions: Float[Array, "time mode"],
    transitions: Float[Array, "time mode mode"],
    initial: Float[Array, "mode"],
) -> tuple[Array, Float[Array, "time mode mode"], Float[Array, "mode"], Float[Array, ""]]:
    """The labels, the probability of each switch, that of the first mode, and the likelihood."""
    peaks = log_emissions.max(1, keepdims=True)

    def forward(belief: Array, row: PyTree) -> tuple[Array, PyTree]:
        joint = belief[:, None] * row[1] + 1e-100
        prior = total(joint, 0)
        evidence = total(prior * row[0], 0)
        return prior * row[0] / evidence, (joint / prior[None], evidence)

    def backward(label: Array, given_next: Array) -> tuple[Array, PyTree]:
        switches = given_next * label[None]
        return total(switches, 1), (label, switches)

    rows = jnp.exp(log_emissions - peaks), transitions
    last, (given_next, evidence) = jax.lax.scan(forward, initial, rows)
    first, (labels, switches) = jax.lax.scan(backward, last, given_next, reverse=True)
    return labels, switches, first, jnp.log(evidence).sum() + peaks.sum()


def _covariance(
    usual: Float[Array, "mode n n"],
    of: Noise,
    labels: Array,
    weights: Array,
    shared: Bool[AnyArray, ""],
) -> Float[Array, "mode n n"]:
    """The weighted second moment, with what is missing filled in by its conditional law."""
    gain = matmul(of.cov, of.inverse)
    moments = weights[..., None, None] * outer(matvec(gain, of.error))
    moments += labels[..., None, None] * (of.cov - matmul(gain, of.cov))
    # A longer step, or a reading that reports more noise, is scaled to a usual one.
    counted = of.seen.any(-1)[..., None]
    scale = jnp.sqrt(
        diagonal(usual)[None, None] / jnp.where(counted[..., None], diagonal(of.cov), 1)
    )
    sums = jnp.where(counted[..., None, None], moments * outer(scale), 0).sum((0, 1))
    counts = (labels * counted).sum((0, 1))[:, None, None]
    common = sums.sum(0, keepdims=True) / counts.sum()
    own = (sums + PRIOR_ROWS * common) / (counts + PRIOR_ROWS)
    return jnp.where(shared, common, own)


def _transition(
    problem: Problem,
    switches: Float[Array, "trajectory time mode mode"],
    shared: Bool[AnyArray, ""],
) -> Float[Array, "mode mode"]:
    """Each mode's switches, over the usual steps that were spent in it."""
    steps = _over_rows(lambda row: equations.step_ratio(problem.model, row.u) * row.real)(
        problem.rows
    )
    counts, spent = switches.sum((0, 1)), (switches.sum(3) * steps[..., None]).sum((0, 1))
    counts += from_diagonal(spent - counts.sum(1))
    free, eye = jnp.isnan(problem.transition), np.eye(len(counts), dtype=bool)
    alike = jnp.where(eye, jnp.trace(counts), (counts * ~eye).sum() / max(len(eye) - 1, 1))
    counts = jnp.where(shared, alike, counts)
    counts = jnp.where(free, jnp.maximum(counts, 0) + PRIOR_ROWS, 0)
    left = 1 - jnp.nansum(problem.transition, 1, keepdims=True)
    return jnp.where(
        free, left * counts / (counts.sum(1, keepdims=True) + 1e-300), problem.transition
    )


def _gauss_newton(
    problem: Problem, shifts: Params, noises: dict[str, Noise], weights: dict[str, Array]
) -> Params:
    """A step of weighted least squares on the residuals, with the parameters' spreads as prior."""

    def weighed(errors: dict[str, Array]) -> dict[str, Array]:
        return {n: weights[n][..., None] * matvec(noises[n].inverse, e) for n, e in errors.items()}

    def cost(shifts: Params) -> Array:
        errors = _errors(problem, shifts)
        return optax.tree.vdot(errors, weighed(errors)) + optax.tree.vdot(shifts, shifts)

    errors, push = jax.linearize(lambda shifts: _errors(problem, shifts), shifts)

    def pull(errors: dict[str, Array], prior: Params) -> Params:
        return optax.tree.add(jax.linear_transpose(push, shifts)(weighed(errors))[0], prior)

    step = jax.scipy.sparse.linalg.cg(
        lambda change: pull(push(change), change),
        pull(errors, shifts),
        tol=1e-4,
        maxiter=_CG_ITERATIONS,
    )[0]
    costs = jax.lax.map(lambda size: cost(optax.tree.add_scale(shifts, -size, step)), _STEP_SIZES)
    size = jnp.asarray(_STEP_SIZES)[jnp.nan_to_num(costs, nan=jnp.inf).argmin()]
    return choose(jnp.isfinite(costs).any(), optax.tree.add_scale(shifts, -size, step), shifts)
