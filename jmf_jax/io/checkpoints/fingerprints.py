"""The user's Python functions are not stored. Their values at a few points identify them."""

import contextlib
from collections.abc import Mapping
from os import PathLike

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jmf_jax._utils.errors import InputError
from jmf_jax._utils.precision import in_working_precision, keep_precision, precision
from jmf_jax._utils.pytree import AnyArray, pytree, replace
from jmf_jax.filters.capabilities import LearnedFilter, has_capability
from jmf_jax.filters.protocol import Filter
from jmf_jax.filters.start import Start
from jmf_jax.io.checkpoints.formats import STORED_NAMES
from jmf_jax.io.files import Json
from jmf_jax.learn.calibration.structure import evaluated
from jmf_jax.model.equations import move, observe
from jmf_jax.model.mode import Inputs
from jmf_jax.model.model import Model, first_mode_only
from jmf_jax.model.noise import entry_at
from jmf_jax.model.ode import Integrated, runge_kutta
from jmf_jax.model.parameters import Parameter
from jmf_jax.model.statistics import ENTRIES, Entry, Statistics

_PROBES = 4  # States at which a model is fingerprinted. Two models rarely agree even at one.


def outline(model: Model) -> Json:
    """What later formats added is listed only where a model has it."""
    newer = {
        "parameters": {name: _shapes(p.value) for name, p in sorted(model.parameters.items())},
        "accuracy": dict(model.accuracy),
        "bounds": {name: list(pair) for name, pair in sorted(model.bounds.items())},
        "grid": model.grid and [list(model.grid.shape), model.grid.periodic],
        "angular states": [name for name in model.states if name in model.angles],
    }
    return {
        "modes": list(model.mode_names),
        "states": list(model.states),
        "observations": list(model.observations),
        "inputs": list(model.inputs),
        "angles": [list(mode.angles) for mode in model.modes],
        "dt": model.dt,
        **{key: value for key, value in newer.items() if value},
    }


def _shapes(value: PyTree) -> list[PyTree]:
    return (
        list(value.shape)
        if isinstance(value, AnyArray)
        else list(map(_shapes, jax.tree.leaves(value)))
    )


def probe(model: Model, start: Start | None = None) -> Json:
    """The model's fingerprint: f and h at a few states, typical ones if `start` says which."""
    rng = np.random.default_rng(0)
    xs = rng.normal(size=(1, _PROBES, len(model.states)))
    if start is not None:
        xs = np.asarray(start.mean) + np.asarray(start.spread) * xs
    us = rng.uniform(0.5, 1.5, (1, _PROBES, len(model.inputs))) if model.inputs else None
    return _probe_at(model, xs, us)


@pytree
class _FixedSteps:
    """How an `ode` is fingerprinted. This is part of the format, and its integrator is not."""

    ode: Integrated

    def __call__(self, x: Array, u: Inputs, p: Mapping[str, Array]) -> Array:
        def step(x: Array, _: None) -> tuple[Array, None]:
            return runge_kutta(slope, x, jnp.zeros(()), 1 / self.ode.steps), None

        def slope(x: Array, _: Array) -> Array:
            return self.ode.slope(x, jnp.ones(()), u, p)

        return jax.lax.scan(step, x, length=self.ode.steps)[0]


def _probe_at(model: Model, xs: np.ndarray, us: np.ndarray | None) -> Json:
    modes = tuple(
        replace(mode, f=_FixedSteps(mode.f)) if isinstance(mode.f, Integrated) else mode
        for mode in model.modes
    )
    f, h = evaluated(replace(model, modes=modes), xs, us)
    return {"x": xs, "u": us, "f": f, "h": h}


def same_model(
    path: str | PathLike[str],
    model: Model,
    saved: Json,
    probes: Json,
    parameters: dict[str, Parameter],
) -> Model:
    """The model with the stored values of its parameters, or an error if it is another."""
    problem = f"This model does not match the one that {path} was made with"
    if not isinstance(model, Model):
        raise InputError(f"model must be a Model, not {type(model).__name__}.")
    if saved["modes"] == list(model.mode_names[:1]):  # KalmanNet keeps only the first.
        model = first_mode_only(model)
    for key in outline(model) | saved:
        if (value := outline(model).get(key)) != saved.get(key):
            raise InputError(f"{problem}: its {key} are {value}, not {saved.get(key)}.")
    for name, stored in parameters.items():
        structure = jax.tree.structure(model.parameters[name].value)
        value, spread = (
            jax.tree.unflatten(structure, jax.tree.leaves(a)) for a in (stored.value, stored.spread)
        )
        model = replace(
            model,
            parameters=model.parameters
            | {name: keep_precision(replace(stored, value=value, spread=spread))},
        )
    found = _probe_at(model, probes["x"], probes["u"])
    for key in "fh":
        rounding = 1e-5 * np.nan_to_num(np.abs(probes[key]), posinf=0).max(axis=1, keepdims=True)
        same = np.isclose(found[key], probes[key], rtol=0, atol=rounding, equal_nan=True)
        if not same.all():
            mode = model.mode_names[int(np.argmin(np.all(same, axis=(0, 1, 3))))]
            raise InputError(f"{problem}: {key} of mode {mode!r} gives other values.")
    return model


