"""Each primitive's C against JAX, on seeded random values."""

import ctypes
import itertools
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from jmf_jax import InputError
from jmf_jax.apps.deploy.c_source import filled
from jmf_jax.apps.deploy.emit import Emitter
from jmf_jax.apps.deploy.native import load_library
from jmf_jax.apps.deploy.primitives import translate

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
WEIGHTS = np.random.default_rng(0).normal(size=(12, 24)).astype(np.float32) / 3
KNOTS = np.linspace(-1.5, 1.5, 24, dtype=np.float32)
UNARY = (
    "sin cos tan arcsin arccos arctan sinh cosh arcsinh arccosh arctanh exp exp2 expm1 log log1p "
    "sqrt cbrt floor ceil round tanh negative abs sign isfinite square sum prod max min cumsum "
    "cumprod flip transpose any all"
)
BINARY = (
    "add subtract multiply divide fmod mod power arctan2 maximum minimum hypot equal not_equal "
    "less less_equal greater greater_equal logical_and logical_or logical_xor nextafter"
)


def spd(a):
    return a @ a.T + jnp.eye(3)


def index(b):
    return jnp.argmax(jnp.nan_to_num(b[0]))


CASES = {
    **{name: lambda a, b, name=name: getattr(jnp, name)(a) for name in UNARY.split()},
    **{name: getattr(jnp, name) for name in BINARY.split()},
    **{
        f: lambda a, b, f=f: getattr(lax, f)(a)
        for f in ("erf", "erfc", "lgamma", "rsqrt", "logistic", "round")
    },
    "powers": lambda a, b: a**3 + b**-2,
    "clamp": lambda a, b: lax.clamp(-0.5, a, 0.5),
    "whole numbers": lambda a, b: jnp.abs(jnp.nan_to_num(9 * a).astype(int) // 2 % 3 - 1),
    "argmin": lambda a, b: jnp.argmin(jnp.nan_to_num(a), 1),
    "layout": lambda a, b: jnp.pad(jnp.tile(jnp.hstack([a[::2, 1:], b[:2]]), 2), 1),
    "gather": lambda a, b: a[np.array([2, 0]), np.array([1, 3])],
    "computed index": lambda a, b: a[:, index(b)] + a[0][jnp.stack([index(b)] * 3)],
    "scatter": lambda a, b: a.at[0, 1].set(b[1, 1]).at[np.array([1, 1])].add(b[:2]),
    "update": lambda a, b: lax.dynamic_update_slice(a, b[:1, :2], (1, 1)),
    "products": lambda a, b: jnp.einsum("ij,ik->ijk", a, b).sum(0) @ a.T,
    "layer": lambda a, b: jnp.tanh(
        4 * jnp.maximum(a.ravel() @ WEIGHTS, -1) + WEIGHTS.T @ b.ravel()
    ),
    "cholesky": lambda a, b: jnp.linalg.cholesky(spd(jnp.nan_to_num(a))),
    **{
        f"solve {flags}": lambda a, b, flags=flags: lax.linalg.triangular_solve(
            spd(jnp.nan_to_num(a)),
            jnp.nan_to_num(b[:, :3]),
            **dict(zip(("left_side", "lower", "transpose_a"), flags)),
        )
        for flags in itertools.product((False, True), repeat=3)
    },
    "argmin over NaN": lambda a, b: jnp.stack([jnp.argmin(a, 1), jnp.argmax(a, 1)]),
    "take": lambda a, b: jnp.take(b.ravel(), jnp.nan_to_num(12 * a).astype(int)),
    "table": lambda a, b: jnp.asarray(WEIGHTS)[index(a), 3 * index(b)],
    "interp": lambda a, b: jnp.interp(a, KNOTS, WEIGHTS[0]),
    "searchsorted": lambda a, b: jnp.searchsorted(KNOTS, a, side="right"),
    "sinc": lambda a, b: jnp.sinc(a),
    "polyval": lambda a, b: jnp.polyval(b[0], a),
    "log2": lambda a, b: jnp.log2(jnp.abs(b)),
    "digitize": lambda a, b: jnp.digitize(a, KNOTS),
    "copysign": jnp.copysign,
    "sort": lambda a, b: jnp.sort(a) + jnp.argsort(a, 0) + jnp.median(b),
    "convolve": lambda a, b: jnp.convolve(jnp.nan_to_num(a).ravel(), b[0, :3], "same"),
    "solve": lambda a, b: jnp.linalg.solve(jnp.nan_to_num(a[:, :3]) + 5 * jnp.eye(3)[::-1], b),
    "not positive definite": lambda a, b: jnp.linalg.cholesky(-spd(b)),
    "float16": lambda a, b: (a * 10.0 ** (4 * jnp.round(b))).astype(jnp.float16),
    "cond": lambda a, b: lax.switch(index(b), [jnp.sin, jnp.cos, jnp.abs], a),
    "short scan": lambda a, b: lax.scan(lambda c, x: (c + x, c * x), b[0], a, reverse=True)[1],
    "long scan": lambda a, b: sum(
        map(
            jnp.sum,
            lax.scan(
                lambda c, x: (jnp.sin(c + x * a[0]) / 2, c[0] > x),
                b[0],
                jnp.tile(b[1], 30),
                reverse=True,
            ),
        )
    ),
}


INTEGER_UNARY = "negative abs sign invert square sum prod cumsum argmin sort"
INTEGER_BINARY = (
    "add sub mul div rem max min eq ne lt le gt ge bitwise_and bitwise_or bitwise_xor shift_left "
    "shift_right_logical shift_right_arithmetic"
)
INTEGER_CASES = {
    **{name: getattr(lax, name) for name in INTEGER_BINARY.split()},
    **{name: lambda a, b, name=name: getattr(jnp, name)(a) for name in INTEGER_UNARY.split()},
    "floor divide": lambda a, b: a // b + a % b,
    "cube": lambda a, b: a**3,
    "dot": jnp.vdot,
    "index": lambda a, b: jnp.take(a, b),
    "casts": lambda a, b: sum(a.astype(kind).astype(a.dtype) for kind in ("int8", "uint16", bool)),
    "from reals": lambda a, b: (1.5 * a.astype(float) - 1).astype(a.dtype),
    "counter": lambda a, b: lax.fori_loop(0, 300, lambda i, c: 3 * c + b[0], a[0]),
}


def compiled(function, sizes, real=np.float32):
    """The C of a function from vectors to a dict of arrays, as a function of NumPy arrays."""
    translated, emitter = translate(function, sizes, real), Emitter(real)
    out = np.concatenate(list(translated.outputs.values()))
    types = dict.fromkeys([*sizes, "out"], "$name_real *")
    emitter.function("all", types, translated._replace(outputs={"out": out}))
    helpers = (ROOT / "jmf_jax/apps/deploy/filter.c").read_text().partition("$definitions")[0]
    single = real is np.float32
    typedef = f"typedef {'float' if single else 'double'} $name_real;"
    source = helpers.replace('#include "$name.h"', typedef) + "".join(emitter.definitions)
    source += "void call(void *a, void *b, void *out) { $name_all(a, b, out); }"
    library = load_library({"t.c": filled(source, {"name": "t", "f": "f" * single})}, "t.c")

    def call(a, b):
        found = np.zeros(len(out), real)
        library.call(*(array.ctypes.data_as(ctypes.c_void_p) for array in (a, b, found)))
        return np.split(found, np.cumsum([ids.size for ids in translated.outputs.values()]))

    return call


@pytest.mark.parametrize("real", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
def test_every_primitive_agrees_with_jax(real):
    def everything(a, b):
        return {
            f"r{i:03}": jnp.ravel(f(a.reshape(3, 4), b.reshape(3, 4))).astype(float)
            for i, f in enumerate(CASES.values())
        }

    with jax.enable_x64(real is np.float64):
        in_c, oracle = compiled(everything, {"a": 12, "b": 12}, real), jax.jit(everything)
        for seed in range(20):
            rng = np.random.default_rng(seed)
            a, b = rng.normal(size=(2, 12)).astype(real)
            if seed % 2:
                a[rng.integers(12, size=4)], b[0] = (np.nan, 0.5, 1.5, -0.0), 0.5
            for name, found, expected in zip(CASES, in_c(a, b), oracle(a, b).values()):
                assert_allclose(found, expected, rtol=2e-5, atol=2e-5, err_msg=name)


@pytest.mark.parametrize(
    "kind",
    [
        "uint16",
        *(
            pytest.param(kind, marks=pytest.mark.slow)
            for kind in ("int8", "uint8", "int16", "int32", "uint32", "int64", "uint64")
        ),
    ],
)
def test_integers_agree_with_jax_bit_for_bit_at_their_edges(kind):
    info = np.iinfo(kind)
    edges = [info.min, info.min + 1, info.max, info.max - 1, -1, 0, 1, 2, 7, info.bits, 2**24 + 1]
    edges = np.array([value % 2**64 for value in edges], np.uint64).astype(kind)

    def every_case(a, b):
        results = [jnp.ravel(f(a, b)).astype(kind) for f in INTEGER_CASES.values()]
        in_bytes = [[(r >> s) & 127 for s in range(0, info.bits, 7)] for r in results]
        return [jnp.concatenate(each).astype(float) for each in in_bytes]

    def everything(a, b):
        """The same cases on constants check the folding."""
        computed = every_case(*(jnp.asarray(edges)[x.astype(int)] for x in (a, b)))
        folded = every_case(jnp.asarray(edges[:4]), jnp.asarray(edges[[7, 8, 4, 9]]))
        return {f"r{i:03}": result for i, result in enumerate(computed + folded)}

    real = np.float64 if info.bits == 64 else np.float32
    with jax.enable_x64(real is np.float64):
        in_c, oracle = compiled(everything, {"a": 4, "b": 4}, real), jax.jit(everything)
        for a, b in np.random.default_rng(0).integers(len(edges), size=(200, 2, 4)).astype(real):
            for name, found, expected in zip(
                [*INTEGER_CASES] * 2, in_c(a, b), oracle(a, b).values()
            ):
                assert_array_equal(found, expected, err_msg=name)


def test_wheel_ticks_wrap_around():
    def travelled(a, b):
        return {"metres": (a.astype(jnp.uint16) - b.astype(jnp.uint16)) * 0.001}

    found = compiled(travelled, {"a": 1, "b": 1})(np.float32([4]), np.float32([65530]))[0]
    assert_allclose(found, 0.01, rtol=1e-6)


def test_a_refusal_names_the_users_function_and_what_it_calls():
    def my_dynamics(a):
        return {"x": jnp.linalg.eigvalsh(a.reshape(2, 2))}

    with pytest.raises(InputError, match=r"test_primitives.py:\d+.*my_dynamics.* uses eigvalsh"):
        translate(my_dynamics, {"a": 4}, np.float32)
