"""The end of a run: its plots, its `metrics.json` and its table."""

import math
from pathlib import Path

import jax
import numpy as np

from jmf_jax._utils.precision import precision
from jmf_jax.apps.cli.tasks import Task
from jmf_jax.apps.cli.text import forecast_table, parameter_table, score_table, statistics_text
from jmf_jax.filters.capabilities import IgnoresModel, has_capability
from jmf_jax.filters.gated_imm import GatedIMM, MaximumLikelihoodIMM, plain_fields
from jmf_jax.filters.protocol import Filter
from jmf_jax.inference.groups import group_size, resized, run_in_groups
from jmf_jax.inference.horizon import forecast_scores
from jmf_jax.inference.scores import Scores, near_the_truth, score_filter
from jmf_jax.inference.segments import segments
from jmf_jax.io.files import Json, write_json
from jmf_jax.io.runs import METRICS, RunFolder
from jmf_jax.learn.create import FittedIMM
from jmf_jax.learn.em_large import is_large
from jmf_jax.learn.training import Trained
from jmf_jax.model.model import is_switching_linear
from jmf_jax.model.parameters import flattened

_NOT_ESTIMATES = (
    "These are the values with which the filter did best. They may be far from the true ones:\n"
    "where modes move alike, the data hardly fix the chances of switching between them.\n"
    "--filter mle gives estimates with standard errors."
)
_LONGEST_PLOT = 3000  # Rows: a few for each pixel.


def _as_validated(result: Trained) -> Filter:
    """The fitted IMM without its `params`, which shares the compiled program of its validation."""
    is_fitted = isinstance(result.filter, FittedIMM)
    return GatedIMM(**plain_fields(result.filter)) if is_fitted else result.filter


def all_scores(task: Task, trained: dict[str, Trained]) -> dict[str, dict[str, Scores]]:
    """Training scores are on no more trajectories than there are to test on."""
    assert task.train is not None
    filters = {name: _as_validated(result) for name, result in trained.items()}
    train = task.train if task.train.x0 is None else task.train[: len(task.test)]
    scores = {"test": task.test_scores(filters), "validation": {}, "train": {}}
    for name, result in trained.items():
        # In the precision of training, whose programs are compiled already.
        with precision(result.double):
            held_out = result.validation.data
            scores["validation"][name] = score_filter(result.validated, held_out, task.subsets)
            scores["train"][name] = score_filter(filters[name], train, task.subsets)
    return scores


def summarise(folder: RunFolder, task: Task, trained: dict[str, Trained]) -> None:
    scores = all_scores(task, trained)
    _plot(folder.path, task, trained, scores["test"])
    metrics: Json = {
        **scores,
        "training": {n: _training(r) for n, r in trained.items() if r.history},
    }
    imms = [n for n in trained if isinstance(trained[n].filter, FittedIMM | MaximumLikelihoodIMM)]
    for result in [trained[name] for name in imms[:1] if not is_large(task.model)]:
        fitted = result.filter
        found = {name: getattr(fitted.statistics, name) for name in ("Q", "R", "transition")}
        metrics["statistics"] = {
            n: np.asarray(v).tolist() for n, v in found.items() if not callable(v)
        }
        print(f"\nFitted statistics\n{statistics_text(task.model, fitted.statistics)}")
        if (tail := fitted.statistics.tail) is not None:
            metrics["statistics"]["degrees_of_freedom"] = float(tail.dof)
            print(f"R is the scale of Student's t noise with {tail.dof:.3g} degrees of freedom.")
        if (slow := fitted.slow) is not None:
            metrics["statistics"]["slow_errors"] = np.asarray(slow.deviation).tolist()
            sizes = ", ".join(f"{size:.3g}" for size in slow.deviation)
            print(f"The readings also have errors that last {slow.lasting:.0f} rows, of {sizes}.")
        if len(task.model.modes) > 1 and result.choices.get("epoch"):
            print(_NOT_ESTIMATES)
    if task.model.parameters and not is_switching_linear(task.model):
        models = {
            n: r.filter.model
            for n, r in trained.items()
            if not has_capability(r.filter, IgnoresModel)
        }
        errors = {
            n: r.filter.model
            for n, r in trained.items()
            if isinstance(r.filter, MaximumLikelihoodIMM)
        }
        metrics["parameters"] = {
            name: {
                key: (
                    np.asarray(p.value)
                    if np.isscalar(p.value) or hasattr(p.value, "shape")
                    else flattened(p.value)
                ).tolist()
                for key, p in model.parameters.items()
            }
            for name, model in models.items()
        }
        print(f"\nLearned parameters\n{parameter_table(task.model, models, errors)}")
    metrics["choices"] = {name: result.choices for name, result in trained.items()}
    metrics |= {name: result.verdict for name, result in trained.items() if result.verdict}
    forecasts = {
        name: forecast_scores(result.filter, task.test, result.config.horizon)
        for name, result in trained.items()
        if result.config.horizon
    }
    metrics |= {"forecast": forecasts} if forecasts else {}
    write_json(folder.path / METRICS, metrics)
    print()
    for name, record in metrics["training"].items():
        if record["skipped_updates"]:
            print(f"{name}: skipped {record['skipped_updates']} updates that were not finite.")
        if not trained[name].verdict:
            print(f"{name}: {_choices_text(trained[name])}.")
    for verdict in filter(None, (result.verdict for result in trained.values())):
        print(verdict)
    print(f"Saved in {folder.home}. Scores on {len(task.test):,} test trajectories:\n")
    print(score_table(scores["test"]))
    if forecasts:
        print(f"\nForecasts of the test observations\n{forecast_table(forecasts)}")


