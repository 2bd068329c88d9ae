"""Translate a jaxpr into a `Graph`, one rule for each primitive."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array

from jmf_jax.core.errors import InputError
from jmf_jax.deploy.graph import Graph, Ids, Node, kind_of
from jmf_jax.deploy.operations import OPERATIONS

_SMALLEST_LAYER = 64  # Weights. A smaller product is written out, which drops its zeros.
_LARGEST_UNROLLED = 400  # Equations in all of a loop's turns.

Rule = Callable[..., Any]


class Function(NamedTuple):
    """`outputs` are the values to store in each named array."""

    graph: Graph
    outputs: dict[str, Ids]


class Loop:
    """`body` maps the array `in` (carried, fixed, this turn's) to `out` (carried, this turn's)."""

    def __init__(self, body: Function, turns: int, reverse: bool, *sizes: int) -> None:
        self.body, self.turns, self.reverse = body, turns, reverse
        self.carried, self.fixed, self.taken, self.given = sizes


def translate(
    function: Callable[..., dict[str, Array]], sizes: Mapping[str, int], real: type
) -> Function:
    """Of a function from named vectors to named arrays."""
    shapes = [jax.ShapeDtypeStruct((size,), real) for size in sizes.values()]
    jaxpr, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
    graph = Graph(real)
    found = evaluate(graph, jaxpr, *(graph.argument(name, size) for name, size in sizes.items()))
    return Function(graph, {name: ids.ravel() for name, ids in zip(sorted(results), found)})


def evaluate(graph: Graph, jaxpr: Any, *arguments: Ids) -> list[Ids]:
    consts, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    values = dict(
        zip((*jaxpr.constvars, *jaxpr.invars), (*map(graph.constants, consts), *arguments))
    )

    def read(variable: Any) -> Ids:
        if isinstance(variable, Literal):
            return graph.constants(np.asarray(variable.val, cast(Any, variable.aval).dtype))
        return values[variable]

    for equation in _needed(jaxpr):
        results = _apply(graph, equation, list(map(read, equation.invars)))
        results = results if equation.primitive.multiple_results else [results]
        for variable, ids in zip(equation.outvars, results):
            values[variable] = np.asarray(ids, int).reshape(variable.aval.shape)
    return list(map(read, jaxpr.outvars))


def _needed(jaxpr: Any) -> list[Any]:
    live, needed = {id(variable) for variable in jaxpr.outvars}, []
    for equation in reversed(jaxpr.eqns):
        if any(id(variable) in live for variable in equation.outvars):
            live.update(map(id, equation.invars))
            needed.append(equation)
    return needed[::-1]


def _apply(graph: Graph, equation: Any, operands: list[Ids]) -> Any:
    name, params = equation.primitive.name, equation.params
    if name in _RULES:
        return _RULES[name](graph, equation, *operands)
    if name in OPERATIONS and (name != "not" or _kind(equation) == "bool"):
        return graph.map(name, _kind(equation), *operands)
    if name in _LAYOUTS:
        return _LAYOUTS[name](*operands, **params)
    if name in _CALLS:
        return evaluate(graph, params.get("jaxpr") or params["call_jaxpr"], *operands)
    if not any(graph.values(ids) is None for ids in operands):
        given = (
            jnp.asarray(graph.values(ids), v.aval.dtype)
            for ids, v in zip(operands, equation.invars)
        )
        return jax.tree.map(graph.constants, equation.primitive.bind(*given, **params))
    raise _unsupported(name)


def _unsupported(what: str) -> InputError:
    return InputError(
        f"The primitive {what!r} cannot be written in C. Write f and h without it, or use --to "
        "stablehlo."
    )


def _kind(equation: Any) -> str:
    return kind_of(equation.outvars[0].aval.dtype)


def _broadcast(x: Ids, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any) -> Ids:
    added = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, added), shape)


def _slice(x: Ids, start_indices: Any, limit_indices: Any, strides: Any) -> Ids:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _same(x: Ids, **_: Any) -> Ids:
    return x


_CALLS = (
    "jit",
    "pjit",
    "closed_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "checkpoint",
    "remat2",
)
# These only move elements. The result is reshaped to the equation's own shape afterwards.
_LAYOUTS: dict[str, Rule] = {
    **dict.fromkeys(["squeeze", "copy", "copy_p", "stop_gradient", "name", "real"], _same),
    "optimization_barrier": lambda *xs: xs,
    "reshape": lambda x, dimensions, **_: x if dimensions is None else x.transpose(dimensions),
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "transpose": lambda x, permutation: x.transpose(permutation),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
    "tile": lambda x, reps: np.tile(x, reps),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
}


def _on_numbers(equation: Any, *operands: Any, **changes: Any) -> Ids:
    """Let JAX move the node numbers as it would the values."""
    given = (jnp.asarray(ids, jnp.int32) for ids in operands)
    return np.asarray(equation.primitive.bind(*given, **{**equation.params, **changes}))


def _choices(graph: Graph, index: Ids, options: Sequence[Ids], kind: str) -> Ids:
    """`options[index]`, with the index held in range."""
    result, index = options[0], graph.map("to_int", "int", index)
    for i, option in enumerate(options[1:], 1):
        result = graph.map(
            "select", kind, graph.map("ge", "bool", index, graph.number(i, "int")), option, result
        )
    return result


def _select(graph: Graph, equation: Any, which: Ids, *cases: Ids) -> Ids:
    if equation.invars[0].aval.dtype == bool:
        return graph.map("select", _kind(equation), which, cases[1], cases[0])
    return _choices(graph, which, cases, _kind(equation))


def _dynamic_slice(graph: Graph, equation: Any, x: Ids, *starts: Ids) -> Ids:
    for axis, (start, size) in enumerate(zip(starts, equation.params["slice_sizes"])):
        windows = [x.take(range(i, i + size), axis) for i in range(x.shape[axis] - size + 1)]
        x = _choices(graph, start, windows, _kind(equation))
    return x


def _fixed(graph: Graph, equation: Any, indices: Ids) -> np.ndarray:
    if (values := graph.values(indices)) is None:
        raise _unsupported(f"{equation.primitive.name} at a computed index")
    return values


def _gather(graph: Graph, equation: Any, x: Ids, indices: Ids) -> Ids:
    blank = graph.number(np.nan if _kind(equation) == "real" else 0, _kind(equation))
    if indices.shape[-1] > 1 or graph.values(indices) is not None:
        return _on_numbers(equation, x, _fixed(graph, equation, indices), fill_value=blank)
    numbers, shape = equation.params["dimension_numbers"], equation.outvars[0].aval.shape
    count = (
        x.shape[numbers.start_index_map[0]]
        - equation.params["slice_sizes"][numbers.start_index_map[0]]
        + 1
    )
    options = [
        _on_numbers(equation, x, np.full(indices.shape, i), fill_value=blank) for i in range(count)
    ]
    index = np.broadcast_to(np.expand_dims(indices[..., 0], numbers.offset_dims), shape)
    return _choices(graph, index, options, _kind(equation))


def _scatter(graph: Graph, equation: Any, x: Ids, indices: Ids, updates: Ids) -> Ids:
    """Where each update lands is read off the transpose of a scatter that adds."""
    at, params = _fixed(graph, equation, indices).astype(np.int32), equation.params

    def add(values: Array) -> Array:
        return jax.lax.scatter_add(
            jnp.zeros(x.shape), at, values, params["dimension_numbers"], mode=params["mode"]
        )

    places = jax.vjp(add, jnp.zeros(updates.shape))[1](1.0 + jnp.arange(x.size).reshape(x.shape))[0]
    result, op = x.flatten(), equation.primitive.name[len("scatter-") :]
    for place, update in zip(np.ravel(places).astype(int) - 1, updates.ravel().tolist()):
        if place >= 0:
            result[place] = (
                graph.scalar(op, _kind(equation), int(result[place]), update) if op else update
            )
    return result


def _folded(graph: Graph, op: str, kind: str, parts: Iterable[Ids]) -> Ids:
    return functools.reduce(functools.partial(graph.map, op, kind), parts)


def _reduce(op: str, graph: Graph, equation: Any, x: Ids) -> Ids:
    axes, shape = equation.params["axes"], equation.outvars[0].aval.shape
    if not x.size:
        return np.full(shape, graph.number(op in ("mul", "and"), _kind(equation)))
    return _folded(
        graph, op, _kind(equation), np.moveaxis(x, axes, range(len(axes))).reshape(-1, *shape)
    )


def _reduce_by(graph: Graph, equation: Any, x: Ids, *first: Ids) -> list[Ids]:
    if len(first) > 1:
        raise _unsupported("reduce of several arrays")
    axes, shape = equation.params["dimensions"], equation.outvars[0].aval.shape

    def combine(a: Ids, b: Ids) -> Ids:
        return evaluate(graph, equation.params["jaxpr"], np.asarray(a), np.asarray(b))[0]

    rows = np.moveaxis(x, axes, range(-len(axes), 0)).reshape(math.prod(shape), -1)
    return [np.array([functools.reduce(combine, row, first[0]) for row in rows])]


def _accumulate(op: str, graph: Graph, equation: Any, x: Ids) -> Ids:
    axis, order = equation.params["axis"], -1 if equation.params["reverse"] else 1
    parts = itertools.accumulate(
        np.moveaxis(x, axis, 0)[::order], functools.partial(graph.map, op, _kind(equation))
    )
    return np.stack(list(parts)[::order], axis)


def _extreme(beats: str, graph: Graph, equation: Any, x: Ids) -> Ids:
    (best, *others), kind = (
        np.moveaxis(x, equation.params["axes"][0], 0),
        kind_of(equation.invars[0].aval.dtype),
    )
    index = np.full(np.shape(best), graph.number(0, "int"))
    for i, other in enumerate(others, 1):
        better = graph.map(beats, "bool", other, best)
        best = graph.map("select", kind, better, other, best)
        index = graph.map("select", "int", better, graph.number(i, "int"), index)
    return index


def _integer_pow(graph: Graph, equation: Any, x: Ids) -> Ids:
    power, kind = equation.params["y"], _kind(equation)
    one = np.full(x.shape, graph.number(1, kind))
    product = _folded(graph, "mul", kind, [x] * abs(power) or [one])
    return product if power >= 0 else graph.map("div", kind, one, product)


def _dot(graph: Graph, equation: Any, a: Ids, b: Ids) -> Ids:
    def arranged(x: Ids, summed: Sequence[int], batch: Sequence[int]) -> Ids:
        rest = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, summed, rest)]
        return x.transpose((*batch, *summed, *rest)).reshape(sizes)

    summed, batch = equation.params["dimension_numbers"]
    pairs = zip(arranged(a, summed[0], batch[0]), arranged(b, summed[1], batch[1]))
    return np.stack([_product(graph, _kind(equation), *pair) for pair in pairs])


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
    return _folded(
        graph, "add", kind, [*terms, np.full((a.shape[1], b.shape[1]), graph.number(0, kind))]
    )


def _less_products(graph: Graph, total: Ids, a: Iterable[Ids], b: Iterable[Ids]) -> Ids:
    return _folded(
        graph, "sub", "real", [total, *(graph.map("mul", "real", x, y) for x, y in zip(a, b))]
    )


def _cholesky(graph: Graph, equation: Any, x: Ids) -> Ids:
    a = np.moveaxis(x, (-2, -1), (0, 1))
    L = np.full(a.shape, graph.number(0))
    for j, i in itertools.combinations_with_replacement(range(len(a)), 2):
        rest = _less_products(graph, a[i, j], L[i, :j], L[j, :j])
        L[i, j] = (
            graph.map("sqrt", "real", rest) if i == j else graph.map("div", "real", rest, L[j, j])
        )
    return np.moveaxis(L, (0, 1), (-2, -1))


def _triangular_solve(graph: Graph, equation: Any, a: Ids, b: Ids) -> Ids:
    params = equation.params
    left, flipped = params["left_side"], params["transpose_a"] == params["left_side"]
    a = np.moveaxis(a, (-1, -2) if flipped else (-2, -1), (0, 1))[..., None]
    x, order = np.moveaxis(b, -2 if left else -1, 0).copy(), list(range(len(a)))
    order = order if params["lower"] != flipped else order[::-1]
    for done, i in enumerate(order):
        x[i] = _less_products(graph, x[i], a[i, order[:done]], x[order[:done]])
        x[i] = x[i] if params["unit_diagonal"] else graph.map("div", "real", x[i], a[i, i])
    return np.moveaxis(x, 0, -2 if left else -1)


def _cond(graph: Graph, equation: Any, index: Ids, *operands: Ids) -> list[Ids]:
    branches = [evaluate(graph, branch, *operands) for branch in equation.params["branches"]]
    return [
        _choices(graph, index, options, kind_of(v.aval.dtype))
        for v, options in zip(equation.outvars, zip(*branches))
    ]


def _scan_parts(equation: Any) -> tuple[int, int]:
    """The numbers of fixed and of carried operands."""
    params = equation.params
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    fixed, carried, _ = params["ft_in"].unpack()
    return len(fixed), len(carried)


def _scan(graph: Graph, equation: Any, *operands: Ids) -> list[Ids]:
    body, turns, reverse = (equation.params[key] for key in ("jaxpr", "length", "reverse"))
    consts, carries = _scan_parts(equation)
    fixed, carry, xs = (
        operands[:consts],
        operands[consts : consts + carries],
        operands[consts + carries :],
    )
    if equation.params["unroll"] in range(1, turns) and turns * len(body.eqns) > _LARGEST_UNROLLED:
        return _loop(graph, equation, list(fixed), list(carry), list(xs))
    ys, order = [], -1 if reverse else 1
    for turn in range(turns)[::order]:
        results = evaluate(graph, body, *fixed, *carry, *(x[turn] for x in xs))
        carry = tuple(results[:carries])
        ys.append(results[carries:])
    return [*carry, *(np.stack(y[::order]) for y in zip(*ys))]


def _loop(
    graph: Graph, equation: Any, fixed: list[Ids], carry: list[Ids], xs: list[Ids]
) -> list[Ids]:
    """The body becomes a C function. Constants go into it, and all else is passed as reals."""
    body, turns, inner = equation.params["jaxpr"], equation.params["length"], Graph(graph.real)
    avals = [variable.aval for variable in getattr(body, "jaxpr", body).invars]
    known = [graph.values(ids) for ids in fixed]
    varying = [i for i, values in enumerate(known) if values is None]
    passed = [
        *range(len(fixed), len(fixed) + len(carry)),
        *varying,
        *range(len(fixed) + len(carry), len(avals)),
    ]
    given = dict(
        zip(
            passed,
            _unpacked(
                inner,
                inner.argument("in", sum(avals[i].size for i in passed)),
                [avals[i] for i in passed],
            ),
        )
    )
    arguments = (
        given[i] if i in given else inner.constants(np.asarray(known[i], aval.dtype))
        for i, aval in enumerate(avals)
    )
    out = _packed(inner, evaluate(inner, body, *arguments))

    first, steady = _packed(graph, carry), _packed(graph, [fixed[i] for i in varying])
    rows = [_packed(graph, [x[turn] for x in xs]) for turn in range(turns)]
    sizes = len(first), len(steady), len(rows[0]), len(out) - len(first)
    loop = Loop(Function(inner, {"out": out}), turns, equation.params["reverse"], *sizes)
    operand = graph.vector(np.concatenate([first, steady, *rows]))
    result = graph.elements(
        graph.add(Node("loop", "real", (operand,), loop, loop.carried + turns * loop.given))
    )
    shapes = [variable.aval for variable in getattr(body, "jaxpr", body).outvars]
    ys = [
        _unpacked(graph, row, shapes[len(carry) :])
        for row in result[loop.carried :].reshape(turns, loop.given)
    ]
    return [
        *_unpacked(graph, result[: loop.carried], shapes[: len(carry)]),
        *map(np.stack, zip(*ys)),
    ]


def _packed(graph: Graph, arrays: Sequence[Ids]) -> Ids:
    return np.concatenate(
        [np.zeros(0, int), *(graph.map("to_real", "real", np.ravel(ids)) for ids in arrays)]
    )


def _unpacked(graph: Graph, ids: Ids, avals: Sequence[Any]) -> list[Ids]:
    parts = np.split(ids, np.cumsum([aval.size for aval in avals], dtype=int))
    return [
        graph.map(f"to_{kind_of(aval.dtype)}", kind_of(aval.dtype), part).reshape(aval.shape)
        for part, aval in zip(parts, avals)
    ]


_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
_RULES: dict[str, Rule] = {
    **{f"reduce_{name}": functools.partial(_reduce, op) for name, op in _REDUCTIONS.items()},
    **{f"cum{name}": functools.partial(_accumulate, op) for name, op in _REDUCTIONS.items()},
    **{f"scatter{op}": _scatter for op in ("", "-add", "-sub", "-mul", "-min", "-max")},
    "argmax": functools.partial(_extreme, "gt"),
    "argmin": functools.partial(_extreme, "lt"),
    "convert_element_type": lambda g, e, x: g.map(f"to_{_kind(e)}", _kind(e), x),
    "add_any": lambda g, e, a, b: g.map("add", _kind(e), a, b),
    "square": lambda g, e, x: g.map("mul", _kind(e), x, x),
    "one_minus_square": lambda g, e, x: g.map(
        "sub", "real", g.number(1), g.map("mul", "real", x, x)
    ),
    "clamp": lambda g, e, low, x, high: g.map(
        "min", _kind(e), g.map("max", _kind(e), x, low), high
    ),
    "round": lambda g, e, x: g.map("rint" if e.params["rounding_method"] else "round", "real", x),
    "iota": lambda g, e: g.constants(
        np.indices(e.params["shape"], e.params["dtype"])[e.params["dimension"]]
    ),
    "pad": lambda g, e, x, value: _on_numbers(e, x, value),
    "dynamic_update_slice": lambda g, e, x, new, *at: _on_numbers(
        e, x, new, *(_fixed(g, e, i) for i in at)
    ),
    "reduce": _reduce_by,
    "select_n": _select,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "integer_pow": _integer_pow,
    "dot_general": _dot,
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
    "cond": _cond,
    "scan": _scan,
}
