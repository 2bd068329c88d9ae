"""Each elementwise primitive: how it folds in NumPy, and how it reads in C."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy  # It imports `special` only when that is used.

Operation = tuple[Callable[..., Any], str]

# In a template, `$f` is the suffix of libm's functions and of literals, and `$name` the prefix.
_LIBM: dict[str, Callable[..., Any]] = {
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos,
    "atan": np.arctan, "sinh": np.sinh, "cosh": np.cosh, "asinh": np.arcsinh, "acosh": np.arccosh,
    "atanh": np.arctanh, "exp": np.exp, "exp2": np.exp2, "expm1": np.expm1, "log": np.log,
    "log1p": np.log1p, "sqrt": np.sqrt, "cbrt": np.cbrt, "floor": np.floor, "ceil": np.ceil,
    "erf": math.erf, "erfc": math.erfc, "lgamma": lambda x: scipy.special.gammaln(x),
    "rint": np.rint, "log2": np.log2,
}  # fmt: skip
_INFIX = {
    "add": (operator.add, "+"), "sub": (operator.sub, "-"), "mul": (operator.mul, "*"),
    "eq": (operator.eq, "=="), "ne": (operator.ne, "!="), "lt": (operator.lt, "<"),
    "le": (operator.le, "<="), "gt": (operator.gt, ">"), "ge": (operator.ge, ">="),
    "and": (operator.and_, "&"), "or": (operator.or_, "|"), "xor": (operator.xor, "^"),
}  # fmt: skip
OPERATIONS: dict[str, Operation] = {
    **{name: (fold, f"{name}$f({{0}})") for name, fold in _LIBM.items()},
    **{name: (fold, f"{{0}} {sign} {{1}}") for name, (fold, sign) in _INFIX.items()},
    "div": (np.divide, "{0} / {1}"),
    "rem": (np.fmod, "fmod$f({0}, {1})"),
    "pow": (np.power, "pow$f({0}, {1})"),
    "atan2": (np.arctan2, "atan2$f({0}, {1})"),
    "nextafter": (np.nextafter, "nextafter$f({0}, {1})"),
    "round": (lambda x: np.trunc(float(x) + np.copysign(0.5, float(x))), "round$f({0})"),
    "tanh": (np.tanh, "$name_tanh({0})"),
    "logistic": (lambda x: 1 / (1 + np.exp(-x)), "1 / (1 + exp$f(-{0}))"),
    "rsqrt": (lambda x: 1 / np.sqrt(x), "1 / sqrt$f({0})"),
    "neg": (np.negative, "-{0}"),
    "abs": (np.abs, "fabs$f({0})"),
    "sign": (np.sign, "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}"),
    "not": (np.logical_not, "!{0}"),
    "is_finite": (np.isfinite, "isfinite({0}) != 0"),
    # Unlike fmax and fmin, these pass a NaN on, as JAX does.
    "max": (np.maximum, "({0} > {1}) | ({0} != {0}) ? {0} : {1}"),
    "min": (np.minimum, "({0} < {1}) | ({0} != {0}) ? {0} : {1}"),
    "select": (lambda c, a, b: a if c else b, "{0} ? {1} : {2}"),
    "to_real": (lambda x: x, "($name_real){0}"),
    "to_bool": (lambda x: x != 0, "{0} != 0"),
    # A narrower float is held as a real, and rounded after each operation.
    "as_float32": (np.float32, "(float){0}"),
    "as_float16": (np.float16, "$name_half({0})"),
    **{
        f"from_bits{bits}": (
            lambda x, bits=bits: np.array(x, f"int{bits}").view(f"float{bits}"),
            f"((union {{{{ int{bits}_t whole; {real} real; }}}}){{{{{{0}}}}}}).real",
        )
        for bits, real in ((32, "float"), (64, "double"))
    },
}
SHIFTS = ("shift_left", "shift_right_logical", "shift_right_arithmetic")


def is_integer(kind: str) -> bool:
    return "int" in kind


def wrapped(value: int, kind: str) -> int:
    """As an integer of this type holds it."""
    info = np.iinfo(kind)
    return (value - info.min) % 2**info.bits + info.min


@functools.cache
def integer_operations(kind: str) -> dict[str, Operation]:
    """Those with a result of this type. They wrap around, as in JAX, where C leaves it open."""
    info = np.iinfo(kind)
    bits, low, high = info.bits, info.min, info.max
    cast, wide, unsigned = f"({kind}_t)", f"(uint{max(bits, 32)}_t)", f"(uint{bits}_t)"
    negated, in_range = f"{cast}(0 - {wide}{{0}})", f"{unsigned}{{1}} < {bits}"
    count = f"({{1}} & {bits - 1})"

    def quotient(a: int, b: int) -> int:
        return abs(a) // abs(b) * (1 if (a < 0) == (b < 0) else -1) if b else -1

    def saturated(x: Any) -> int:
        return 0 if math.isnan(x) else int(min(max(float(x), low), high))

    def places(b: int) -> int:
        return min(b % 2**bits, bits)

    return {
        **{
            name: (_INFIX[name][0], f"{cast}({wide}{{0}} {_INFIX[name][1]} {wide}{{1}})")
            for name in ("add", "sub", "mul")
        },
        "div": (
            quotient,
            f"{{1}} == 0 ? {cast}-1 : "
            + (f"{{1}} == -1 ? {negated} : " if low else "")
            + "{0} / {1}",
        ),
        "rem": (
            lambda a, b: a - quotient(a, b) * b,
            "{1} == 0 ? {0} : " + ("{1} == -1 ? 0 : " if low else "") + "{0} % {1}",
        ),
        "neg": (operator.neg, negated),
        "abs": (abs, f"{{0}} < 0 ? {negated} : {{0}}" if low else "{0}"),
        "sign": (lambda a: (a > 0) - (a < 0), "{0} > 0 ? 1 : {0} ? -1 : 0"),
        "not": (operator.invert, f"{cast}~{{0}}"),
        "max": (max, "{0} > {1} ? {0} : {1}"),
        "min": (min, "{0} < {1} ? {0} : {1}"),
        "shift_left": (
            lambda a, b: a << places(b),
            f"{in_range} ? {cast}({wide}{{0}} << {count}) : 0",
        ),
        "shift_right_logical": (
            lambda a, b: a % 2**bits >> places(b),
            f"{in_range} ? {cast}({unsigned}{{0}} >> {count}) : 0",
        ),
        "shift_right_arithmetic": (
            lambda a, b: wrapped(a, f"int{bits}") >> places(b),
            f"{cast}((int{bits}_t){{0}} >> ({in_range} ? {count} : {bits - 1}))",
        ),
        "wrap": (int, f"{cast}{{0}}"),
        "saturate": (
            saturated,
            f"{{0}} != {{0}} ? 0 : {{0}} <= {low}.0$f ? {f'{kind.upper()}_MIN' if low else 0} : "
            f"{{0}} >= {high + 1}.0$f ? {kind.upper()}_MAX : {cast}{{0}}",
        ),
        "to_bits": (
            lambda x: np.array(x, f"float{bits}").view(kind),
            f"((union {{{{ {'double' if bits == 64 else 'float'} real; {kind}_t whole; }}}})"
            "{{{0}}}).whole",
        ),
    }
