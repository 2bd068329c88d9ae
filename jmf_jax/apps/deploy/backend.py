"""A filter's step at one precision, compiled to C if a compiler is at hand and by JAX otherwise."""

import ctypes
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmf_jax._utils.errors import InputError
from jmf_jax.apps.deploy.c_source import RESULTS, c_files
from jmf_jax.apps.deploy.native import load_library
from jmf_jax.apps.deploy.programs import Programs

Vector = Float[np.ndarray, "size"]


class Backend:
    """Holds no state, so streams share it. A state is laid out as the C struct is."""

    def __init__(self, programs: Programs, self_starting: bool) -> None:
        self.programs, self.self_starting = programs, self_starting and programs.start is not None
        names = [name for name in RESULTS if name in programs.results]
        ends = np.cumsum([programs.results[name].size for name in names]).tolist()
        self.fields, self.width = dict(zip(names, map(slice, [0, *ends], ends))), ends[-1]
        self.reason: str | None = None
        try:
            self._library = load_library(c_files(programs, "filter", self_starting), "filter.c")
        except (InputError, OSError) as error:
            self.reason = str(error)
        self._notice, self._restart = jax.jit(programs.notice), jax.jit(programs.restart)
        self._step = jax.jit(self._flat_step)

    def first_state(self, x0: Vector | None) -> Vector:
        programs = self.programs
        state = np.full(programs.size + programs.sizes["y"] + 1, np.nan, programs.real)
        x0 = None if x0 is None else np.array(x0, programs.real)
        if self.reason is None:
            self._library.filter_init(_pointer(state), None if x0 is None else _pointer(x0))
            return state
        with programs.precision():
            first = programs.cold() if x0 is None else programs.init(jnp.asarray(x0))
        state[: programs.size], state[-1] = first["next"], x0 is not None
        return state

    def bind(self, state: Vector, y: Vector, u: Vector, out: Vector) -> Callable[[], None]:
        """A function that reads `y` and `u`, and writes `state` and `out`."""
        if self.reason is None:
            return functools.partial(self._library.filter_step, *map(_pointer, (state, y, u, out)))
        values, held = state[: self.programs.size], state[self.programs.size : -1]

        def advance() -> None:
            with self.programs.precision():
                if self.self_starting and not state[-1]:
                    noticed = self._notice(held, y)
                    held[:], state[-1] = noticed["latest"], noticed["enough"]
                    if state[-1]:
                        values[:] = self._restart(held, u)["next"]
                values[:], out[:] = jax.device_get(self._step(values, y, u))

        return advance

    def _flat_step(self, state: Array, y: Array, u: Array) -> tuple[Array, Array]:
        results = self.programs.step(state, y, u)
        return results["next"], jnp.concatenate([results[name].ravel() for name in self.fields])


def _pointer(array: np.ndarray) -> ctypes.c_void_p:
    return array.ctypes.data_as(ctypes.c_void_p)
