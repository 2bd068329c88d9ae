"""Training in real processes: killed, resumed, and spread over devices and hosts.

The filter is JMFNet, so both phases of ALS and both sets of moments take part.
"""

import runpy
import signal
import socket
import time

import jax
import numpy as np
import pytest
from helpers import finish, long, start_python

import jmf_jax as jmf
from jmf_jax.apps.cli.main import main
from jmf_jax.apps.cli.runtime import join_hosts
from jmf_jax.io.checkpoints import bundles

pytestmark = pytest.mark.slow

COMMAND = "-m jmf_jax.train --system linear --filter jmfnet --epochs 8 --batches 4"
COMMAND += " --hidden-size 8 --mode-size 8 --gain direct --segment 20 --learning-rate 0.02"
SIZES = "--batch-size 7 --train-size 64 --validation-size 64 --test-size 64 --noise gmm"
# Adam magnifies the rounding of a gradient that is near zero. One update moves a weight by 0.02.
ROUNDING = 2e-3


def train(out, *flags, **environment):
    return start_python(*COMMAND.split(), *SIZES.split(), "--out", out, *flags, **environment)


def train_here(out, *flags):
    assert main(["train", *COMMAND.split()[2:], *SIZES.split(), "--out", str(out), *flags]) == 0


def weights(run):
    return np.concatenate(
        [np.ravel(leaf) for leaf in jax.tree.leaves(jmf.load(run, name="jmfnet"))]
    )


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    train_here(out)
    return weights(out)


@pytest.mark.parametrize("blow", [signal.SIGKILL, *long(signal.SIGINT)])
def test_resuming_after_a_kill_ends_on_the_same_weights(unbroken, tmp_path, blow):
    # Tests started in the background ignore Ctrl-C, and their children would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    process = train(tmp_path)
    # The blow lands while that epoch's checkpoint is being written.
    while process.poll() is None and not list(tmp_path.glob("progress/jmfnet/arrays-3*")):
        time.sleep(0.002)
    process.send_signal(blow)
    _, err = process.communicate(timeout=120)
    assert process.returncode != 0 and "Traceback" not in err
    assert not (tmp_path / "metrics.json").exists()
    train_here(tmp_path, "--resume")
    np.testing.assert_allclose(weights(tmp_path), unbroken, atol=ROUNDING)


def test_ctrl_c_waits_for_a_checkpoint_to_be_whole(stored, tmp_path, monkeypatch):
    filter, checkpointer = stored("fitted-imm"), bundles._checkpointer

    def interrupted():
        signal.raise_signal(signal.SIGINT)
        return checkpointer()

    signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(bundles, "_checkpointer", interrupted)
        jmf.save(filter, tmp_path)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    np.testing.assert_array_equal(jmf.load(tmp_path).statistics.Q, filter.statistics.Q)


@pytest.mark.long
def test_three_devices_match_one(unbroken, tmp_path):
    finish(train(tmp_path, JAX_NUM_CPU_DEVICES="3", JAX_PLATFORMS="cpu"))
    np.testing.assert_allclose(weights(tmp_path), unbroken, atol=ROUNDING)


@pytest.mark.long
def test_two_hosts_match_one(unbroken, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        flags = "--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", "2"
    hosts = [train(tmp_path, *flags, "--process-id", i) for i in range(2)]
    try:
        tables = ["MSE" in finish(host) for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    assert tables == [True, False]
    np.testing.assert_allclose(weights(tmp_path), unbroken, atol=ROUNDING)


@pytest.mark.parametrize("command", ["train", "evaluate", "estimate", "simulate"])
def test_each_command_is_a_module(command, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [command, "--help"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module(f"jmf_jax.{command}", run_name="__main__")
    assert f"jmf {command}" in capsys.readouterr().out


@pytest.mark.parametrize(("tasks", "detection"), [("2", "deactivate"), ("8", None)])
def test_a_process_alone_on_its_host_keeps_every_gpu(tasks, detection, monkeypatch):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *a, **k: calls.append((a, k)))
    monkeypatch.setenv("SLURM_NTASKS", tasks)
    monkeypatch.setenv("SLURM_STEP_NUM_NODES", "2")
    join_hosts("127.0.0.1:1", 2, 0)
    assert calls[0][0][4] == detection and calls[0][1]["shutdown_timeout_seconds"] > 86_400