def _choices_text(result: Trained) -> str:
    choices = result.choices
    epochs, held_out = len(result.history) - 1, choices["held_out"]
    parts = [
        f"kept epoch {choices['epoch']} of {epochs}, checked on {held_out:,} held-out recordings"
    ]
    if not choices["epoch"]:
        parts = [f"training did not improve it on {held_out:,} held-out recordings"]
    if choices["augmented"]:
        parts.append(f"the training data were extended with {' and '.join(choices['augmented'])}")
    if choices.get("map_fixed_parts"):
        parts.append("it also learned a constant drift, and any bias that changes over the map")
    if choices["spacing"]:
        parts.append(f"the noise was learned from readings {choices['spacing']} rows apart")
    elif choices["horizon"]:
        parts.append(f"it was trained on forecasts of up to {choices['horizon']} rows")
    return "; ".join(parts)


def _training(result: Trained) -> Json:
    history = result.history
    return {
        "best_epoch": int(np.argmin([entry["validation"] for entry in history])),
        "skipped_updates": sum(entry.get("skipped", 0) for entry in history),
        "history": jax.tree.map(lambda value: value if math.isfinite(value) else None, history),
    }


def _plot(out: Path, task: Task, trained: dict[str, Trained], scores: dict[str, Scores]) -> None:
    from jmf_jax.io import figures as plots

    filters: dict[str, Filter] = {name: _as_validated(r) for name, r in trained.items()}
    filters |= {
        name: filter for name, filter in task.references.items() if name in ("imm", "ensemble")
    }
    # A whole group is filtered, because that program is compiled already.
    some = task.test[: group_size(task.model, task.test.observations.shape[1])]
    estimates = {}
    for name, filter in filters.items():
        with task.precision():
            _, group, estimate = next(run_in_groups(filter, some))
        steps = min(int(group.lengths[0]), _LONGEST_PLOT)
        estimate = near_the_truth(task.model, estimate, group.states)
        estimates[name] = jax.tree.map(lambda leaf, n=steps: leaf[0, :n], estimate)
    example = resized(group[:1], steps)
    plots.plot_estimates(out / "estimates.png", task.model, example, estimates)
    plots.plot_modes(out / "modes.png", task.model, example, estimates)
    if is_switching_linear(model := task.model):
        ys, us = jax.tree.map(lambda a: a[0], (example.observations, example.inputs))
        found = segments(filters["fitted-imm"], ys, inputs=us)
        plots.plot_segments(out / "segments.png", found, ys, model.observations, model.mode_names)
    histories = {f"{n}: {r.validation.name()}": r.history for n, r in trained.items() if r.history}
    if histories:
        plots.plot_learning(out / "learning.png", histories)
    plots.plot_scores(out / "scores.png", scores)
