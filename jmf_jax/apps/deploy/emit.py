"""Write `Graph`s as C functions."""

import itertools
import math
import re
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from jmf_jax.apps.deploy.graph import Graph, Ids, Node, numpy_type
from jmf_jax.apps.deploy.primitives import Function, Loop

_STORED = ("argument", "table", "pack", "view", "dense", "loop", "branch")
_PER_LINE = 6


class Emitter:
    """Collects a file's constant tables and functions. `$name` and `$f` are left to fill in."""

    def __init__(self, real: type) -> None:
        self.real = real
        self.tables: dict[tuple[str, bytes], str] = {}
        self.definitions: list[str] = []
        self.parts = 0  # The bodies of loops and branches so far.

    def function(self, name: str, parameters: Mapping[str, str], function: Function) -> None:
        """`parameters` gives each one's C type."""
        lines = _Body(self, function.graph).lines(function.outputs)
        text = "\n".join(lines)
        unused = [f"(void){each};" for each in parameters if not re.search(rf"\b{each}\b", text)]
        signature = ", ".join(kind + each for each, kind in parameters.items())
        body = textwrap.indent("\n".join(unused + lines), "    ")
        self.definitions.append(f"static void $name_{name}({signature}) {{\n{body}\n}}\n")

    def literal(self, value: Any, kind: str) -> str:
        if kind != "real":
            # The lowest int64 has no literal: C would negate a number that is too large.
            text = "INT64_MIN" if value == -(2**63) else f"{value:d}"
            text += "u" if value >= 2**31 and kind != "int64" else ""
        elif value is None or math.isnan(float(value)):
            text = "NAN"
        elif math.isinf(float(value)):
            text = "-INFINITY" if float(value) < 0 else "INFINITY"
        else:
            text = f"{self.real(value)!s}$f"
        return f"({text})" if text.startswith("-") else text

    def table(self, node: Node) -> str:
        if (key := (node.kind, node.detail)) not in self.tables:
            name = self.tables[key] = f"$name_table{len(self.tables)}"
            values = _listed(
                [
                    self.literal(v, node.kind).strip("()")
                    for v in np.frombuffer(node.detail, numpy_type(node.kind)).tolist()
                ]
            )
            self.definitions.append(f"static const {_type(node)} {name}[{node.size}] = {values};\n")
        return self.tables[key]


def _type(node: Node) -> str:
    return {"real": "$name_real", "bool": "int"}.get(node.kind, f"{node.kind}_t")


def _listed(values: list[str]) -> str:
    rows = (", ".join(values[i : i + _PER_LINE]) for i in range(0, len(values), _PER_LINE))
    return "{\n    " + ",\n    ".join(rows) + "\n}"


