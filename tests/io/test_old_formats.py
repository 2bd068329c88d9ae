"""Runs that a1c3b66 and 9a76cce wrote: every learned filter, with parameters and accuracy."""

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
STORED = {
    2: {"few": [*LEARNED, "auto"], "many": LEARNED, "unlabelled": ["neural-imm"]},
    3: {
        "few": ["auto", "jmfnet", "mle", "fitted-imm"],
        "many": ["jmfnet", "kalmannet", "gru"],
        "unlabelled": ["neural-imm"],
        "biased": ["fitted-imm"],
    },
}


@pytest.fixture
def inside(version, tmp_path, monkeypatch):
    monkeypatch.chdir(unpacked(f"format{version}", tmp_path))


def scores(path, key="mse"):
    return {name: row[key] for name, row in json.loads(Path(path).read_text())["test"].items()}


@pytest.mark.parametrize(
    ("version", "run", "name"),
    [
        pytest.param(version, run, name, marks=[pytest.mark.slow] * (name != "auto"))
        for version, runs in STORED.items()
        for run, names in runs.items()
        for name in names
    ],
)
def test_a_stored_filter_gives_its_estimates(inside, run, name):
    smooths = name == "fitted-imm" and Path(f"expected/{run}-{name}-smoothed.csv").exists()
    for flag, suffix in [("", ""), *[("--smooth", "-smoothed")] * (smooths and run != "many")]:
        command = f"estimate {run} measurements.csv --filter {name} --out out.csv {flag}"
        assert main(command.split()) == 0
        expected = pd.read_csv(f"expected/{run}-{name}{suffix}.csv")
        pd.testing.assert_frame_equal(pd.read_csv("out.csv"), expected, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize(
    ("version", "run"),
    [
        (3, "many"),
        *(pytest.param(*case, marks=pytest.mark.long) for case in ((2, "few"), (3, "unlabelled"))),
    ],
)
@pytest.mark.slow
def test_an_interrupted_run_resumes(inside, run):
    filters, key = (
        ("neural-imm", "observation_nll") if run == "unlabelled" else ("neural-imm jmfnet", "mse")
    )
    command = f"train --data {run}.csv {BUDGET} --filter {filters}"
    assert main(f"{command} --out interrupted-{run} --resume".split()) == 0
    unbroken, resumed = (
        scores(f"{each}/metrics.json", key) for each in (run, f"interrupted-{run}")
    )
    shared = unbroken.keys() & resumed.keys()
    assert len(shared) > 1
    for name in shared:
        assert resumed[name] < 1.05 * unbroken[name]  # Today's trainer takes other batches.
