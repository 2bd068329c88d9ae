"""Rules for the primitives that read or write at an index."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from jmf_jax.apps.deploy.graph import Graph, Ids, UnsupportedError, result_kind, shaped


def moved_by_jax(equation: JaxprEqn, *operands: Any, **changes: Any) -> Ids:
    """Let JAX move the node numbers as it would the values."""
    given = (jnp.asarray(ids, jnp.int32) for ids in operands)
    return np.asarray(equation.primitive.bind(*given, **{**equation.params, **changes}))


def choices(graph: Graph, index: Ids, options: Sequence[Ids], kind: str) -> Ids:
    """`options[index]`, with the index held in range."""
    result, index = options[0], _clamped(graph, index, len(options) - 1)
    for i, option in enumerate(options[1:], 1):
        chosen = graph.map("ge", "bool", index, graph.number(i, "int32"))
        result = graph.map("select", kind, chosen, option, result)
    return result


def select(graph: Graph, equation: JaxprEqn, which: Ids, *cases: Ids) -> Ids:
    if shaped(equation.invars[0]).dtype == bool:
        return graph.map("select", result_kind(equation), which, cases[-1], cases[0])
    return choices(graph, which, cases, result_kind(equation))


def dynamic_slice(graph: Graph, equation: JaxprEqn, x: Ids, *starts: Ids) -> Ids:
    sizes = equation.params["slice_sizes"]
    first = np.arange(x.size).reshape(x.shape)[tuple(map(slice, sizes))]
    return _shifted(graph, x, first, dict(enumerate(starts)), sizes)


def gather(graph: Graph, equation: JaxprEqn, x: Ids, indices: Ids) -> Ids:
    params, kind = equation.params, result_kind(equation)
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    places = np.arange(x.size).reshape(x.shape)
    first = moved_by_jax(equation, places, np.zeros(indices.shape), fill_value=0)
    starts = {
        axis: np.expand_dims(indices[..., i], numbers.offset_dims)
        for i, axis in enumerate(numbers.start_index_map)
    }
    result = _shifted(graph, x, first, starts, sizes)
    if params["mode"] != jax.lax.GatherScatterMode.FILL_OR_DROP:
        return result
    for axis, start in starts.items():
        held = _clamped(graph, start, x.shape[axis] - sizes[axis])
        inside = graph.map("eq", "bool", start, graph.convert(held, graph.kind(start)))
        result = graph.map("select", kind, inside, result, graph.number(params["fill_value"], kind))
    return result


def dynamic_update_slice(graph: Graph, equation: JaxprEqn, x: Ids, new: Ids, *starts: Ids) -> Ids:
    return moved_by_jax(equation, x, new, *(_fixed(graph, start) for start in starts))


def scatter(graph: Graph, equation: JaxprEqn, x: Ids, indices: Ids, updates: Ids) -> Ids:
    """Where each update lands is read off the transpose of a scatter that adds."""
    at, params = _fixed(graph, indices).astype(np.int32), equation.params
    result, op = x.flatten(), equation.primitive.name[len("scatter-") :]
    if not op and params["update_jaxpr"] is not None:
        raise UnsupportedError("a function applied at an index")

    def add(values: Array) -> Array:
        return jax.lax.scatter_add(
            jnp.zeros(x.shape), at, values, params["dimension_numbers"], mode=params["mode"]
        )

    places = jax.vjp(add, jnp.zeros(updates.shape))[1](1.0 + jnp.arange(x.size).reshape(x.shape))[0]
    for place, update in zip(np.ravel(places).astype(int) - 1, updates.ravel().tolist()):
        if place >= 0:
            old = int(result[place])
            result[place] = graph.scalar(op, result_kind(equation), old, update) if op else update
    return result


def _fixed(graph: Graph, indices: Ids) -> np.ndarray:
    if (values := graph.values(indices)) is None:
        raise UnsupportedError("writing at a computed index")
    return values


def _clamped(graph: Graph, index: Ids, last: int) -> Ids:
    """As an int32 from 0 to `last`."""
    if (kind := graph.kind(index)) != "bool":
        index = graph.map("min", kind, index, graph.number(min(last, np.iinfo(kind).max), kind))
        if np.iinfo(kind).min:
            index = graph.map("max", kind, index, graph.number(0, kind))
    return graph.convert(index, "int32")


def _shifted(
    graph: Graph, x: Ids, first: np.ndarray, starts: dict[int, Ids], sizes: Sequence[int]
) -> Ids:
    """The elements of `x` at the flat places `first`, moved along each axis by its start."""
    places = graph.constants(first.astype(np.int32))
    for axis, start in starts.items():
        stride = graph.number(math.prod(x.shape[axis + 1 :]), "int32")
        shift = graph.map(
            "mul", "int32", _clamped(graph, start, x.shape[axis] - sizes[axis]), stride
        )
        places = graph.map("add", "int32", places, shift)
    return graph.look_up(x.ravel(), places)
