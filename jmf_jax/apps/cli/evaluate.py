"""Score stored filters."""

from pathlib import Path

from jmf_jax._utils.errors import InputError
from jmf_jax.apps.cli import tasks
from jmf_jax.apps.cli.sources import source_of
from jmf_jax.apps.cli.tasks import Settings
from jmf_jax.apps.cli.text import forecast_table, score_table
from jmf_jax.filters.capabilities import LearnedFilter, has_capability
from jmf_jax.filters.protocol import Filter
from jmf_jax.inference.check import warn_of_mismatch
from jmf_jax.inference.groups import run_in_groups
from jmf_jax.inference.horizon import forecast_scores
from jmf_jax.io.checkpoints.bundles import MANIFEST
from jmf_jax.io.checkpoints.saving import load
from jmf_jax.io.files import Json, damaged, write_json
from jmf_jax.io.runs import DATA_PATH, TEST_DATA, RunFolder
from jmf_jax.io.tables.read import read_table
from jmf_jax.io.tables.times import Layout
from jmf_jax.model.model import Model


def stored_filters(folder: Path, model: Model | None) -> tuple[Json, dict[str, Filter]]:
    """The run's description, which a saved filter lacks, and its filters."""
    if (folder / MANIFEST).exists():
        return {}, {folder.resolve().name: load(folder, model)}
    run = RunFolder(folder).description()
    return run, {name: load(folder, model, name=name) for name in run["filters"]}


def evaluate_run(
    folder: Path,
    run: Json,
    filters: dict[str, Filter],
    data: Path | None,
    out: Path | None,
    layout: Layout,
) -> None:
    if not run and data is None:
        raise InputError(f"{folder} is a saved filter, with no test data. Give --data.")
    first, settings = next(iter(filters.values())), run.get("settings", {})
    try:
        source = source_of(settings.get("system"))
        if source.test_task and (data is None or "data" in source.flags):
            path = data or Path(run.get(DATA_PATH) or "")
            task = source.test_task(Settings(**settings), path, first.model, run["references"])
        else:
            table = read_table(data or folder / TEST_DATA, first.model, layout=layout)
            task = tasks.Task(first.model, table.data)
            if has_capability(first, LearnedFilter):
                tasks.add_measurements(task, first.start.mean)
    except (KeyError, TypeError) as error:
        raise damaged(folder) from error
    scores = task.test_scores(filters)
    horizons = {name: run.get("choices", {}).get(name, {}).get("horizon") for name in filters}
    forecasts = {n: forecast_scores(filters[n], task.test, h) for n, h in horizons.items() if h}
    if not scores and not forecasts:
        raise InputError(
            "The data have no true states to score against. To filter them, use estimate."
        )
    if data is not None:
        warn_of_mismatch(first, run_in_groups(first, task.test))
    print(score_table(scores))
    if forecasts:
        print(f"\nForecasts of the observations\n{forecast_table(forecasts)}")
    if out:
        write_json(out, {"test": scores} | ({"forecast": forecasts} if forecasts else {}))
