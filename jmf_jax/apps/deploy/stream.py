"""Step a filter from Python, as fast as it can go."""

import copy
import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jmf_jax._utils.arrays import ArrayInput, as_array, as_vector
from jmf_jax._utils.errors import InputError
from jmf_jax.apps.deploy.backend import Backend, Vector
from jmf_jax.apps.deploy.programs import Programs
from jmf_jax.apps.gps.tracker import Tracker
from jmf_jax.filters.protocol import Estimate, Filter, checked_start
from jmf_jax.inference.arguments import check_values
from jmf_jax.inference.forecast import check_forecast
from jmf_jax.inference.start import starts_diffuse
from jmf_jax.model.model import accuracy_inputs
from jmf_jax.model.trajectories import check_inputs


class Stream:
    """One recording, a row at a time: through C if a compiler is at hand, otherwise through JAX.

    A copy, by `copy` or `pickle`, goes on from the same state and is independent.

    Args:
        filter: A filter, or "tracker" for the pretrained one.
        x0: The state one step before the first row, [state]. A learned filter needs none.
        P0: Its covariance, as for `run`.
        double: Use double precision. By default it does, unless x0 and all rows are float32.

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
        programs = Programs(filter, P0, double)
        self._model, self._filter, self._P0 = programs.model, programs.filter, programs.P0
        start = as_array("x0", x0, self._model.states) if self._model.states else np.zeros(0)
        if start is None and programs.start is None and not isinstance(self._filter, Tracker):
            raise InputError(
                f"{type(filter).__name__} needs x0. Only learned filters find their own."
            )
        single = start is not None and start.dtype == np.float32
        if start is not None:
            check_values(self._model, start, None, None)
            with jax.enable_x64():
                start = np.array(checked_start(self._model, start, None)[0])
        self._x0, self._chooses_precision = start, double is None
        self._backends: dict[bool, Backend] = {}
        self._starts_double = programs.real is np.float64 or (
            double is None
            and (
                not single
                or jax.config.read("jax_enable_x64")
                or starts_diffuse(self._filter, self._P0)
            )
        )
        reported = accuracy_inputs(self._model)
        self._rules = ~reported, reported | np.isin(self._model.inputs, "dt")
        self._y_shape, self._has_inputs = (len(self._model.observations),), bool(self._model.inputs)
        self._restart()

    def __repr__(self) -> str:
        reason = f" because {self.reason}" if self.reason else ""
        return f"<Stream of {type(self._filter).__name__}, through {self.backend}{reason}>"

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
        row: ArrayInput = y
        if type(y) is not np.ndarray or y.shape != self._y_shape:
            row = self._checked("y", y, self._model.observations)
        if self._may_widen and not (_is_single(y) and _is_single(u)):
            self._attach(True, self._state, self._out)
        self._y[...] = row
        if self._has_inputs:
            self._take_inputs(u)
        self._advance()
        return tuple.__new__(Estimate, self._results())

    def predict(self, steps: int = 1, u: ArrayLike | None = None) -> Estimate:
        """The estimate so many steps ahead. The stream does not change.

        Args:
            steps: How far ahead.
            u: The inputs of every step, [input], or of each, [steps, input].

        Raises:
            InputError: As `step` does, or if the filter cannot forecast.
        """
        check_forecast(self._filter, steps)
        inputs: ArrayInput = u if np.ndim(u) == 2 else [u] * steps  # type: ignore[arg-type]
        if len(inputs) != steps:
            raise InputError(f"u has {len(inputs)} rows, but there are {steps} steps.")
        ahead, unseen = copy.copy(self), np.full_like(self._y, np.nan)
        for each in inputs if u is None else np.asarray(inputs):
            estimate = ahead.step(unseen, each)
        return estimate._replace(log_likelihood=None)

    @property
    def outlier(self) -> bool | None:
        """Whether the last step set an observation aside. None for a filter that never does."""
        return bool(self._out[-1]) if "outlier" in self._fields else None

    def fresh(self) -> "Stream":
        """Another stream from the same start, with nothing compiled again."""
        other = copy.copy(self)
        other._restart()  # noqa: SLF001
        return other

    def __copy__(self) -> "Stream":
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        other._attach(self._double, self._state, self._out)
        return other

    def __deepcopy__(self, memo: dict[int, object]) -> "Stream":
        return copy.copy(self)

    def __getstate__(self) -> bytes:
        """Unlike pickle, cloudpickle can store a model's lambdas."""
        import cloudpickle

        return cloudpickle.dumps(vars(self) | {"_backends": {}, "_advance": None, "_results": None})

    def __setstate__(self, stored: bytes) -> None:
        import cloudpickle

        vars(self).update(cloudpickle.loads(stored))
        self._attach(self._double, self._state, self._out)

    def _restart(self) -> None:
        backend = self._backend(self._starts_double)
        self._attach(self._starts_double, backend.first_state(self._x0), np.zeros(backend.width))

    def _backend(self, double: bool) -> Backend:
        if double not in self._backends:
            programs = Programs(self._filter, self._P0, double)
            self._backends[double] = Backend(programs, self._x0 is None)
        return self._backends[double]

    def _attach(self, double: bool, state: Vector, out: Vector) -> None:
        """Go on from copies of these arrays, at this precision."""
        backend = self._backend(double)
        real, sizes = backend.programs.real, backend.programs.sizes
        self._double, self._may_widen = double, self._chooses_precision and not double
        self._state: Vector = np.array(state, real)
        self._out: Vector = np.array(out, real)
        self._y, self._u = np.zeros(sizes["y"], real), np.zeros(sizes["u"], real)
        self._advance = backend.bind(self._state, self._y, self._u, self._out)
        self._results = _reader(self._out, backend.fields, len(self._model.states))
        self._fields, self.reason = backend.fields, backend.reason
        self.backend = "jax" if backend.reason else "c"

    def _checked(self, what: str, value: ArrayInput, names: tuple[str, ...]) -> np.ndarray:
        array = as_vector(np.asarray(as_array(what, value, names), float), len(names))
        if array.shape != (len(names),):
            raise InputError(
                f"{what} must have shape ({len(names)},), for {', '.join(names[:8])}, not "
                f"{array.shape}."
            )
        return array

    def _take_inputs(self, u: ArrayInput) -> None:
        model = self._model
        if u is None and (model.inputs != ("dt",) or model.dt is None):
            raise InputError(f"The model has inputs ({', '.join(model.inputs)}): pass u= to step.")
        plain = type(u) is np.ndarray and u.shape == self._u.shape
        self._u[:] = model.dt if u is None else u if plain else self._checked("u", u, model.inputs)
        for value, needed, signed in zip(self._u.tolist(), *self._rules):
            if (needed and not math.isfinite(value)) or (signed and value < 0):
                check_inputs(model, self._u)


def _is_single(value: object) -> bool:
    return value is None or getattr(value, "dtype", None) == np.float32


def _reader(out: Vector, fields: dict[str, slice], states: int) -> Callable[[], list[PyTree]]:
    """Gives copies of an estimate's fields. Copying a view is quicker than slicing a copy."""
    shapes = {"mean": (states,), "cov": (states, states), "mode_probs": (-1,), "log_likelihood": ()}
    mean, cov, probs, likelihood = (
        out[fields[name]].reshape(shape).copy if name in fields else type(None)
        for name, shape in shapes.items()
    )
    return lambda: [mean(), cov(), probs(), likelihood()]
