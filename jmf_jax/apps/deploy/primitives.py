"""Translate a jaxpr into a `Graph`, one rule for each primitive."""

import functools
import itertools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn, Literal, Var
from jaxtyping import Array

from jmf_jax._utils.errors import InputError
from jmf_jax.apps.deploy import indexing, linear_algebra
from jmf_jax.apps.deploy.equivalents import EQUIVALENTS
from jmf_jax.apps.deploy.graph import (
    Graph,
    Ids,
    Node,
    UnsupportedError,
    kind_of,
    result_kind,
    shaped,
)
from jmf_jax.apps.deploy.operations import OPERATIONS, SHIFTS, is_integer

_PACKAGE = str(Path(__file__).parents[2]) + os.sep
_PIECE = 16  # Bits. A loop passes an integer in pieces that a float32 holds exactly.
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


class Branch:
    """`body` maps `in` to `out` if the number before `in` is not zero. Otherwise `out` is zeros."""

    def __init__(self, body: Function) -> None:
        self.body = body


def translate(
    function: Callable[..., dict[str, Array]], sizes: Mapping[str, int], real: type
) -> Function:
    """Of a function from named vectors to named arrays."""
    shapes = [jax.ShapeDtypeStruct((size,), real) for size in sizes.values()]
    jaxpr, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
    graph = Graph(real)
    try:
        found = evaluate(graph, jaxpr, *(graph.argument(*each) for each in sizes.items()))
    except UnsupportedError as error:
        called = f"{error.function} (it needs {error})" if error.function else error
        raise InputError(
            f"{error.place or 'The filter'} uses {called}, which cannot be written in C. "
            "Write it another way, or use --to stablehlo."
        ) from None
    return Function(graph, {name: ids.ravel() for name, ids in zip(sorted(results), found)})


def evaluate(graph: Graph, jaxpr: Any, *arguments: Ids) -> list[Ids]:
    consts, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    values = dict(
        zip((*jaxpr.constvars, *jaxpr.invars), (*map(graph.constants, consts), *arguments))
    )

    def read(variable: Var | Literal) -> Ids:
        if isinstance(variable, Literal):
            return graph.constants(np.asarray(variable.val, shaped(variable).dtype))
        return values[variable]

    for equation in _needed(jaxpr):
        try:
            results = _apply(graph, equation, list(map(read, equation.invars)))
        except UnsupportedError as error:
            _locate(error, equation)
            raise
        results = results if equation.primitive.multiple_results else [results]
        for variable, ids in zip(equation.outvars, results):
            arranged = np.asarray(ids, int).reshape(shaped(variable).shape)
            values[variable] = _rounded(graph, arranged, shaped(variable).dtype)
    return list(map(read, jaxpr.outvars))


def _locate(error: UnsupportedError, equation: JaxprEqn) -> None:
    """Note the call that led to the error, if it is in the user's code. The outermost one stays."""
    place = source_info_util.summarize(equation.source_info)
    if place and not place.startswith(_PACKAGE):
        error.place, error.function = place, equation.params.get("name", "").lstrip("_")


def _rounded(graph: Graph, ids: Ids, dtype: np.dtype) -> Ids:
    if kind_of(dtype) == "real" and dtype.itemsize < np.dtype(graph.real).itemsize:
        return graph.map(f"as_{dtype.name}", "real", ids)
    return ids


def _needed(jaxpr: Any) -> list[JaxprEqn]:
    live, needed = {id(variable) for variable in jaxpr.outvars}, []
    for equation in reversed(jaxpr.eqns):
        if any(id(variable) in live for variable in equation.outvars):
            live.update(map(id, equation.invars))
            needed.append(equation)
    return needed[::-1]


