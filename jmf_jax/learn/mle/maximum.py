"""Find the maximum of a likelihood from many starts, whatever the offsets and units of the data."""

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jmf_jax._utils.errors import DivergenceError
from jmf_jax._utils.pytree import replace
from jmf_jax.learn.em import has_collapsed, solutions, stretches_in_turn
from jmf_jax.learn.mle.lbfgs import Points, minimise
from jmf_jax.learn.mle.likelihood import Coordinates, Usage, nll_and_gradient, row_scores
from jmf_jax.model.constraints import Constraints
from jmf_jax.model.model import with_shifts
from jmf_jax.model.trajectories import Trajectories, real_rows

Vector = Float[np.ndarray, "n"]
Basis = Float[np.ndarray, "n n"]  # Its columns are directions in which to move a vector.
Labels = Int[np.ndarray, "start trajectory time"]

STARTS = 24
EM_STARTS, _EM_TRIED = 4, 12  # So many of the points that EM reaches are taken to the maximum.
_ITERATIONS, _LABELLED_ITERATIONS = 250, 40
_TOLERANCE = 1e-6  # In nats that a further step promises.
_COLLINEAR = 1e-7  # A singular value of the normalised scores below which they are dependent.
# A mode has collapsed if its variance is this far below the widest mode's; or a hundredth of
# that mode's, on fewer rows than this.
_COLLAPSED_RATIO, _FEW_ROWS = 1e-7, 8
COLLAPSE = (
    "The likelihood has no maximum that was found: a mode's variance collapsed onto a few rows, or "
    "onto rows of one value. Share R among the modes, give it a floor, or use fewer modes."
)


