"""Build a model from the content of a TOML file. docs/models.md describes the keys."""

import inspect
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import PyTree

from jmf_jax import motion, sensors
from jmf_jax._utils import limits
from jmf_jax._utils.arrays import ArrayInput, as_floats
from jmf_jax._utils.errors import InputError
from jmf_jax._utils.names import fold
from jmf_jax.io.model_files.keys import (
    Entry,
    entries,
    finite_number,
    guess,
    known_keys,
    name_list,
    naming,
    number_or_name,
    section,
    spelled,
)
from jmf_jax.io.model_files.statistics import with_assumptions
from jmf_jax.model.axes import moving_axes
from jmf_jax.model.measurements import Sensor
from jmf_jax.model.mode import Affine, Equation, Linear, Mode, StockMotion
from jmf_jax.model.model import Model
from jmf_jax.model.parameters import as_number

_GEOMETRY = ("positions", "velocities", "accelerations")
_KEYS = (
    "states",
    "observations",
    "inputs",
    "dt",
    "modes",
    "sensors",
    "parameters",
    "drift",
    "accuracy",
    "angles",
    "noise",
    "switching",
    "bounds",
    *_GEOMETRY,
    "heading",
)
_MATRIX_KEYS = ("name", "motion", "F", "H", "B", "D", "offset", "angles")
_MOTIONS: dict[str, Callable[..., StockMotion]] = {
    "constant-velocity": motion.constant_velocity,
    "constant-turn": motion.constant_turn,
    "constant-acceleration": motion.constant_acceleration,
    "coordinated-turn": motion.constant_turn,
    "stopped": motion.stopped,
    "odometry": motion.odometry,
}
_SENSORS: dict[str, Callable[..., Sensor]] = {
    name: getattr(sensors, name)
    for name in ("position", "velocity", "speed", "range", "bearing", "reading")
}
_SENSOR_ERRORS = ("bias", "scale", "lag", "yaw")
_TURN_RATE = "turn_rate"  # The state that a coordinated turn adds, unless it names another.


def model_from_toml(content: Entry) -> Model:
    required = (
        ("states", "modes")
        if "sensors" in map(fold, content)
        else ("states", "observations", "modes")
    )
    content = known_keys(content, _KEYS, required)
    for key, value in (
        given.items() if isinstance(given := content.get("observations"), dict) else ()
    ):
        if key in _KEYS and not isinstance(value, str):
            raise InputError(f"Move {key} above the [observations] heading.")
    modes, inputs, dt = entries(content, "modes"), name_list(content, "inputs"), content.get("dt")
    limits.check("the number of modes", len(modes), limits.MODES, "Merge similar modes.")
    settings = {key for make in _MOTIONS.values() for key in _settings(make)}
    modes = [known_keys(entry, [*_MATRIX_KEYS, *sorted(settings)]) for entry in modes]
    for entry in modes:
        if "motion" in entry:
            entry["motion"] = spelled("motion", entry["motion"], list(_MOTIONS))
        if entry.get("motion") == "coordinated-turn":
            entry.setdefault("turn_rate", _TURN_RATE)
    if dt is not None or any("motion" in entry for entry in modes):
        dt = finite_number("dt, the seconds between rows,", dt)
    timed = all("motion" in entry for entry in modes)  # An F is for one step, and ties all to it.
    reader = _Reader(content, modes, None if timed else dt)
    built = []
    for number, entry in enumerate(modes, 1):
        with naming(f"mode {entry.get('name', number)!r}"):
            built.append(reader.mode(entry, entry.get("name") or f"mode{number - 1}"))
    if timed:
        inputs.append("dt")
    extras = reader.parameters, section(content, "accuracy"), name_list(content, "angles")
    declared: Entry = {key: name_list(content, key) for key in _GEOMETRY if key in content}
    declared |= {"bounds": section(content, "bounds"), "heading": content.get("heading")}
    model = Model(built, reader.states, reader.observations, inputs, dt, *extras, **declared)
    return with_assumptions(model, section(content, "noise"), section(content, "switching"))


def _settings(make: Callable[..., object]) -> list[str]:
    return [
        key for key in inspect.signature(make).parameters if key not in ("states", "dt", "errors")
    ]


