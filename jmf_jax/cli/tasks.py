"""What a run trains and scores on: a simulated system, a user's tables, or the traffic data."""

import argparse
import dataclasses
import inspect
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jmf_jax import systems
from jmf_jax.errors import InputError, unknown
from jmf_jax.filters.imm import IMM
from jmf_jax.filters.kalman import KnownMode
from jmf_jax.filters.particle import ParticleFilter
from jmf_jax.filters.protocol import Estimate
from jmf_jax.io.metr_la import read_speeds
from jmf_jax.io.tables import read_table
from jmf_jax.model import Model
from jmf_jax.report import plain
from jmf_jax.report.scores import Scores, Subsets, score, score_estimates
from jmf_jax.systems import traffic
from jmf_jax.systems.system import NOISES
from jmf_jax.training.config import sample_sizes
from jmf_jax.training.moments import centre
from jmf_jax.training.splits import TEST_SHARE, hold_out, hold_out_validation
from jmf_jax.training.transitions import fit_transition
from jmf_jax.trajectories import Trajectories

TOLD_THE_STATISTICS = ("imm", "particle", "known-mode")
SYSTEM_OPTIONS = ("noise", "noise_db", "mismatch", "sigma")
SIZES = ("train_size", "validation_size", "test_size")

_TRAFFIC_SIZES = {"quick": (2048, 256, 512), "paper": (8192, 1024, 5000)}


@dataclasses.dataclass(eq=False)
class Task:
    """`references` are filters that need no training, and `plain` baselines that are no filters."""

    model: Model
    test: Trajectories
    train: Trajectories | None = None
    validation: Trajectories | None = None
    references: dict[str, Any] = dataclasses.field(default_factory=dict)
    plain: dict[str, Callable[[Trajectories], Any]] = dataclasses.field(default_factory=dict)
    subsets: Subsets = dataclasses.field(default_factory=dict)
    dt: float | None = None

    def test_scores(self, learned: dict[str, Any]) -> dict[str, Scores]:
        filters = {**learned, **self.references}
        scores = {name: score(filter, self.test, self.subsets) for name, filter in filters.items()}
        for name, estimate in self.plain.items():
            scores[name] = score_estimates(
                [(self.test, Estimate(estimate(self.test)))], self.subsets
            )
        return {name: row for name, row in scores.items() if row}


def add_system_arguments(parser: Any) -> None:
    parser.add_argument("--noise", choices=NOISES, help="the observation noise (default: gaussian)")
    parser.add_argument("--noise-db", type=float, help="its variance, as 10^(dB/10)")
    parser.add_argument("--mismatch", type=float, help="quadratic: the model's bias m_q")
    parser.add_argument("--sigma", type=float, help="pendulum: the process noise's variance")


def given(args: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def make_system(name: str, options: dict[str, Any]) -> systems.System:
    if name not in systems.SIMULATED:
        raise unknown("system", name, [*systems.SIMULATED, "traffic"])
    make = systems.SIMULATED[name]
    for option in sorted(options.keys() - inspect.signature(make).parameters.keys()):
        raise InputError(f"{flag(option)} does not apply to the system {name}. Leave it out.")
    return make(**options)


def simulated(settings: dict[str, Any], references: Sequence[str], *, training: bool) -> Task:
    system = make_system(settings["system"], settings["options"])
    sizes = _sizes(settings, sample_sizes(settings["preset"], system.length))
    keys = jax.random.split(jax.random.key(settings["seed"]), 3)
    known = system.model, system.statistics
    told = {
        "imm": IMM(*known),
        "particle": ParticleFilter(*known, settings["particles"], settings["seed"]),
        "known-mode": KnownMode(*known),
    }

    def sample(key: jax.Array, count: int) -> Trajectories:
        return jax.tree.map(np.asarray, system.sample(key, count))

    task = Task(system.model, sample(keys[2], sizes[2]))
    task.references = {name: told[name] for name in TOLD_THE_STATISTICS if name in references}
    if training:
        task.train, task.validation = map(sample, keys[:2], sizes[:2])
    return task


def recorded(model: Model, data: Path, test: Path | None, validation: Path | None) -> Task:
    table = read_table(data, model)

    def read(path: Path) -> Trajectories:
        return read_table(path, model, dt=table.dt).data

    rest, tested = (table.data, read(test)) if test else hold_out(table.data, TEST_SHARE)
    train, validated = (rest, read(validation)) if validation else hold_out_validation(rest)
    return Task(model, tested, train, validated, dt=table.dt)


def add_measurements(task: Task, typical_state: Any) -> None:
    """On users' data the baseline is what the sensors said, where they read a state directly."""
    if plain.measured_states(task.model):
        task.subsets = {"measured": plain.measured_subset(task.model)}
        task.plain["measurements"] = lambda d: (
            plain.raw_measurements(task.model, d, typical_state).mean
        )


def on_traffic(settings: dict[str, Any], path: Path, model: Model | None = None) -> Task:
    """Without `model`, each mode's transition is learned first, from the training days alone."""
    days, seed = traffic.split(read_speeds(path)), settings["seed"]
    usual = centre(days[0].values)
    sizes = _sizes(settings, _TRAFFIC_SIZES[settings["preset"]])
    train, validation, test = (
        traffic.splice(part, usual, size, np.random.default_rng([seed, i]))
        for i, (part, size) in enumerate(zip(days, sizes))
    )
    if model is None:
        keys = jax.random.split(jax.random.key(seed), len(traffic.MODES))
        pairs = (_pairs_by_mode(part, usual) for part in days[:2])
        model = traffic.model(days[0].sensors, list(map(fit_transition, *pairs, keys)))
    seen = np.arange(len(model.states)) < traffic.SEEN
    task = Task(model, test, train, validation, subsets={"seen": seen, "unseen": ~seen})
    task.plain = {
        "last-known": plain.last_known,
        "ridge": lambda data: plain.ridge_from_seen(train, validation, data, from_start=False),
        "ridge-from-x0": lambda data: plain.ridge_from_seen(
            train, validation, data, from_start=True
        ),
    }
    return task


def _pairs_by_mode(speeds: traffic.Speeds, usual: np.ndarray) -> Iterator[tuple[Any, Any]]:
    before, after = speeds.filled(usual)[:-1], speeds.values[1:]
    for mode in range(len(traffic.MODES)):
        chosen = speeds.modes[1:] == mode
        yield before[chosen], after[chosen]


def _sizes(settings: dict[str, Any], defaults: Sequence[int]) -> list[int]:
    return [settings["sizes"].get(part, default) for part, default in zip(SIZES, defaults)]


def positive_count(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def seed_number(text: str) -> int:
    if not text.isdigit() or int(text) >= 2**31:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2^31 - 1")
    return int(text)
