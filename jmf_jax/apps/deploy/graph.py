"""A program as numbered scalar operations, with constants folded and repeats shared.

An array is a NumPy array of node numbers, so reshaping costs nothing. Only the layers of a network
stay vectors, which become loops.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple, cast

import numpy as np
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Literal, Var
from jaxtyping import ArrayLike, Int

from jmf_jax._utils import limits
from jmf_jax.apps.deploy.operations import (
    OPERATIONS,
    Operation,
    integer_operations,
    is_integer,
    wrapped,
)

Ids = Int[np.ndarray, "*shape"]

_SHORTEST_LOOP = 8  # Elements. A shorter vector is quicker as scalars.
_MOST_NODES = 3_000_000  # A minute's work here, and more than a C compiler takes.


class Node(NamedTuple):
    """`kind` is "real", "bool" or an integer type's name. A scalar's `size` is 0."""

    op: str
    kind: str
    args: tuple[int, ...] = ()
    detail: Any = None
    size: int = 0


class UnsupportedError(Exception):
    """What cannot be written in C. `function` and `place` say where the user's code calls it."""

    function = place = ""


def kind_of(dtype: np.dtype) -> str:
    kind = getattr(dtype, "kind", None)
    if kind not in ("f", "b", "i", "u"):
        raise UnsupportedError(f"values of type {dtype}")
    return {"f": "real", "b": "bool"}.get(kind, dtype.name)


def numpy_type(kind: str) -> str:
    return "float64" if kind == "real" else kind


def shaped(variable: Var | Literal) -> ShapedArray:
    return cast(ShapedArray, variable.aval)


def result_kind(equation: JaxprEqn) -> str:
    return kind_of(shaped(equation.outvars[0]).dtype)