class _Reader:
    """What the modes of one file share."""

    def __init__(self, content: Entry, modes: list[Entry], dt: float | None) -> None:
        self.named, self.dt = name_list(content, "states"), dt
        self.inputs, self.drift = name_list(content, "inputs"), section(content, "drift")
        self.parameters = {
            n: guess(n, given) for n, given in section(content, "parameters").items()
        }
        added = [e["turn_rate"] for e in modes if e.get("motion") == "coordinated-turn"]
        if not all(isinstance(name, str) for name in added):
            raise InputError(
                "A coordinated turn's turn_rate names a state. For a fixed rate use constant-turn."
            )
        if any(entry.get("motion") == "constant-acceleration" for entry in modes):
            lacking = [a.position for a in moving_axes(self.named) if a.acceleration is None]
            added = [f"a{self.named[position]}" for position in lacking] + added
        self.states = self.named + [
            n for n in dict.fromkeys([*added, *self.drift]) if n not in self.named
        ]

        given, self.sensors = content.get("observations", {}), entries(content, "sensors")
        self.direct: list[str] | None = None
        if isinstance(given, dict):
            self.direct = [spelled("state", state, self.states) for state in given.values()]
            self.observations = [name.strip() for name in given]
        elif self.sensors:
            raise InputError("Each sensor names its own columns. Remove the list of observations.")
        else:
            self.observations = name_list(content, "observations")
        for entry in self.sensors:
            self.observations += _columns(entry)

    def mode(self, entry: Entry, name: str) -> Mode:
        f = self._dynamics(entry, name) if self.states or entry.keys() & {"F", "motion"} else None
        return Mode(f, self._observation(entry, name, f), entry.get("angles", ()), name)

    def _dynamics(self, entry: Entry, name: str) -> Equation:
        if ("motion" in entry) == ("F" in entry):
            raise InputError("Give either a motion or an F.")
        make, size = _MOTIONS.get(entry.get("motion", "")), len(self.states)
        settings = {key: value for key, value in entry.items() if key not in _MATRIX_KEYS}
        for key in settings.keys() - set(_settings(make) if make else ()):
            raise InputError(f"{entry.get('motion', 'An explicit F')} has no {key}. Remove it.")
        if make is None:
            if self.drift:
                raise InputError("[drift] goes with motions. With an F, write the decay into it.")
            named, inputs = len(self.named), len(self.inputs)
            F = self._matrix(entry, name, "F", (named, named), (size, size))
            return _affine(F, self._matrix(entry, name, "B", (named, inputs), (size, inputs)), None)
        if "B" in entry:
            raise InputError("B goes with an explicit F, not with a motion.")
        for key, meaning in (("turn_rate", "in rad/s"), ("speed", "the name of an input")):
            if key in _settings(make) and key not in settings:
                raise InputError(f"{key}, {meaning}, is missing.")
        f = make(self.states, **self._numbers(name, settings), dt=self.dt)
        return (
            motion.drifting(f, self.states, self._numbers("drift", self.drift)) if self.drift else f
        )

    def _observation(self, entry: Entry, name: str, f: Equation | None) -> Equation:
        if self.sensors and entry.keys() & {"H", "D", "offset"}:
            raise InputError("Give either [[sensors]], or an H with any D and offset.")
        if self.sensors:
            direct = [sensors.reading(self.states, self.direct)] if self.direct else []
            return sensors.combine(*direct, *(self._sensor(each, f) for each in self.sensors))
        if self.direct is None and "H" not in entry and self.states:
            raise InputError("Give it an H, or say under [observations] what each column measures.")
        H = np.eye(len(self.states))[[self.states.index(name) for name in self.direct or ()]]
        rows, states = len(self.observations), len(self.states)
        entry = {"H": H.tolist() or [[]] * rows, **entry}
        return _affine(
            self._matrix(entry, name, "H", (rows, len(self.named)), (rows, states)),
            self._matrix(entry, name, "D", *[(rows, len(self.inputs))] * 2),
            self._matrix(entry, name, "offset", (rows,), (rows,)),
        )

    def _matrix(
        self, entry: Entry, owner: str, key: str, shape: tuple[int, ...], padded: tuple[int, ...]
    ) -> np.ndarray | None:
        """Numbers and names, with zeros for any accelerations that were added to the states."""
        if key not in entry:
            return None
        given = np.array(entry[key], object)
        given = given.reshape(shape) if not given.ndim and math.prod(shape) == 1 else given
        if any(isinstance(cell, list) for cell in given.flat):
            raise InputError(f"{key} must be an array of numbers with rows of one length.")
        if given.shape not in (shape, padded):
            raise InputError(f"{key} must have shape {shape}, not {given.shape}.")
        matrix = np.full(padded, 0.0, object)
        for at, cell in np.ndenumerate(given):
            place = "" if given.size == 1 else f"[{','.join(str(i + 1) for i in at)}]"
            matrix[at] = number_or_name(f"{owner}.{key}{place}", cell, self.parameters)
        return matrix

    def _sensor(self, entry: Entry, f: Equation | None) -> Sensor:
        name = entry.get("name") or _columns(entry)[0]
        with naming(f"sensor {name!r}"):
            make = _SENSORS[spelled("kind", entry.get("kind"), list(_SENSORS))]
            keys = [*_settings(make), *_SENSOR_ERRORS]
            required = ("of",) if "of" in keys else ()
            given = known_keys(entry, ["name", "kind", "columns", *keys], required)
            numbers = self._numbers(
                name, {k: v for k, v in given.items() if k in keys and k != "onboard"}
            )
            numbers |= {"onboard": given["onboard"]} if "onboard" in given else {}
            sensor = make(
                self.states, **numbers, **{"motion": f} if isinstance(f, StockMotion) else {}
            )
            if len(sensor.measured) != len(_columns(entry)):
                raise InputError(
                    f"It gives {len(sensor.measured)} values, so name as many columns."
                )
            return sensor

    def _numbers(self, owner: str, settings: Entry) -> Entry:
        return {k: number_or_name(f"{owner}.{k}", v, self.parameters) for k, v in settings.items()}


def _columns(sensor: Entry) -> list[str]:
    given = sensor.get("columns")
    if not given:
        raise InputError('Give each sensor its columns, such as columns = ["gps_x", "gps_y"].')
    return name_list({"columns": [given] if isinstance(given, str) else given}, "columns")


def _affine(A: ArrayInput, B: ArrayInput, offset: ArrayInput) -> Equation:
    named = any(isinstance(cell, str) for part in (A, B) if part is not None for cell in part.flat)
    if named or offset is not None:
        parts: PyTree = [
            m if m is None else as_number("An entry", m.tolist()) for m in (A, B, offset)
        ]
        return Affine(*parts)
    return Linear(
        as_floats("A matrix", A.astype(float)),
        None if B is None else as_floats("A matrix", B.astype(float)),
    )
