"""Each elementwise primitive: how it folds in NumPy, and how it reads in C."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

Operation = tuple[Callable[..., Any], str]

# In a template, `$f` is the suffix of libm's functions and of literals, and `$name` the prefix.
_LIBM = {
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos,
    "atan": np.arctan, "sinh": np.sinh, "cosh": np.cosh, "asinh": np.arcsinh, "acosh": np.arccosh,
    "atanh": np.arctanh, "exp": np.exp, "exp2": np.exp2, "expm1": np.expm1, "log": np.log,
    "log1p": np.log1p, "sqrt": np.sqrt, "cbrt": np.cbrt, "floor": np.floor, "ceil": np.ceil,
    "erf": special.erf, "erfc": special.erfc, "lgamma": special.gammaln, "rint": np.rint,
}  # fmt: skip
_INFIX = {
    "add": (np.add, "+"), "sub": (np.subtract, "-"), "mul": (np.multiply, "*"),
    "eq": (np.equal, "=="), "ne": (np.not_equal, "!="), "lt": (np.less, "<"),
    "le": (np.less_equal, "<="), "gt": (np.greater, ">"), "ge": (np.greater_equal, ">="),
    "and": (np.bitwise_and, "&"), "or": (np.bitwise_or, "|"), "xor": (np.bitwise_xor, "^"),
}  # fmt: skip
OPERATIONS: dict[str, Operation] = {
    **{name: (fold, f"{name}$f({{0}})") for name, fold in _LIBM.items()},
    **{name: (fold, f"{{0}} {sign} {{1}}") for name, (fold, sign) in _INFIX.items()},
    "div": (np.divide, "{0} / {1}"),
    "rem": (np.fmod, "fmod$f({0}, {1})"),
    "pow": (np.power, "pow$f({0}, {1})"),
    "atan2": (np.arctan2, "atan2$f({0}, {1})"),
    "nextafter": (np.nextafter, "nextafter$f({0}, {1})"),
    "round": (lambda x: np.trunc(x + np.copysign(0.5, x)), "round$f({0})"),
    "tanh": (np.tanh, "$name_tanh({0})"),
    "logistic": (special.expit, "1 / (1 + exp$f(-{0}))"),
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
    "to_int": (lambda x: np.trunc(np.nan_to_num(np.clip(float(x), -2e9, 2e9))), "$name_whole({0})"),
    "to_bool": (lambda x: x != 0, "{0} != 0"),
}
# Where whole numbers and flags need other code than reals.
FOR_INTEGERS: dict[str, Operation] = {
    "div": (lambda a, b: np.trunc(a / b) if b else -1, "{1} ? {0} / {1} : -1"),
    "rem": (lambda a, b: np.fmod(a, b) if b else a, "{1} ? {0} % {1} : {0}"),
    "abs": (np.abs, "{0} < 0 ? -{0} : {0}"),
    "max": (np.maximum, "{0} > {1} ? {0} : {1}"),
    "min": (np.minimum, "{0} < {1} ? {0} : {1}"),
    "to_int": (lambda x: x, "{0}"),
}
