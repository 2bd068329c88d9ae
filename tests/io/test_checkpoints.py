"""Stored filters: old ones open, damaged ones are refused, and none runs code."""

import errno
import json
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import LEARNED, RUN, python, unpacked

import jmf_jax as jmf
from jmf_jax.apps.cli.main import main
from jmf_jax.io.checkpoints import bundles
from jmf_jax.io.checkpoints.bundles import read_bundle
from jmf_jax.io.runs import RunFolder
from jmf_jax.learn.recipe import trainer_of
from jmf_jax.learn.sgd import Progress
from jmf_jax.learn.training import Training
from jmf_jax.learn.updates import Learner

MEASUREMENTS = RUN.parent / "measurements.csv"


def expected(name):
    return pd.read_csv(RUN.parent / f"expected/{name}.csv")


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(RUN, tmp_path / "moved elsewhere")


@pytest.mark.parametrize("name", LEARNED)
def test_format_1_still_gives_its_estimates(name, run, tmp_path):
    out = tmp_path / "out.csv"
    assert main(["estimate", str(run), str(MEASUREMENTS), "--filter", name, "--out", str(out)]) == 0
    pd.testing.assert_frame_equal(
        pd.read_csv(out).drop(columns="outlier", errors="ignore"),
        expected(name),
        atol=2e-3,
        rtol=1e-3,
    )


def test_format_1_progress_still_opens(run, linear, tracks, stored):
    folder = RunFolder(run, resume=True)
    tuning = folder.description()["settings"]["hyperparameters"]
    training = Training(linear.model, tracks, tracks, 0, "quick", tuning, store=folder)
    training.stored = folder.stored_configs()
    net = trainer_of("gru", training).filter
    resumed = folder.load("gru", Progress(Learner(net.params, ()), net.params, []), net).best
    jax.tree.map(np.testing.assert_array_equal, resumed, stored("gru").params)


@pytest.mark.slow
@pytest.mark.long
def test_a_format_1_run_that_was_cut_short_resumes_and_ends_as_well(tmp_path, monkeypatch):
    monkeypatch.chdir(unpacked("format1_interrupted", tmp_path))
    command = "train --data tracks.csv --model robot.toml --filter neural-imm jmfnet --epochs 3"
    command += " --batches 10 --batch-size 8 --hidden-size 8 --mode-size 8 --out run --resume"
    # These rows are uneven, and format 1 applied Π once a row. Nothing else may differ.
    program = "import jmf_jax.model.noise as noise; noise.chain_power = lambda given, _: given"
    python(
        "-c",
        f"{program}; from jmf_jax.apps.cli.main import main; main()",
        *["estimate", "run", "tracks.csv", "--out", "out.csv"],
    )
    found, stored = pd.read_csv("out.csv"), pd.read_csv("neural-imm.csv")
    pd.testing.assert_frame_equal(found[stored.columns], stored, atol=5e-3, rtol=1e-3)
    assert main(command.split()) == 0
    resumed, unbroken = (
        json.loads(Path(f).read_text())["test"] for f in ("run/metrics.json", "unbroken.json")
    )
    for name, scores in unbroken.items():
        assert resumed[name]["mse"] < 1.02 * scores["mse"]  # Today's trainer takes other batches.


def test_a_saved_filter_gives_the_same_estimates_in_a_new_process_with_more_devices(
    stored, tracks, tmp_path
):
    jmf.save(stored("jmfnet"), tmp_path / "net")
    np.save(tmp_path / "ys.npy", tracks.observations[0])
    program = (
        "import os, sys, numpy as np, jmf_jax as jmf; os.chdir(sys.argv[1])\n"
        "np.save('out.npy', jmf.run(jmf.load('net'), np.load('ys.npy')).mean)"
    )
    python("-c", program, tmp_path, JAX_NUM_CPU_DEVICES="3", JAX_PLATFORMS="cpu")
    here = jmf.run(stored("jmfnet"), tracks.observations[0]).mean
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), here, atol=1e-3)


def test_any_damaged_file_is_refused_or_harmless(run, stored):
    weights, refused = stored("fitted-imm").statistics.Q, 0
    for path in sorted((run / "filters/fitted-imm").rglob("*")):
        if path.is_file():
            whole = path.read_bytes()
            path.write_bytes(whole[: len(whole) // 2])
            try:
                np.testing.assert_array_equal(
                    jmf.load(run, name="fitted-imm").statistics.Q, weights
                )
            except jmf.InputError as error:
                refused += "damaged" in str(error)
            path.write_bytes(whole)
    assert refused >= 3


@pytest.mark.parametrize("file", ["run.json", "filters/jmfnet/checkpoint.json"])
def test_a_newer_format_is_refused(run, file):
    (run / file).write_text(
        json.dumps({**json.loads((run / file).read_text()), "format_version": 99})
    )
    with pytest.raises(jmf.InputError, match=r"format version 99.*Upgrade"):
        jmf.load(run)


def test_only_the_packages_own_classes_are_built(run):
    content, arrays = bundles.read_bundle(run / "filters/jmfnet")
    bundles.write_bundle(run / "filters/jmfnet", {**content, "filter": "pathlib.Path"}, arrays)
    with pytest.raises(jmf.InputError, match="damaged"):
        jmf.load(run)


def test_a_python_model_is_asked_for_and_checked(tmp_path):
    def model(rate):
        return jmf.Model([jmf.Mode(lambda x, u: rate * x, lambda x, u: x, name="decay")], ["a"])

    jmf.save(jmf.IMM(model(0.9), jmf.Statistics([[1.0]], [[2.0]])), tmp_path)
    with pytest.raises(jmf.InputError, match="--model"):
        jmf.load(tmp_path)
    with pytest.raises(jmf.InputError, match="f of mode 'decay' gives other values"):
        jmf.load(tmp_path, model(0.901))
    assert jmf.load(tmp_path, model=model(0.9)).statistics.R.item() == 2


def test_a_failed_save_leaves_the_last_checkpoint_whole(stored, tmp_path, monkeypatch):
    jmf.save(stored("fitted-imm"), tmp_path)
    with pytest.raises(jmf.InputError, match="overwrite=True"):
        jmf.save(stored("gru"), tmp_path)

    def full_disk(content, file, **_):
        file.write("{")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(json, "dump", full_disk)
        jmf.save(stored("gru"), tmp_path, overwrite=True)
    np.testing.assert_array_equal(
        jmf.load(tmp_path).statistics.Q, stored("fitted-imm").statistics.Q
    )
    jmf.save(stored("gru"), tmp_path, overwrite=True)
    assert jmf.load(tmp_path).cell == "gru" and len(list(tmp_path.glob("arrays*"))) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["neural-imm", "jmfnet"])
def test_a_saved_or_exported_filter_holds_no_recording(name, learned, linear, tmp_path):
    data = jax.device_get(linear.sample(jax.random.key(0), 256))  # What `learned` trains on.
    recorded = np.concatenate([data.observations.ravel(), data.states.ravel()])
    jmf.save(learned(name), tmp_path / "saved")
    source = "".join(path.read_text() for path in jmf.export(learned(name), tmp_path / "c"))
    stored = np.concatenate([a.ravel() for a in read_bundle(tmp_path / "saved")[1]])
    for numbers in (stored, re.findall(r"-?\d+\.\d+(?:e-?\d+)?", source)):
        # A median is one of the values, and a few others agree by chance.
        assert np.isin(np.unique(np.array(numbers, np.float32)), recorded).sum() < 20
