"""The commands, as a user runs them."""

import io
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ROBOT, RUN, TINY_FLAGS

from jmf_jax.apps.cli.main import main

pytestmark = pytest.mark.slow


@pytest.fixture
def jmf_command(capsys):
    def command(*arguments, fails=False):
        try:
            code = main(list(map(str, arguments)))
        except SystemExit as exit:
            code = exit.code
        out, err = capsys.readouterr()
        assert bool(code) == fails, err
        return err if fails else out

    return command


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A table, a model with awkward names, and a run trained on them."""
    folder = tmp_path_factory.mktemp("user")
    (folder / "robot.toml").write_text(ROBOT.replace('"turn"', "'$\\oops{$'"))
    assert main(["simulate", "--system", "linear", "--out", str(folder / "tracks.csv")]) == 0
    assert main(list(map(str, train_arguments(folder)))) == 0
    return folder


def train_arguments(folder, data="tracks.csv", out="run"):
    files = "--data", folder / data, "--model", folder / "robot.toml", "--out", folder / out
    return "train", *files, *TINY_FLAGS


def metrics(run):
    return json.loads((run / "metrics.json").read_text())


def test_a_run_holds_its_metrics_and_plots(folder):
    found = metrics(folder / "run")
    assert found["format_version"] == 5
    assert list(found["test"]) == ["jmfnet", "fitted-imm", "measurements"]
    assert found["test"]["measurements"]["mse_measured"] == pytest.approx(5, rel=0.1)
    assert (
        found["test"]["fitted-imm"]["mse_measured"] < found["test"]["measurements"]["mse_measured"]
    )
    for plot in ("estimates", "modes", "learning", "scores"):
        assert (folder / f"run/{plot}.png").read_bytes().startswith(b"\x89PNG")


def test_scores_are_those_of_estimate_on_the_held_out_trajectories(folder, jmf_command):
    truth = pd.read_csv(folder / "tracks.csv").query("trajectory >= 80")
    truth[["trajectory", "time", "meas_x", "meas_y"]].to_csv(folder / "blind.csv", index=False)
    found = pd.read_csv(io.StringIO(jmf_command("estimate", folder / "run", folder / "blind.csv")))
    states = ["x", "vx", "y", "vy"]
    error = np.mean((found[states].to_numpy() - truth[states].to_numpy()) ** 2)
    assert error == pytest.approx(metrics(folder / "run")["test"]["jmfnet"]["mse"], rel=1e-4)


def test_the_gate_marks_a_wild_row_and_can_be_turned_off(folder, jmf_command):
    rows = pd.read_csv(folder / "tracks.csv").query("trajectory == 0")
    rows.loc[20, "meas_x"] += 500
    rows[["time", "meas_x", "meas_y"]].to_csv(wild := folder / "wild.csv", index=False)

    def errors(run):
        gated, trusting = (
            pd.read_csv(io.StringIO(jmf_command("estimate", run, wild, "--gate", gate)))
            for gate in (5, "off")
        )
        assert np.flatnonzero(gated["outlier"]).tolist() == [20]
        assert run != RUN or not trusting["outlier"].any()
        return (abs(each["x"] - rows["x"])[20] for each in (gated, trusting))

    gated, trusting = errors(RUN)
    assert gated < 20 < trusting
    # The learned tail discounts the row even with no gate.
    gated, trusting = errors(folder / "run")
    assert gated < 20 and gated < trusting / 2


@pytest.mark.long
def test_auto_says_what_it_chose_and_estimates_with_that(folder, jmf_command):
    rows = pd.read_csv(folder / "tracks.csv").query("trajectory < 10")
    rows.to_csv(few := folder / "few.csv", index=False)
    printed = jmf_command(*train_arguments(folder, "few.csv", "auto"), "--filter", "auto")
    verdict = metrics(folder / "auto")["auto"]
    assert verdict in printed
    chosen = verdict.removeprefix("auto chose ").partition(":")[0]
    estimate = "estimate", folder / "auto", few
    assert jmf_command(*estimate) == jmf_command(*estimate, "--filter", chosen)


@pytest.mark.parametrize("source", ["table", "system"])
def test_evaluate_repeats_the_scores_in_a_moved_folder(folder, jmf_command, tmp_path, source):
    run = shutil.copytree(folder / "run" if source == "table" else RUN, tmp_path / "moved")
    assert "fitted-imm" in jmf_command("evaluate", run, "--out", tmp_path / "metrics.json")
    for name, scores in metrics(run)["test"].items():
        tolerance = 0.5 if name == "particle" else 1e-3  # Rounding decides which particles survive.
        assert metrics(tmp_path)["test"][name]["mse"] == pytest.approx(scores["mse"], rel=tolerance)


def test_estimate_writes_one_row_for_each_row_and_text_stays_text(folder, jmf_command):
    (folder / "odd.csv").write_text(
        "trajectory,time,meas_x,meas_y\n=1+1,0,0,0\n007,5,500,500\n=1+1,1,,\n=1+1,4.5,45,45\n"
    )
    arguments = "estimate", folder / "run", folder / "odd.csv", "--filter", "fitted-imm"
    found = pd.read_csv(io.StringIO(jmf_command(*arguments)), dtype={"trajectory": str})
    assert list(found)[:7] == ["trajectory", "time", "x", "vx", "y", "vy", "p_straight"]
    assert list(found)[-5:] == ["sd_x", "sd_vx", "sd_y", "sd_vy", "outlier"]
    assert found.trajectory.tolist() == ["'=1+1", "007", "'=1+1", "'=1+1"]
    assert found.time.tolist() == [0, 5, 1, 4.5]
    np.testing.assert_allclose(found.x[[0, 1, 3]], [0, 500, 45], atol=1)
    smoothed = pd.read_csv(io.StringIO(jmf_command(*arguments, "--smooth")))
    assert smoothed.x[2] == pytest.approx(10, abs=2) and smoothed.sd_x[2] < found.sd_x[2]
    started = pd.read_csv(io.StringIO(jmf_command(*arguments, "--x0", "-10,10,-10,10")))
    assert started.vx[0] == pytest.approx(10, abs=1.5)


def test_a_finished_run_is_not_overwritten_unasked(folder, jmf_command):
    before = (folder / "run/metrics.json").read_bytes()
    assert "--overwrite" in jmf_command(*train_arguments(folder), fails=True)
    assert "seed 0" in jmf_command(*train_arguments(folder), "--resume", "--seed", 1, fails=True)
    assert "no file" in jmf_command(
        *train_arguments(folder, "nothing.csv"), "--overwrite", fails=True
    )
    assert (folder / "run/metrics.json").read_bytes() == before


@pytest.mark.long
def test_a_table_without_states_trains_by_likelihood(folder, capsys):
    table = pd.read_csv(folder / "tracks.csv").drop(columns=["x", "vx", "y", "vy"])
    table.to_csv(folder / "unlabelled.csv", index=False)
    arguments = *train_arguments(folder, "unlabelled.csv", "blind"), "--filter", "fitted-imm"
    assert main(list(map(str, arguments))) == 0
    assert "on the observations alone" in capsys.readouterr().err
    assert list(metrics(folder / "blind")["test"]["fitted-imm"]) == ["observation_nll"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train", "--system", "lorentz"], "Did you mean 'lorenz'"),
        (["train"], "Give --system"),
        (["train", "--system", "traffic"], "METR-LA"),
        (["train", "--system", "linear", "--sigma", "1"], "--sigma does not apply"),
        (["train", "--system", "linear", "--filter", "ukf"], "Unknown filter"),
        (["train", "--system", "linear", "--epochs", "0"], "epochs must be"),
        pytest.param(
            ["train", "--system", "linear", *TINY_FLAGS, "--learning-rate", "1e4"],
            "diverged",
            marks=pytest.mark.long,
        ),
        (["evaluate", "nowhere"], "not a run's folder"),
        (["estimate", RUN, RUN / "run.json"], "'meas_x' is missing"),
        (["estimate", RUN, RUN.parent / "measurements.csv", "--smooth"], "--filter fitted-imm"),
        (["estimate", RUN, RUN.parent / "measurements.csv", "--x0", "1"], "needs 4 numbers"),
    ],
)
def test_errors_are_short_messages(jmf_command, arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    last = jmf_command(*arguments, fails=True).splitlines()[-1]
    assert last.startswith("error: ") and message in last