class _Body:
    """Elementwise vector operations are fused into the loop of whichever result must be stored."""

    def __init__(self, emitter: Emitter, graph: Graph) -> None:
        self.emitter, self.graph, self.nodes = emitter, graph, graph.nodes
        self.stored: set[int] = set()

    def lines(self, outputs: Mapping[str, Ids]) -> list[str]:
        live = {number for ids in outputs.values() for number in ids.tolist()}
        for number in range(len(self.nodes) - 1, -1, -1):
            if number in live:
                node = self.nodes[number]
                live.update(node.args)
                if node.op in (*_STORED, "at", "look_up"):
                    self.stored.update([*node.args, number])
        lines = [line for number in sorted(live) for line in self._define(number)]
        for target, ids in outputs.items():
            lines += self._store(target, ids.tolist())
        return lines

    def _name(self, number: int) -> str:
        node = self.nodes[number]
        if node.op == "const":
            return self.emitter.literal(node.detail, node.kind)
        if node.op == "at":
            return f"{self._name(node.args[0])}[{node.detail}]"
        if node.op == "view":
            return f"({self._name(node.args[0])} + {node.detail})"
        if node.op == "table":
            return self.emitter.table(node)
        return node.detail if node.op == "argument" else f"v{number}"

    def _define(self, number: int) -> list[str]:
        node, name = self.nodes[number], f"v{number}"
        if node.op in ("const", "at", "view", "table", "argument") or (
            node.size and number not in self.stored
        ):
            return []
        if not node.size:
            template = "{0}[{1}]" if node.op == "look_up" else self.graph.operation(node)[1]
            expression = template.format(*map(self._name, node.args))
            return [f"const {_type(node)} {name} = {expression};"]
        array = f"{_type(node)} {name}[{node.size}];"
        if node.op == "pack":
            return [array, *self._store(name, list(node.args))]
        if node.op == "dense":
            table, x = map(self._name, node.args)
            return [
                array,
                f"$name_dense({table}, {x}, {self.nodes[node.args[1]].size}, {node.size}, {name});",
            ]
        if node.op == "loop":
            return [array, *self._loop(name, self._name(node.args[0]), node.detail)]
        if node.op == "branch":
            operand, body = self._name(node.args[0]), self._function(name, node.detail.body)
            return [
                f"{array[:-1]} = {{0}};",
                f"if ({operand}[0] != 0) $name_{body}({operand} + 1, {name});",
            ]
        steps: dict[int, str] = {}
        self._element(number, steps, number)
        return [
            array,
            f"for (int i = 0; i < {node.size}; i++) {{",
            *steps.values(),
            f"    {name}[i] = e{number};",
            "}",
        ]

    def _element(self, number: int, steps: dict[int, str], goal: int) -> str:
        node = self.nodes[number]
        if not node.size or (number in self.stored and number != goal) or node.op in _STORED:
            return self._name(number) + ("[i]" if node.size else "")
        if number not in steps:
            args = [self._element(arg, steps, goal) for arg in node.args]
            steps[number] = (
                f"    const {_type(node)} e{number} = "
                f"{self.graph.operation(node)[1].format(*args)};"
            )
        return f"e{number}"

    def _store(self, target: str, ids: list[int]) -> list[str]:
        """Elements that lie side by side are copied in a loop."""

        def source(place: tuple[int, int]) -> object:
            node = self.nodes[place[1]]
            return (node.args[0], node.detail - place[0]) if node.op == "at" else place[0]

        lines = []
        for key, group in itertools.groupby(enumerate(ids), source):
            run = list(group)
            if isinstance(key, tuple) and len(run) > 4:
                copy = f"{target}[i] = {self._name(key[0])}[i + {key[1]}];".replace("+ -", "- ")
                lines.append(f"for (int i = {run[0][0]}; i <= {run[-1][0]}; i++) {copy}")
            else:
                lines += [f"{target}[{i}] = {self._name(number)};" for i, number in run]
        return lines

    def _function(self, name: str, function: Function) -> str:
        self.emitter.parts += 1
        body = f"part{self.emitter.parts}_{name}"
        self.emitter.function(body, {"in": "const $name_real *", "out": "$name_real *"}, function)
        return body

    def _loop(self, name: str, operand: str, loop: Loop) -> list[str]:
        body = self._function(name, loop.body)
        head, turn = loop.carried + loop.fixed, f"({loop.turns - 1} - t)" if loop.reverse else "t"
        return [
            "{",
            f"    $name_real in[{head + loop.taken}], out[{loop.carried + loop.given}];",
            f"    $name_copy(in, {operand}, {head});",
            f"    for (int t = 0; t < {loop.turns}; t++) {{",
            f"        $name_copy(in + {head}, {operand} + {head} + {turn} * {loop.taken}, "
            f"{loop.taken});",
            f"        $name_{body}(in, out);",
            f"        $name_copy(in, out, {loop.carried});",
            f"        $name_copy({name} + {loop.carried} + {turn} * {loop.given}, out + "
            f"{loop.carried}, {loop.given});",
            "    }",
            f"    $name_copy({name}, in, {loop.carried});",
            "}",
        ]
