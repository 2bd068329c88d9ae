"""A program as numbered scalar operations, with constants folded and repeats shared.

An array is a NumPy array of node numbers, so reshaping costs nothing. Only the layers of a network
stay vectors, which become loops.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Int

from jmf_jax.core import limits
from jmf_jax.core.errors import InputError
from jmf_jax.deploy.operations import FOR_INTEGERS, OPERATIONS, Operation

Ids = Int[np.ndarray, "*shape"]

_SHORTEST_LOOP = 8  # Elements. A shorter vector is quicker as scalars.
_MOST_NODES = 3_000_000  # A minute's work here, and more than a C compiler takes.


class Node(NamedTuple):
    """`kind` is "real", "int" or "bool". A vector has a `size`, and a scalar has 0."""

    op: str
    kind: str
    args: tuple[int, ...] = ()
    detail: Any = None
    size: int = 0


def kind_of(dtype: Any) -> str:
    kinds = {"f": "real", "i": "int", "u": "int", "b": "bool"}
    if getattr(dtype, "kind", None) not in kinds:
        raise InputError(f"Values of type {dtype} cannot be written in C. Try --to stablehlo.")
    return kinds[dtype.kind]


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
        """NaN is spelled None, since it does not equal itself."""
        value = {"real": lambda v: float(self.real(v)), "int": int, "bool": bool}[kind](value)
        return self.add(Node("const", kind, detail=None if value != value else value))

    def constants(self, values: ArrayLike) -> Ids:
        array = np.asarray(values)
        distinct, index = np.unique(array, return_inverse=True)
        return np.array([self.number(v, kind_of(array.dtype)) for v in distinct], int)[
            index
        ].reshape(array.shape)

    def values(self, ids: Ids) -> np.ndarray | None:
        """The array, if all of it is constant."""
        nodes = [self.nodes[i] for i in np.ravel(ids)]
        if any(node.op != "const" for node in nodes):
            return None
        return np.array([np.nan if n.detail is None else n.detail for n in nodes]).reshape(
            np.shape(ids)
        )

    def argument(self, name: str, size: int) -> Ids:
        return self.elements(self.add(Node("argument", "real", detail=name, size=size)))

    def elements(self, vector: int) -> Ids:
        node = self.nodes[vector]
        return np.array(
            [self.add(Node("at", node.kind, (vector,), i)) for i in range(node.size)], int
        )

    def operation(self, node: Node) -> Operation:
        whole = self.nodes[node.args[-1]].kind != "real"
        return FOR_INTEGERS[node.op] if whole and node.op in FOR_INTEGERS else OPERATIONS[node.op]

    def scalar(self, op: str, kind: str, *args: int) -> int:
        nodes = [self.nodes[arg] for arg in args]
        known = [n.detail if n.op == "const" else None for n in nodes]
        node = Node(op, kind, tuple(sorted(args)) if op in ("add", "mul") else args)
        if all(n.op == "const" for n in nodes):
            given = (
                self.real(np.nan if v is None else v) if n.kind == "real" else v
                for n, v in zip(nodes, known)
            )
            with np.errstate(all="ignore"):
                return self.number(self.operation(node)[0](*given), kind)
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
        return args[0] if op == f"to_{nodes[0].kind}" else self.add(node)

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

    def vector(self, row: Ids) -> int:
        """These scalars side by side in memory: where they already lie, if they do."""
        size, first = len(row), self.nodes[row[0]]
        if (values := self.values(row)) is not None:
            return self.add(
                Node("table", first.kind, detail=values.astype(float).tobytes(), size=size)
            )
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
        )
