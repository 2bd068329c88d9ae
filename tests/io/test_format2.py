"""Runs that commit a1c3b66 wrote: every learned filter, with parameters and reported accuracy."""

import json
from pathlib import Path

import pandas as pd
import pytest
from helpers import LEARNED, unpacked

from jmf_jax.cli.main import main

BUDGET = (
    "--model robot.toml --epochs 2 --batches 20 --batch-size 8 --hidden-size 8 --mode-size 8 "
    "--head-size 8 --context 8"
)
STORED = [
    ("few", "neural-imm"),
    *(
        pytest.param(run, name, marks=pytest.mark.slow)
        for run in ("few", "many")
        for name in LEARNED
        if (run, name) != ("few", "neural-imm")
    ),
    ("few", "auto"),
    pytest.param("unlabelled", "neural-imm", marks=pytest.mark.slow),
]


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return unpacked("format2", tmp_path_factory.mktemp("format2"))


@pytest.fixture(autouse=True)
def inside(release, monkeypatch):
    monkeypatch.chdir(release)


def scores(path):
    return {name: row["mse"] for name, row in json.loads(Path(path).read_text())["test"].items()}


@pytest.mark.parametrize(("run", "name"), STORED)
def test_a_stored_filter_gives_its_estimates(run, name):
    smooths = "imm" in name or (run, name) == ("few", "jmfnet")
    for flag, suffix in [("", ""), *[("--smooth", "-smoothed")] * smooths]:
        command = f"estimate {run} measurements.csv --filter {name} --out out.csv {flag}"
        assert main(command.split()) == 0
        expected = pd.read_csv(f"expected/{run}-{name}{suffix}.csv")
        pd.testing.assert_frame_equal(pd.read_csv("out.csv"), expected, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("run", ["few", "many"])
@pytest.mark.slow
def test_an_interrupted_run_resumes(run):
    command = f"train --data {run}.csv {BUDGET} --filter neural-imm jmfnet"
    assert main(f"{command} --out interrupted-{run} --resume".split()) == 0
    unbroken = scores(f"{run}/metrics.json")
    for name, mse in scores(f"interrupted-{run}/metrics.json").items():
        assert mse < 1.02 * unbroken[name]  # Today's trainer takes other batches.
