"""Step a filter from Python, as fast as it can go."""

import copy
import ctypes
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jmf_jax.core.arrays import as_array, as_vector
from jmf_jax.core.errors import InputError
from jmf_jax.core.precision import needs_float64
from jmf_jax.deploy.c_source import RESULTS, c_files
from jmf_jax.deploy.native import load_library
from jmf_jax.deploy.programs import Programs
from jmf_jax.estimation.run import check_values
from jmf_jax.filters.protocol import Estimate, Filter, checked_start
from jmf_jax.model.model import accuracy_inputs
from jmf_jax.model.trajectories import check_inputs
from jmf_jax.tracking.tracker import Tracker


class Stream:
    """One recording, a row at a time: through C if a compiler is at hand, otherwise through JAX.

    Args:
        filter: A filter, or "tracker" for the pretrained one.
        x0: The state one step before the first row, [state]. A learned filter needs none.
        P0: Its covariance, as for `run`.
        double: Use double precision. By default, if training did or x0 is a map coordinate.

    Attributes:
        backend: "c" or "jax".
        reason: Why it is not "c", if it is not.

    Raises:
        InputError: If a shape is wrong, or the filter needs an x0.
    """

    def __init__(
        self,
        filter: Filter | str,
        x0: ArrayLike | None = None,
        P0: ArrayLike | None = None,
        *,
        double: bool | None = None,
    ) -> None:
        start = as_array("x0", x0, getattr(getattr(filter, "model", None), "states", ()))
        if double is None and start is not None and needs_float64(start.reshape(1, -1)):
            double = True
        self._programs = programs = Programs(filter, P0, double)
        model, real, sizes = programs.model, programs.real, programs.sizes
        if start is None and programs.start is None and not isinstance(programs.filter, Tracker):
            raise InputError(
                f"{type(filter).__name__} needs x0. Only learned filters find their own."
            )
        if start is not None:
            check_values(model, start, None, None)
            with programs.precision():
                start = np.array(checked_start(model, start, None)[0], real)
        self._y, self._u = np.zeros(sizes["y"], real), np.zeros(sizes["u"], real)
        self._names = [name for name in RESULTS if name in programs.results]
        ends = np.cumsum([programs.results[name].size for name in self._names]).tolist()
        self._out, self._fields = (
            np.zeros(ends[-1], real),
            dict(zip(self._names, map(slice, [0, *ends], ends))),
        )
        self._square = (len(model.states),) * 2
        self._rules = ~accuracy_inputs(model), accuracy_inputs(model) | np.isin(model.inputs, "dt")
        self._x0, self.backend, self.reason = start, "c", None
        self._library: ctypes.CDLL | None = None
        self._compiled: dict[str, Any] = {}
        try:
            self._library = load_library(c_files(programs, "filter", start is None), "filter.c")
        except (InputError, OSError) as error:
            self.backend, self.reason = "jax", str(error)
        self._begun()

    def __repr__(self) -> str:
        reason = f" because {self.reason}" if self.reason else ""
        return f"<Stream of {type(self._programs.filter).__name__}, through {self.backend}{reason}>"

    def step(self, y: ArrayLike, u: ArrayLike | None = None) -> Estimate:
        """Predict one step, then correct with an observation.

        Args:
            y: [obs]. NaN or masked components are missing.
            u: The step's inputs, [input].

        Returns:
            An `Estimate` of NumPy arrays, which later steps leave alone.

        Raises:
            InputError: If a shape is wrong, or an input is not known. The state is then unchanged.
        """
        plain = type(y) is np.ndarray and y.shape == self._y.shape
        self._y[:] = y if plain else self._checked("y", y, self._programs.model.observations)
        if self._u.size:
            self._take_inputs(u)
        self._advance()
        out, at = self._out.copy(), self._fields.get
        mean, cov, probs, likelihood = at("mean"), at("cov"), at("mode_probs"), at("log_likelihood")
        fields: Any = (
            out[mean],
            cov and out[cov].reshape(self._square),
            probs and out[probs],
            likelihood and out[likelihood.start, ...],
        )
        return Estimate(*fields)

    @property
    def outlier(self) -> bool | None:
        """Whether the last step set an observation aside. None for a filter that never does."""
        return bool(self._out[-1]) if "outlier" in self._fields else None

    def fresh(self) -> "Stream":
        """Another stream from the same start, with nothing compiled again."""
        return copy.copy(self)._begun()  # noqa: SLF001

    def _begun(self) -> "Stream":
        self._y, self._u, self._out = map(np.zeros_like, (self._y, self._u, self._out))
        self._advance = self._in_jax() if self._library is None else self._in_c(self._library)
        return self

    def _checked(self, what: str, value: Any, names: tuple[str, ...]) -> np.ndarray:
        array = as_vector(np.asarray(as_array(what, value, names), float), len(names))
        if array.shape != (len(names),):
            raise InputError(
                f"{what} must have shape ({len(names)},), for {', '.join(names[:8])}, not "
                f"{array.shape}."
            )
        return array

    def _take_inputs(self, u: Any) -> None:
        model = self._programs.model
        if u is None and (model.inputs != ("dt",) or model.dt is None):
            raise InputError(f"The model has inputs ({', '.join(model.inputs)}): pass u= to step.")
        plain = type(u) is np.ndarray and u.shape == self._u.shape
        self._u[:] = model.dt if u is None else u if plain else self._checked("u", u, model.inputs)
        for value, needed, signed in zip(self._u.tolist(), *self._rules):
            if (needed and not math.isfinite(value)) or (signed and value < 0):
                check_inputs(model, self._u)

    def _in_c(self, library: ctypes.CDLL) -> Callable[[], None]:
        x0 = self._x0
        # The struct ends in an int, for which one more real leaves room.
        state = np.zeros(self._programs.size + self._y.size + 1, self._y.dtype)
        pointers = [a.ctypes.data_as(ctypes.c_void_p) for a in (state, self._y, self._u, self._out)]
        library.filter_init(pointers[0], None if x0 is None else x0.ctypes.data_as(ctypes.c_void_p))
        return functools.partial(library.filter_step, *pointers)

    def _in_jax(self) -> Callable[[], None]:
        programs, compiled, x0 = self._programs, self._compiled, self._x0

        def step(state: Array, y: Array, u: Array) -> tuple[Array, Array]:
            results = programs.step(state, y, u)
            return results["next"], jnp.concatenate([results[name].ravel() for name in self._names])

        for function in (step, programs.notice, programs.restart):
            compiled.setdefault(function.__name__, jax.jit(function))
        with programs.precision():
            state = (programs.cold() if x0 is None else programs.init(jnp.asarray(x0)))["next"]
        held = np.full_like(self._y, np.nan) if x0 is None and programs.start is not None else None

        def advance() -> None:
            nonlocal state, held
            with programs.precision():
                if held is not None:
                    noticed = compiled["notice"](held, self._y)
                    held = noticed["latest"]
                    if noticed["enough"]:
                        state, held = compiled["restart"](held, self._u)["next"], None
                state, self._out[:] = compiled["step"](state, self._y, self._u)

        return advance