def behaviour(filter: Filter, probes: Json) -> np.ndarray | None:
    """The fingerprint of a filter with code of the user's: its estimates on a few made-up rows."""
    model, x0 = filter.model, probes["x"][0, 0]
    us = probes["u"] if probes["u"] is None else np.repeat(probes["u"][0, :1], _PROBES, 0)
    if us is not None and model.dt:
        us = np.where(np.isin(model.inputs, "dt"), model.dt, us)
    noise = filter.start.noise if has_capability(filter, LearnedFilter) else 1.0
    errors = np.random.default_rng(0).normal(size=(_PROBES, len(model.observations))) * np.asarray(
        noise
    )

    def row(carry: PyTree, given: PyTree) -> tuple[PyTree, Array]:
        (state, xs), (error, u) = carry, given
        xs = move(model, xs, u)
        state, found = filter.step(state, observe(model, xs, u)[0] + error, u)
        probs = jnp.zeros(0) if found.mode_probs is None else found.mode_probs
        return in_working_precision((state, xs)), jnp.append(found.mean - xs[0], probs)

    with contextlib.suppress(Exception), precision(double=True):  # It may need other rows.
        filter, model, errors, us = in_working_precision((filter, model, errors, us))
        first = in_working_precision((filter.init(x0), np.tile(x0, (len(model.modes), 1))))
        return np.asarray(jax.lax.scan(row, first, (errors, us))[1])
    return None


def check_behaviour(
    path: str | PathLike[str], filter: Filter, probes: Json, saved: np.ndarray
) -> None:
    found, rounding = behaviour(filter, probes), 1e-4 * np.nanmax(np.abs(saved), 0, initial=0)
    if (
        found is None
        or found.shape != saved.shape
        or not np.isclose(found, saved, 0, rounding, True).all()
    ):
        raise InputError(
            f"like does not match {path}: with the stored weights it gives other estimates. Make "
            "it with the same code, cells and settings, such as activations."
        )


def flat_parameters(model: Model) -> dict[str, Parameter]:
    """A pytree may be of any class, so only its arrays are stored."""

    def flat(tree: PyTree) -> PyTree:
        return tree if isinstance(tree, AnyArray) else tuple(jax.tree.leaves(tree))

    return {
        n: replace(p, value=flat(p.value), spread=flat(p.spread))
        for n, p in model.parameters.items()
    }


def _is_code(entry: Entry) -> bool:
    return callable(entry) and type(entry) not in STORED_NAMES


def _values_of(model: Model, statistics: Statistics, name: str) -> dict[str, np.ndarray]:
    """What is stored in place of the user's function for Q, R or Π: its values at a few points."""
    rng = np.random.default_rng(0)
    xs = jnp.asarray(rng.uniform(0.5, 1.5, (_PROBES, *model.shape[:2])))
    us = jnp.asarray(rng.uniform(0.5, 1.5, (_PROBES, len(model.inputs)))) if model.inputs else None
    values = jax.vmap(lambda x, u: entry_at(model, statistics, name, x, u))(xs, us)
    return {"values": np.asarray(values)}


def without_functions(filter: PyTree, model: Model) -> PyTree:
    statistics = filter.statistics
    own = {n: _values_of(model, statistics, n) for n in ENTRIES if _is_code(getattr(statistics, n))}
    return replace(filter, statistics=replace(statistics, **own))


def with_functions(path: str | PathLike[str], filter: PyTree, given: Statistics | None) -> Filter:
    """Put the user's functions back, or raise an error if they are absent or differ."""
    for name in ENTRIES:
        if not isinstance(saved := getattr(filter.statistics, name), dict):
            continue
        if not callable(function := getattr(given, name, None)):
            raise InputError(
                f"{path} was made with a Python function for {name}, which is not stored. Pass "
                "it again, with statistics= to load."
            )
        filter = replace(filter, statistics=replace(filter.statistics, **{name: function}))
        found = _values_of(filter.model, filter.statistics, name)["values"]
        if not np.allclose(found, saved["values"], rtol=1e-4, atol=0, equal_nan=True):
            raise InputError(
                f"This {name} gives other values than the one that {path} was made with."
            )
    return filter
