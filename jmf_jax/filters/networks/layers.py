"""The layers that the recurrent networks share."""

import functools
from collections.abc import Callable, Mapping
from typing import Protocol

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree


@jax.custom_jvp
def _product(x: Float[Array, "*batch n"], kernel: Float[Array, "n m"]) -> Float[Array, "*batch m"]:
    """A network's output multiplies positions, so it may not drop to TF32 either."""
    return jnp.matmul(x, kernel, precision="highest")


@functools.partial(_product.defjvp, symbolic_zeros=True)
def _product_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """BPTT then transposes the kernel once. A CPU would otherwise do so at every step."""
    (x, kernel), (dx, dkernel), terms = primals, tangents, []
    if not isinstance(dx, SymbolicZero):
        terms.append(jnp.inner(dx, kernel.T, precision="highest"))
    if not isinstance(dkernel, SymbolicZero):
        terms.append(jnp.matmul(x, dkernel, precision="highest"))
    return _product(x, kernel), functools.reduce(jnp.add, terms)


Dense = functools.partial(nn.Dense, dot_general=lambda x, kernel, *_, **__: _product(x, kernel))
# A zero output leaves a stable classical filter, so training starts from one.
ZeroDense = functools.partial(Dense, kernel_init=nn.initializers.zeros)


class Network(Protocol):
    """A Flax module as the filters call it. Flax's own `apply` is typed as a union."""

    @property
    def init(self) -> Callable[..., Mapping[str, PyTree]]: ...

    @property
    def apply(self) -> Callable[..., PyTree]: ...


class GRU(nn.Module):
    """The cell of `torch.nn.GRU`. Two products serve all gates, where Flax's cell takes six."""

    @nn.compact
    def __call__(
        self, hidden: Float[Array, "*batch hidden"], x: Float[Array, "*batch feature"]
    ) -> Float[Array, "*batch hidden"]:
        size = 3 * hidden.shape[-1]
        return _gated(Dense(size, name="input")(x), Dense(size, name="hidden")(hidden), hidden)


def _gates(from_x: Array, from_hidden: Array) -> tuple[Array, Array, Array, Array]:
    (x_reset, x_keep, x_new), (h_reset, h_keep, h_new) = map(_thirds, (from_x, from_hidden))
    reset, keep = _sigmoid(x_reset + h_reset), _sigmoid(x_keep + h_keep)
    return reset, keep, jnp.tanh(x_new + reset * h_new), h_new


@jax.custom_jvp
def _gated(from_x: Array, from_hidden: Array, hidden: Array) -> Array:
    _, keep, new, _ = _gates(from_x, from_hidden)
    return new + keep * (hidden - new)


@_gated.defjvp
def _gated_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """BPTT then stores five arrays a step, half of what autodiff would."""

    def change(
        reset: Array, keep: Array, new: Array, h_new: Array, hidden: Array, d: PyTree
    ) -> Array:
        (x_reset, x_keep, x_new), (h_reset, h_keep, d_h_new) = map(_thirds, d[:2])
        d_reset = reset * (1 - reset) * (x_reset + h_reset)
        d_new = (1 - new * new) * (x_new + reset * d_h_new + h_new * d_reset)
        return (1 - keep) * (d_new + keep * (hidden - new) * (x_keep + h_keep)) + keep * d[2]

    stored = *_gates(*primals[:2]), primals[2]
    return _gated(*primals), jax.checkpoint(change, prevent_cse=False)(*stored, tangents)


def _thirds(x: Array) -> list[Array]:
    return jnp.split(x, 3, axis=-1)


def _sigmoid(x: Array) -> Array:
    return 0.5 + 0.5 * jnp.tanh(0.5 * x)  # XLA's tanh is cheaper than its exp.