def _apply(graph: Graph, equation: JaxprEqn, operands: list[Ids]) -> Any:
    name, params = equation.primitive.name, equation.params
    if name in _RULES:
        return _RULES[name](graph, equation, *operands)
    # JAX keeps some functions whole, such as `searchsorted`, and can write them out itself.
    equivalent = (
        equation.primitive.to_lojax if name == "call_hi_primitive" else EQUIVALENTS.get(name)
    )
    if equivalent is not None:
        shapes = (jax.ShapeDtypeStruct(shaped(v).shape, shaped(v).dtype) for v in equation.invars)
        jaxpr = jax.make_jaxpr(functools.partial(equivalent, **params))(*shapes)
        results = evaluate(graph, jaxpr, *operands)
        return results if equation.primitive.multiple_results else results[0]
    if name in OPERATIONS or name in SHIFTS:
        return graph.map(name, result_kind(equation), *operands)
    if name in _LAYOUTS:
        return _LAYOUTS[name](*operands, **params)
    if name in _CALLS:
        return evaluate(graph, _inner_programs(equation)[0], *operands)
    if not any(graph.values(ids) is None for ids in operands):
        given = (
            jnp.asarray(graph.values(ids), shaped(v).dtype)
            for ids, v in zip(operands, equation.invars)
        )
        return jax.tree.map(graph.constants, equation.primitive.bind(*given, **params))
    raise UnsupportedError(f"the primitive {name!r}")


def _broadcast(
    x: Ids, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: object
) -> Ids:
    added = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, added), shape)


def _slice(
    x: Ids,
    start_indices: Sequence[int],
    limit_indices: Sequence[int],
    strides: Sequence[int] | None,
) -> Ids:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _same(x: Ids, **_: object) -> Ids:
    return x


