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
from numpy.testing import assert_allclose

from jmf_jax.deploy.c_source import filled
from jmf_jax.deploy.emit import Emitter
from jmf_jax.deploy.native import load_library
from jmf_jax.deploy.primitives import translate

WEIGHTS = np.random.default_rng(0).normal(size=(12, 24)).astype(np.float32) / 3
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


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_every_primitive_agrees_with_jax(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    def everything(a, b):
        return {
            f"r{i:03}": jnp.ravel(f(a.reshape(3, 4), b.reshape(3, 4))).astype(float)
            for i, f in enumerate(CASES.values())
        }

    function, emitter = translate(everything, {"a": 12, "b": 12}, np.float32), Emitter(np.float32)
    out = np.concatenate(list(function.outputs.values()))
    emitter.function(
        "all", dict.fromkeys(["a", "b", "out"], "float *"), function._replace(outputs={"out": out})
    )
    helpers = (ROOT / "jmf_jax/deploy/filter.c").read_text().partition("$definitions")[0]
    source = helpers.replace('#include "$name.h"', "typedef float $name_real;") + "".join(
        emitter.definitions
    )
    source += "void call(float *a, float *b, float *out) { $name_all(a, b, out); }"
    library, oracle = (
        load_library({"t.c": filled(source, {"name": "t", "f": "f"})}, "t.c"),
        jax.jit(everything),
    )
    for seed in range(20):
        rng = np.random.default_rng(seed)
        a, b = rng.normal(size=(2, 12)).astype(np.float32)
        if seed % 2:
            a[rng.integers(12, size=3)], b[0] = (np.nan, 0.5, 1.5), a[0]
        found = np.zeros(len(out), np.float32)
        library.call(*(array.ctypes.data_as(ctypes.c_void_p) for array in (a, b, found)))
        for name, expected in zip(CASES, oracle(a, b).values()):
            part, found = np.split(found, [expected.size])
            assert_allclose(part, expected, rtol=2e-5, atol=2e-5, err_msg=name)