class Graph:
    def __init__(self, real: type) -> None:
        self.real = real
        self.nodes: list[Node] = []
        self._known: dict[Node, int] = {}

    def add(self, node: Node) -> int:
        if (number := self._known.setdefault(node, len(self.nodes))) == len(self.nodes):
            self.nodes.append(node)
            limits.check(
                "the C code's number of operations", number, _MOST_NODES, "Try --to stablehlo."
            )
        return number

    def number(self, value: Any, kind: str = "real") -> int:
        """A real is held as text, which tells -0 from 0 and lets NaN equal itself."""
        if kind == "real":
            return self.add(Node("const", kind, detail=repr(float(self.real(value)))))
        value = bool(value) if kind == "bool" else wrapped(int(value), kind)
        return self.add(Node("const", kind, detail=value))

    def constants(self, values: ArrayLike) -> Ids:
        array = np.asarray(values)
        kind, flat = kind_of(array.dtype), array.ravel()
        _, firsts, index = np.unique(
            flat.view(f"u{flat.itemsize}"), return_index=True, return_inverse=True
        )
        return np.array([self.number(v, kind) for v in flat[firsts]], int)[index].reshape(
            array.shape
        )

    def values(self, ids: Ids) -> np.ndarray | None:
        """The array, if all of it is constant."""
        nodes = [self.nodes[i] for i in np.ravel(ids)]
        if any(node.op != "const" for node in nodes):
            return None
        return np.array([n.detail for n in nodes], numpy_type(self.kind(ids))).reshape(
            np.shape(ids)
        )

    def kind(self, ids: Ids) -> str:
        return self.nodes[np.ravel(ids)[0]].kind if np.size(ids) else "real"

    def convert(self, ids: Ids, kind: str) -> Ids:
        if (given := self.kind(ids)) == kind:
            return ids
        to_integer = "saturate" if given == "real" else "wrap"
        return self.map(to_integer if is_integer(kind) else f"to_{kind}", kind, ids)

    def look_up(self, table: Ids, places: Ids) -> Ids:
        """`table[places]`, where the places are nodes too, and in range."""
        if (known := self.values(places)) is not None:
            return table[known.astype(int)]
        vector, kind = self.vector(table), self.kind(table)
        found = [self.add(Node("look_up", kind, (vector, i))) for i in places.ravel().tolist()]
        return np.reshape(found, places.shape)

    def argument(self, name: str, size: int) -> Ids:
        return self.elements(self.add(Node("argument", "real", detail=name, size=size)))

    def elements(self, vector: int) -> Ids:
        node = self.nodes[vector]
        return np.array(
            [self.add(Node("at", node.kind, (vector,), i)) for i in range(node.size)], int
        )

    def operation(self, node: Node) -> Operation:
        special = integer_operations(node.kind) if is_integer(node.kind) else {}
        return special.get(node.op) or OPERATIONS[node.op]

    def scalar(self, op: str, kind: str, *args: int) -> int:
        nodes = [self.nodes[arg] for arg in args]
        known = [
            None if n.op != "const" else self.real(n.detail) if n.kind == "real" else n.detail
            for n in nodes
        ]
        node = Node(op, kind, tuple(sorted(args)) if op in ("add", "mul") else args)
        if None not in known:
            with np.errstate(all="ignore"):
                return self.number(self.operation(node)[0](*known), kind)
        if op == "sub" and nodes[1].op == "neg":
            return self.scalar("add", kind, args[0], nodes[1].args[0])
        if op == "select" and (known[0] is not None or args[1] == args[2]):
            return args[1] if known[0] else args[2]
        if op in ("mul", "and") and 0 in known:
            return self.number(0, kind)
        if kind == "bool" and op == "or" and True in known:
            return self.number(True, kind)
        neutral = {
            "add": 0,
            "sub": 0,
            "mul": 1,
            "div": 1,
            "or": 0,
            "and": 1 if kind == "bool" else -1,
        }
        if op in neutral and known[1] == neutral[op]:
            return args[0]
        if op in neutral and op not in ("sub", "div") and known[0] == neutral[op]:
            return args[1]
        if (
            len(args) == 2
            and args[0] == args[1]
            and nodes[0].kind != "real"
            and op in ("eq", "le", "ge", "ne", "lt", "gt")
        ):
            return self.number(op in ("eq", "le", "ge"), kind)
        return self.add(node)

    def map(self, op: str, kind: str, *operands: Ids | int) -> Ids:
        arrays = np.broadcast_arrays(*operands)
        shape = arrays[0].shape
        result = np.empty(shape, int)
        if not result.size:
            return result
        width = shape[-1] if shape else 1
        for out, *rows in zip(*(array.reshape(-1, width) for array in (result, *arrays))):
            if width >= _SHORTEST_LOOP and any(map(self._is_layer, rows)):
                args = tuple(
                    int(row[0]) if (row == row[0]).all() else self.vector(row) for row in rows
                )
                out[:] = self.elements(self.add(Node(op, kind, args, size=width)))
            else:
                out[:] = [
                    self.scalar(op, kind, *args) for args in zip(*(row.tolist() for row in rows))
                ]
        return result

    def fold(self, op: str, kind: str, parts: Iterable[Ids]) -> Ids:
        return functools.reduce(functools.partial(self.map, op, kind), parts)

    def vector(self, row: Ids) -> int:
        """These scalars side by side in memory: where they already lie, if they do."""
        size, first = len(row), self.nodes[row[0]]
        if (values := self.values(row)) is not None:
            return self.add(Node("table", first.kind, detail=values.tobytes(), size=size))
        if not self._is_contiguous(row):
            return self.add(Node("pack", first.kind, tuple(row.tolist()), size=size))
        if size == self.nodes[first.args[0]].size:
            return first.args[0]
        return self.add(Node("view", first.kind, first.args, first.detail, size))

    def _is_contiguous(self, row: Ids) -> bool:
        first = self.nodes[row[0]]
        return first.op == "at" and all(
            self.nodes[each] == first._replace(detail=first.detail + i)
            for i, each in enumerate(row)
        )

    def _is_layer(self, row: Ids) -> bool:
        return self._is_contiguous(row) and self.nodes[self.nodes[row[0]].args[0]].op not in (
            "argument",
            "loop",
            "branch",
        )
