import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]
_SCRATCH = tempfile.TemporaryDirectory()


def long(*cases):
    """Cases of a parametrised test that only `make test-all` runs."""
    return [pytest.param(case, marks=pytest.mark.long) for case in cases]


def unpacked(archive, folder):
    """The archives hold what a release wrote. Never make them again."""
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / f"{archive}.zip", folder)
    return Path(folder)


RUN = unpacked("format1", _SCRATCH.name) / "run"

LEARNED = ["jmfnet", "kalmannet", "gru", "lstm", "transformer", "fitted-imm", "neural-imm"]
# Every kind of filter that `fit` can return.
FITTED = [*LEARNED, "jmfnet/direct", *long("jmfnet/factored")]
TINY = {"epochs": 2, "batches": 10, "batch_size": 8, "hidden_size": 8, "mode_size": 8}
TINY_FLAGS = [f"--{name.replace('_', '-')}={value}" for name, value in TINY.items()]

ROBOT = """\
states = ["x", "vx", "y", "vy"]
dt = 1

[observations]
meas_x = "x"
meas_y = "y"

[[modes]]
name = "straight"
motion = "constant-velocity"

[[modes]]
name = "turn"
motion = "constant-turn"
turn_rate = 0.1
"""


def mse(estimate, states):
    return float(np.nanmean((np.asarray(estimate.mean) - states) ** 2))


def start_python(*arguments, **environment):
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": str(ROOT), **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
    )


def finish(process):
    try:
        out, err = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == 0, err[-2000:]
    return out


def python(*arguments, **environment):
    return finish(start_python(*arguments, **environment))


def assert_fit_for_a_gpu(traced):
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "callback" not in text and "lapack" not in text
    for product in re.findall(r"stablehlo\.dot_general.*", text):
        assert "HIGHEST, HIGHEST" in product
