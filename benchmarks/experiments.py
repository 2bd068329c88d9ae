"""The paper's experiments, and ours, as lists of runs."""

import dataclasses
from typing import Any

import numpy as np

from jmf_jax.learn.config import Config
from jmf_jax.learn.methods import METHODS

MODEL_FREE = ("gru", "lstm", "transformer")
SEEDED = ("jmfnet", "kalmannet")
MODEL_BASED = ("fitted-imm", "neural-imm", *SEEDED)
EVERY = (*MODEL_BASED, *MODEL_FREE)
REPORT_ORDER = ("jmfnet", "neural-imm", "fitted-imm", "kalmannet", *MODEL_FREE)
PAPER_DESIGNS = {"jmfnet": "the paper's JMFNet", "kalmannet": "the paper's KalmanNet"}
REFERENCES = "references"  # The filters and baselines that need no training, scored together.


@dataclasses.dataclass(frozen=True)
class Setting:
    system: str
    options: tuple[tuple[str, Any], ...] = ()

    @property
    def name(self) -> str:
        return "_".join([self.system, *(f"{key}={value}" for key, value in self.options)])


@dataclasses.dataclass(frozen=True)
class Run:
    setting: Setting
    filter: str
    seed: int = 0
    tuning: tuple[tuple[str, Any], ...] = ()

    @property
    def name(self) -> str:
        tuning = (f"{key}={value}" for key, value in self.tuning)
        return "_".join([f"{self.setting.name}/{self.filter}", *tuning, f"seed={self.seed}"])


def setting(system: str, **options: Any) -> Setting:
    return Setting(system, tuple(options.items()))


def sweep(system: str, option: str, default: Any, values: list[Any]) -> dict[Any, Setting]:
    """The default value is the system's default setting, so the two share their runs."""
    return {v: setting(system) if v == default else setting(system, **{option: v}) for v in values}


# Each is a table with one column for each setting.
SWEEPS: dict[str, dict[Any, Setting]] = {
    "linear": sweep("linear", "noise", "gaussian", ["gaussian", "gmm"]),
    "noise": sweep("linear", "noise_db", 7, [7, 10, 13, 16]),
    "linear4": sweep("linear4", "noise", "gaussian", ["gaussian", "laplace", "gmm"]),
    "quadratic": sweep("quadratic", "mismatch", 0, [0, 0.25, 0.5, 1.0]),
    "pendulum": sweep("pendulum", "sigma", 0.1, [0.01, 0.05, 0.1, 0.2]),
    "lorenz": sweep("lorenz", "noise_db", -20, [-30, -20, -10, 0, 10]),
    "patrol": {"patrol": setting("patrol")},
    "traffic": {"traffic": setting("traffic")},
}

# The columns of the manual's first table.
IN_THE_MANUAL = {
    **{f"`{name}`": setting(name) for name in SWEEPS if name not in ("noise", "traffic")},
    "`linear`, mixture noise": setting("linear", noise="gmm"),
}

# Whether the particle filter does badly only for want of particles.
PARTICLE_RUNS = {
    count: Run(setting("linear"), REFERENCES, 0, (("particles", count),)) for count in (1000, 5000)
}

RB_PARTICLE_RUN = Run(setting("linear"), REFERENCES, 0, (("only", "rb-particle"),))

# The paper's own design, on the `quick` preset's data. Each network gets 512 updates an epoch.
PAPER_SYSTEMS = ("linear", "linear4", "quadratic", "pendulum", "lorenz")
AS_IN_THE_PAPER = (("preset", "paper"), ("epochs", 20), ("batches", 512))
# The same design with all of its data and updates, which takes `--preset paper`.
FULL_LENGTH = [
    Run(setting(system), name)
    for name in (REFERENCES, "jmfnet", "kalmannet")
    for system in ("lorenz", "linear")
]

ABLATED = ("linear", "lorenz", "patrol")
ABLATIONS = {
    "joint training": (("schedule", "joint"),),
    "the paper's inputs": (("features", "paper"),),
}


def ablations(preset: str) -> dict[str, tuple[tuple[str, Any], ...]]:
    if preset == "quick":
        return ABLATIONS
    return {
        "joint training": ABLATIONS["joint training"],
        "our inputs": (("features", "relative"),),
    }


def sensitivity(preset: str) -> dict[str, list[Run]]:
    """Like the paper's, the learning rates span a decade, from a fifth to twice the preset's."""
    quick, base = preset == "quick", Run(setting("quadratic"), "jmfnet")
    rate = METHODS["jmfnet"].quick["learning_rate"]
    values = {
        "learning_rate": [rate / 5, rate / 2, rate, 2 * rate]
        if quick
        else np.linspace(1e-4, 1e-3, 10).round(5).tolist(),
        "batch_size": [26, 52, 104, 208] if quick else [8, 16, 32, 64],
        "clip_norm": [1.0, 2.0, 3.5, 5.0] if quick else np.linspace(1, 5, 10).round(2).tolist(),
    }
    studies = {"seed": [dataclasses.replace(base, seed=seed) for seed in range(4 if quick else 25)]}
    for name, tried in values.items():
        usual = METHODS["jmfnet"].quick.get(name, getattr(Config, name)) if quick else None
        studies[name] = [
            base if value == usual else dataclasses.replace(base, tuning=((name, value),))
            for value in tried
        ]
    return studies


def seed_count(preset: str) -> int:
    return 10 if preset == "paper" else 3


def filters_of(setting: Setting) -> tuple[str, ...]:
    """The model-free networks never see a mismatch, and the GRU stands for all in a long sweep."""
    option = setting.options[0][0] if setting.options else None
    if setting.system == "traffic":
        return tuple(name for name in EVERY if name != "neural-imm")
    if option in (None, "noise"):
        return EVERY
    return MODEL_BASED if setting.system in ("linear", "quadratic") else (*MODEL_BASED, "gru")


def runs_of(experiment: str, preset: str) -> list[Run]:
    if experiment == "sensitivity":
        return [run for study in sensitivity(preset).values() for run in study]
    if experiment == "particles":
        return [*PARTICLE_RUNS.values(), RB_PARTICLE_RUN]
    if experiment == "full-length":
        return FULL_LENGTH if preset == "paper" else []
    if experiment == "as-in-the-paper":
        swept = dict.fromkeys(each for sweep in SWEEPS.values() for each in sweep.values())
        return [
            Run(each, name, 0, AS_IN_THE_PAPER)
            for each in swept
            for name in PAPER_DESIGNS
            if each.system in PAPER_SYSTEMS and preset == "quick"
        ]
    if experiment == "manual":
        ours = [run for name in SWEEPS for run in runs_of(name, preset)]
        ours = [run for run in ours if not (run.seed and run.setting.system == "traffic")]
        return [*ours, *runs_of("sensitivity", preset), *runs_of("as-in-the-paper", preset)]
    if experiment == "ablations":
        tunings = ((), *ablations(preset).values())
        return [
            Run(setting(system), "jmfnet", 0, tuning) for system in ABLATED for tuning in tunings
        ]
    runs = []
    for each in SWEEPS.get(experiment, {}).values():
        runs.append(Run(each, REFERENCES))
        for seed in range(seed_count(preset)):
            runs += [Run(each, f, seed) for f in filters_of(each) if not seed or f in SEEDED]
    return runs


EXPERIMENTS = (
    *SWEEPS,
    "particles",
    "sensitivity",
    "ablations",
    "as-in-the-paper",
    "full-length",
    "manual",
    "examples",
)
