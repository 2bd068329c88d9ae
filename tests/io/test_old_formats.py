"""Runs and filters that a1c3b66, 9a76cce and bc75016 wrote, with their estimates."""

import json
import re
import runpy
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import LEARNED, ROOT, unpacked

import jmf_jax as jmf
from jmf_jax.apps.cli.main import main
from jmf_jax.io.checkpoints.formats import STORED_NAMES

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
    4: {"few": ["auto", "jmfnet", "neural-imm", "fitted-imm"], "biased": ["fitted-imm"]},
}
NEW_IN_FORMAT_5 = {
    "MixingJMFNet",
    "Steady",
    "LocalJMFNet",
    "Fields",
    "EnsembleFilter",
    "Regressed",
    "SlowErrors",
}
NEW_IN_FORMAT_5 |= {"Lorenz96Step", "EveryOther"}
FIXTURES = ROOT / "tests" / "fixtures"
SAVED = sorted(each.name for each in zipfile.Path(FIXTURES / "format4.zip", "saved/").iterdir())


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
    [(2, "few"), (3, "many"), (3, "unlabelled"), (4, "few")],
)
@pytest.mark.long
@pytest.mark.slow
def test_an_interrupted_run_resumes(inside, run, optimised):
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
        assert resumed[name] < 1.1 * unbroken[name]  # Today's JMFNet starts afresh.


@pytest.fixture(scope="module")
def format4(tmp_path_factory):
    return unpacked("format4", tmp_path_factory.mktemp("format4"))


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_filter_gives_its_estimates(format4, name):
    own, given = runpy.run_path(format4 / "own.py"), {}
    if name == "own-ode":
        given["model"], given["statistics"] = own["tank"]()
    if name == "own-cell":
        given["like"] = own["with_own_cell"](jmf.systems.linear().sample(jax.random.key(1), 8))
    filter = jmf.load(format4 / "saved" / name, **given)
    stored = np.load(format4 / "expected" / f"{name}.npz")
    found = jmf.run(filter, stored["ys"], stored.get("x0"), inputs=stored.get("inputs"))
    for field, value in found._asdict().items():
        assert (value is None) == (field not in stored)
        if value is not None:
            np.testing.assert_allclose(
                value, stored[field], rtol=2e-3 * (field != "mean"), atol=2e-3
            )


def test_a_stored_tracker_gives_its_targets(format4, monkeypatch):
    monkeypatch.chdir(format4)
    assert main(["estimate", "radar", "scans.csv", "--out", "out.csv"]) == 0
    expected = pd.read_csv("expected/radar-jpda.csv")
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), expected, atol=2e-3, rtol=1e-3)


def test_every_class_that_a_release_stored_is_in_a_fixture():
    with zipfile.ZipFile(FIXTURES / "format4.zip") as archive:
        manifests = [name for name in archive.namelist() if name.endswith("checkpoint.json")]
        text = b"".join(map(archive.read, manifests)).decode()
    found = set(re.findall(r'"(?:class|filter)": "(\w+)"', text))
    assert set(STORED_NAMES.values()) - found == NEW_IN_FORMAT_5