_CALLS = (
    "jit",
    "pjit",
    "closed_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "custom_vmap_call",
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


def _reduce(op: str, graph: Graph, equation: JaxprEqn, x: Ids) -> Ids:
    axes, shape = equation.params["axes"], shaped(equation.outvars[0]).shape
    if not x.size:
        return np.full(shape, graph.number(op in ("mul", "and"), result_kind(equation)))
    return graph.fold(
        op, result_kind(equation), np.moveaxis(x, axes, range(len(axes))).reshape(-1, *shape)
    )


def _reduce_by(graph: Graph, equation: JaxprEqn, x: Ids, *first: Ids) -> list[Ids]:
    if len(first) > 1:
        raise UnsupportedError("a reduction of several arrays")
    axes, shape = equation.params["dimensions"], shaped(equation.outvars[0]).shape

    def combine(a: Ids, b: Ids) -> Ids:
        return evaluate(graph, equation.params["jaxpr"], np.asarray(a), np.asarray(b))[0]

    rows = np.moveaxis(x, axes, range(-len(axes), 0)).reshape(
        math.prod(shape), math.prod(x.shape[axis] for axis in axes)
    )
    return [np.array([functools.reduce(combine, row, first[0]) for row in rows], int)]


def _accumulate(op: str, graph: Graph, equation: JaxprEqn, x: Ids) -> Ids:
    axis, order = equation.params["axis"], -1 if equation.params["reverse"] else 1
    parts = itertools.accumulate(
        np.moveaxis(x, axis, 0)[::order], functools.partial(graph.map, op, result_kind(equation))
    )
    return np.stack(list(parts)[::order], axis)


def _integer_pow(graph: Graph, equation: JaxprEqn, x: Ids) -> Ids:
    power, kind = equation.params["y"], result_kind(equation)
    one = np.full(x.shape, graph.number(1, kind))
    product = graph.fold("mul", kind, [x] * abs(power) or [one])
    return product if power >= 0 else graph.map("div", kind, one, product)


def _bitcast(graph: Graph, equation: JaxprEqn, x: Ids) -> Ids:
    given, wanted = shaped(equation.invars[0]).dtype, shaped(equation.outvars[0]).dtype
    kinds, bits = (kind_of(given), kind_of(wanted)), 8 * given.itemsize
    if given.itemsize != wanted.itemsize or ("real" in kinds and bits < 32):
        raise UnsupportedError(f"the bits of {given} as {wanted}")
    if kinds[0] == "real":
        x = graph.map("to_bits", f"int{bits}", x)
    if kinds[1] == "real":
        return graph.map(f"from_bits{bits}", "real", graph.convert(x, f"int{bits}"))
    return graph.convert(x, kinds[1])


def _nextafter(graph: Graph, equation: JaxprEqn, x: Ids, towards: Ids) -> Ids:
    if (dtype := shaped(equation.outvars[0]).dtype) != graph.real:
        raise UnsupportedError(f"the next {dtype}")
    return graph.map("nextafter", "real", x, towards)


def _linear_solve(graph: Graph, equation: JaxprEqn, *operands: Ids) -> list[Ids]:
    """The operands are the constants of four functions, then the right-hand sides."""
    ends = np.cumsum(equation.params["const_lengths"])
    solve = equation.params["jaxprs"].solve
    return evaluate(graph, solve, *operands[ends[1] : ends[2]], *operands[ends[3] :])


def _cond(graph: Graph, equation: JaxprEqn, index: Ids, *operands: Ids) -> list[Ids]:
    """Branches are all worked out and then chosen from, except those that hold a long loop."""
    branches = [
        _branch(graph, branch, index, number, operands)
        if _has_loop(branch)
        else evaluate(graph, branch, *operands)
        for number, branch in enumerate(equation.params["branches"])
    ]
    return [
        indexing.choices(graph, index, options, kind_of(shaped(v).dtype))
        for v, options in zip(equation.outvars, zip(*branches))
    ]


def _branch(
    graph: Graph, jaxpr: Any, index: Ids, number: int, operands: Sequence[Ids]
) -> list[Ids]:
    varying = [i for i, ids in enumerate(operands) if graph.values(ids) is None]
    body = _function_of(graph, jaxpr, operands, varying)
    taken = graph.map("eq", "bool", index, graph.number(number, graph.kind(index)))
    operand = graph.vector(_packed(graph, [taken, *(operands[i] for i in varying)]))
    node = Node("branch", "real", (operand,), Branch(body), len(body.outputs["out"]))
    return _unpacked(graph, graph.elements(graph.add(node)), _results(jaxpr))


def _inner_programs(equation: JaxprEqn) -> list[Any]:
    params = equation.params
    called = [params[key] for key in ("jaxpr", "call_jaxpr", "call") if params.get(key)]
    return called or list(params.get("branches", ()))


def _equations(jaxpr: Any) -> int:
    """How many there are once every loop is written out."""
    return sum(
        each.params.get("length", 1) * sum(map(_equations, _inner_programs(each))) or 1
        for each in jaxpr.eqns
    )


def _is_loop(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "scan":
        return False
    body, turns, unroll = (equation.params[key] for key in ("jaxpr", "length", "unroll"))
    return unroll in range(1, turns) and turns * _equations(body) > _LARGEST_UNROLLED


def _has_loop(jaxpr: Any) -> bool:
    return any(_is_loop(e) or any(map(_has_loop, _inner_programs(e))) for e in jaxpr.eqns)


def _scan_parts(equation: JaxprEqn) -> tuple[int, int]:
    """The numbers of fixed and of carried operands."""
    params = equation.params
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    fixed, carried, _ = params["ft_in"].unpack()
    return len(fixed), len(carried)


def _scan(graph: Graph, equation: JaxprEqn, *operands: Ids) -> list[Ids]:
    body, turns, reverse = (equation.params[key] for key in ("jaxpr", "length", "reverse"))
    consts, carries = _scan_parts(equation)
    fixed = operands[:consts]
    carry = operands[consts : consts + carries]
    xs = operands[consts + carries :]
    if _is_loop(equation):
        return _loop(graph, equation, list(fixed), list(carry), list(xs))
    ys, order = [], -1 if reverse else 1
    for turn in range(turns)[::order]:
        results = evaluate(graph, body, *fixed, *carry, *(x[turn] for x in xs))
        carry = tuple(results[:carries])
        ys.append(results[carries:])
    return [*carry, *(np.stack(y[::order]) for y in zip(*ys))]


def _loop(
    graph: Graph, equation: JaxprEqn, fixed: list[Ids], carry: list[Ids], xs: list[Ids]
) -> list[Ids]:
    body, turns = equation.params["jaxpr"], equation.params["length"]
    varying = [i for i, ids in enumerate(fixed) if graph.values(ids) is None]
    carried = range(len(fixed), len(fixed) + len(carry))
    passed = [*carried, *varying, *range(carried.stop, carried.stop + len(xs))]
    function = _function_of(graph, body, fixed, passed)

    first, steady = _packed(graph, carry), _packed(graph, [fixed[i] for i in varying])
    rows = [_packed(graph, [x[turn] for x in xs]) for turn in range(turns)]
    sizes = len(first), len(steady), len(rows[0]), len(function.outputs["out"]) - len(first)
    loop = Loop(function, turns, equation.params["reverse"], *sizes)
    operand = graph.vector(np.concatenate([first, steady, *rows]))
    result = graph.elements(
        graph.add(Node("loop", "real", (operand,), loop, loop.carried + turns * loop.given))
    )
    shapes = _results(body)
    ys = [
        _unpacked(graph, row, shapes[len(carry) :])
        for row in result[loop.carried :].reshape(turns, loop.given)
    ]
    return [
        *_unpacked(graph, result[: loop.carried], shapes[: len(carry)]),
        *map(np.stack, zip(*ys)),
    ]


def _function_of(graph: Graph, jaxpr: Any, operands: Sequence[Ids], passed: list[int]) -> Function:
    """A C function that is `passed` those arguments as reals. The others are constants."""
    inner = Graph(graph.real)
    avals = [shaped(variable) for variable in getattr(jaxpr, "jaxpr", jaxpr).invars]
    size = sum(avals[i].size * _pieces(kind_of(avals[i].dtype)) for i in passed)
    parts = _unpacked(inner, inner.argument("in", size), [avals[i] for i in passed])
    given = dict(zip(passed, parts))
    arguments = (
        given[i] if i in given else inner.constants(np.asarray(graph.values(operands[i]), a.dtype))
        for i, a in enumerate(avals)
    )
    return Function(inner, {"out": _packed(inner, evaluate(inner, jaxpr, *arguments))})


def _results(jaxpr: Any) -> list[Any]:
    return [shaped(variable) for variable in getattr(jaxpr, "jaxpr", jaxpr).outvars]


def _pieces(kind: str) -> int:
    return max(np.iinfo(kind).bits // _PIECE, 1) if is_integer(kind) else 1


def _packed(graph: Graph, arrays: Sequence[Ids]) -> Ids:
    parts = [np.zeros(0, int)]
    for ids in map(np.ravel, arrays):
        if (count := _pieces(kind := graph.kind(ids))) > 1:
            shifts = graph.constants(np.arange(count, dtype=kind) * _PIECE)[:, None]
            ids = graph.convert(graph.map("shift_right_logical", kind, ids, shifts), "uint16")
        parts.append(graph.convert(ids.ravel(), "real"))
    return np.concatenate(parts)


def _unpacked(graph: Graph, ids: Ids, avals: Sequence[Any]) -> list[Ids]:
    kinds = [kind_of(aval.dtype) for aval in avals]
    ends = np.cumsum([aval.size * _pieces(kind) for aval, kind in zip(avals, kinds)], dtype=int)
    arrays = []
    for part, aval, kind in zip(np.split(ids, ends), avals, kinds):
        whole = graph.convert(part, kind)
        if (count := _pieces(kind)) > 1:
            shifts = graph.constants(np.arange(count, dtype=kind) * _PIECE)[:, None]
            shifted = graph.map("shift_left", kind, whole.reshape(count, -1), shifts)
            whole = graph.fold("or", kind, shifted)
        arrays.append(whole.reshape(aval.shape))
    return arrays


_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
_RULES: dict[str, Rule] = {
    **{f"reduce_{name}": functools.partial(_reduce, op) for name, op in _REDUCTIONS.items()},
    **{f"cum{name}": functools.partial(_accumulate, op) for name, op in _REDUCTIONS.items()},
    **{f"scatter{op}": indexing.scatter for op in ("", "-add", "-sub", "-mul", "-min", "-max")},
    "convert_element_type": lambda g, e, x: g.convert(x, result_kind(e)),
    "bitcast_convert_type": _bitcast,
    "round": lambda g, e, x: g.map("rint" if e.params["rounding_method"] else "round", "real", x),
    "nextafter": _nextafter,
    "iota": lambda g, e: g.constants(
        np.indices(e.params["shape"], e.params["dtype"])[e.params["dimension"]]
    ),
    "pad": lambda g, e, x, value: indexing.moved_by_jax(e, x, value),
    "dynamic_update_slice": indexing.dynamic_update_slice,
    "reduce": _reduce_by,
    "select_n": indexing.select,
    "dynamic_slice": indexing.dynamic_slice,
    "gather": indexing.gather,
    "integer_pow": _integer_pow,
    "dot_general": linear_algebra.dot,
    "cholesky": linear_algebra.cholesky,
    "triangular_solve": linear_algebra.triangular_solve,
    "custom_linear_solve": _linear_solve,
    "cond": _cond,
    "scan": _scan,
}