class Problem:
    """The likelihood of some recordings, evaluated at `width` points at a time."""

    def __init__(self, space: Coordinates, data: Trajectories, width: int) -> None:
        self.space, self.data, self.width = space, data, width
        self.given = jax.device_put((space, data))
        own = np.full(data.observations.shape[:2], -1) if data.modes is None else data.modes
        self.labels = np.tile(np.asarray(own, np.int32), (width, 1, 1))

    def evaluate(
        self, points: Points, labels: Labels | None = None
    ) -> tuple[tuple[np.ndarray, Usage], Points]:
        padded = np.resize(points, (-(-len(points) // self.width), self.width, points.shape[1]))
        labels = self.labels if labels is None else labels
        parts = [jax.device_get(nll_and_gradient(part, labels, *self.given)) for part in padded]
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[: len(points)], *parts)

    def descended(
        self,
        starts: Points,
        bases: Float[np.ndarray, "start n n"],
        labels: Labels | None = None,
        longest: float = 2.0,
    ) -> tuple[Points, np.ndarray]:
        """L-BFGS from each start, in its own basis. The value of a collapsed fit is inf."""

        def placed(steps: Points) -> Points:
            return starts + np.einsum("sij,sj->si", bases, steps)

        def objective(steps: Points) -> tuple[np.ndarray, Points]:
            (values, _), gradients = self.evaluate(placed(steps), labels)
            return values, np.einsum("si,sij->sj", gradients, bases)

        iterations = _ITERATIONS if labels is None else _LABELLED_ITERATIONS
        points = placed(minimise(objective, 0 * starts, iterations, _TOLERANCE, longest)[0])
        (values, usage), _ = self.evaluate(points, labels)
        return points, np.where(_collapsed(usage) | np.isnan(values), np.inf, values)

    def maximum_near(self, point: Vector) -> tuple[Points, np.ndarray]:
        bases = np.tile(self.basis(point)[0], (self.width, 1, 1))
        return self.descended(np.tile(point, (self.width, 1)), bases)

    def basis(
        self, point: Vector, labels: np.ndarray | None = None, rows: float = 1
    ) -> tuple[Basis, Vector]:
        """Directions about which so many rows say equally much, and each number's own information.

        They come from the outer product of the rows' scores (Berndt et al., 1974).
        The statistics' weights have no units, so a step in them is never longer than 1.
        """
        scores = row_scores(point, self.labels[0] if labels is None else labels, *self.given)
        scores = np.nan_to_num(np.asarray(scores)[real_rows(self.data)], posinf=0, neginf=0)
        scores = np.vstack(
            [scores * np.sqrt(rows / len(scores)), np.diag(~self.space.is_parameter)]
        )
        norms = np.linalg.norm(scores, axis=0)
        norms = np.where(norms > 1e-12, norms, 1)
        _, sizes, axes = np.linalg.svd(scores / norms, full_matrices=False)
        return axes.T / np.where(sizes > _COLLINEAR, sizes, 1) / norms[:, None], norms

    def curvature(self, point: Vector, basis: Basis) -> tuple[float, Vector, Basis, Basis]:
        """The value, then the gradient and the Hessian in a basis, and that basis.

        Directions that curve more than the scores said are shortened, so that differences hold.
        """
        step = 1e-4
        for last in (False, False, True):
            (values, _), slopes = self.evaluate(point + np.vstack([0 * point, step * basis.T]))
            hessian = np.nan_to_num((slopes[1:] - slopes[0]) @ basis / step)
            if last or np.diag(hessian).max() < 100:
                break
            basis = basis / np.sqrt(np.maximum(np.diag(hessian), 1))
        return values[0], slopes[0] @ basis, (hessian + hessian.T) / 2, basis


def maxima_from_em(
    search: Problem, constraints: Constraints, seed: int
) -> tuple[Points, np.ndarray]:
    """For a model with no state. The likeliest of EM's results go first, with the guess itself."""
    space, template = search.space, search.space.tunable.template
    found = solutions(template.model, search.data, constraints, seed, _EM_TRIED, robust=False)
    found = [each for each in found if "R" in constraints.known or not has_collapsed(each)]
    starts = [np.zeros(len(space.names))] + [
        space.vector(
            replace(
                template, model=with_shifts(template.model, fit.shifts), statistics=fit.statistics
            )
        )
        for fit, *_ in sorted(found, key=lambda each: -each.log_likelihood)
    ]
    for first in range(0, len(starts), search.width):
        some = np.resize(starts[first : first + search.width], (search.width, len(space.names)))
        points, values = search.descended(some, np.array([search.basis(each)[0] for each in some]))
        if np.isfinite(values).any():
            return points, values
    raise DivergenceError(COLLAPSE)


def maxima(search: Problem, seed: int) -> tuple[Points, np.ndarray]:
    """For a model with a state. Half of the starts lie about the guess.

    The others are first fitted to made-up labels, which make every mode fit some of the data.
    """
    rng, size, half = np.random.default_rng(seed), len(search.space.names), STARTS // 2
    distances = np.concatenate([np.linspace(0, 1.2, half), np.zeros(half)])
    starts, labels = distances[:, None] * rng.normal(size=(STARTS, size)), search.labels.copy()
    if search.data.modes is None:
        modes, real = len(search.space.tunable.template.model.modes), real_rows(search.data)
        labels[half:] = np.where(real, stretches_in_turn(real, modes, half, rng), -1)
    bases = np.tile(np.eye(size), (STARTS, 1, 1))
    bases[half:] = search.basis(starts[-1], labels[-1])[0]
    starts = search.descended(starts, bases, labels)[0]
    if not np.isfinite(search.evaluate(starts)[0][0]).any():
        raise DivergenceError(
            "The likelihood is not finite at any start. Check f, h and the statistics at the "
            "guesses."
        )
    bases[half:] = search.basis(starts[-1], labels[-1])[0]
    points, values = search.descended(starts, bases)
    if not np.isfinite(values).any():
        raise DivergenceError(COLLAPSE)
    return points, values


def _collapsed(usage: Usage) -> Bool[np.ndarray, "start"]:
    rows = np.asarray(usage.rows)[..., None]
    used = np.where(rows > 0.5, usage.log_variance, np.nan)
    ratio = np.exp(used - np.fmax.reduce(used, axis=1, keepdims=True))
    return ((ratio < _COLLAPSED_RATIO) | ((ratio < 0.01) & (rows < _FEW_ROWS))).any((1, 2))
