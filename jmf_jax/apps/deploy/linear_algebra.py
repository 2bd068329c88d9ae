"""Rules for matrix products, factors and solves."""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np
from jax.extend.core import JaxprEqn

from jmf_jax.apps.deploy.graph import Graph, Ids, Node, result_kind

_SMALLEST_LAYER = 64  # Weights. A smaller product is written out, which drops its zeros.


def dot(graph: Graph, equation: JaxprEqn, a: Ids, b: Ids) -> Ids:
    def arranged(x: Ids, summed: Sequence[int], batch: Sequence[int]) -> Ids:
        rest = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, summed, rest)]
        return x.transpose((*batch, *summed, *rest)).reshape(sizes)

    a, b = (graph.convert(x, result_kind(equation)) for x in (a, b))
    summed, batch = equation.params["dimension_numbers"]
    pairs = zip(arranged(a, summed[0], batch[0]), arranged(b, summed[1], batch[1]))
    return np.stack([_product(graph, result_kind(equation), *pair) for pair in pairs])


def _product(graph: Graph, kind: str, a: Ids, b: Ids) -> Ids:
    """aᵀ b. A large constant factor is a network's layer."""
    for weights, xs, axis in ((b, a, 0), (a, b, 1)):
        values = graph.values(weights) if kind == "real" else None
        if (
            values is not None
            and np.count_nonzero(values) >= max(_SMALLEST_LAYER, values.size / 2)
            and graph.values(xs) is None
        ):
            table = graph.vector(weights.ravel())
            layers = (
                Node("dense", kind, (table, graph.vector(x)), size=weights.shape[1]) for x in xs.T
            )
            return np.stack([graph.elements(graph.add(layer)) for layer in layers], axis)
    terms = (graph.map("mul", kind, row[:, None], other[None]) for row, other in zip(a, b))
    return graph.fold(
        "add", kind, [*terms, np.full((a.shape[1], b.shape[1]), graph.number(0, kind))]
    )


def _less_products(graph: Graph, total: Ids, a: Iterable[Ids], b: Iterable[Ids]) -> Ids:
    return graph.fold(
        "sub", "real", [total, *(graph.map("mul", "real", x, y) for x, y in zip(a, b))]
    )


def cholesky(graph: Graph, equation: JaxprEqn, x: Ids) -> Ids:
    a = np.moveaxis(x, (-2, -1), (0, 1))
    L = np.full(a.shape, graph.number(0))
    for j, i in itertools.combinations_with_replacement(range(len(a)), 2):
        rest = _less_products(graph, a[i, j], L[i, :j], L[j, :j])
        L[i, j] = (
            graph.map("sqrt", "real", rest) if i == j else graph.map("div", "real", rest, L[j, j])
        )
    # Where the matrix is not positive definite, JAX makes the whole factor NaN.
    lower, valid = np.tril_indices(len(a)), graph.map("gt", "bool", L[-1, -1], graph.number(0))
    L[lower] = graph.map("select", "real", valid, L[lower], graph.number(np.nan))
    return np.moveaxis(L, (0, 1), (-2, -1))


def triangular_solve(graph: Graph, equation: JaxprEqn, a: Ids, b: Ids) -> Ids:
    params = equation.params
    left, flipped = params["left_side"], params["transpose_a"] == params["left_side"]
    a = np.moveaxis(a, (-1, -2) if flipped else (-2, -1), (0, 1))[..., None]
    x, order = np.moveaxis(b, -2 if left else -1, 0).copy(), list(range(len(a)))
    order = order if params["lower"] != flipped else order[::-1]
    for done, i in enumerate(order):
        x[i] = _less_products(graph, x[i], a[i, order[:done]], x[order[:done]])
        x[i] = x[i] if params["unit_diagonal"] else graph.map("div", "real", x[i], a[i, i])
    return np.moveaxis(x, 0, -2 if left else -1)
