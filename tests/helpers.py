import os
import subprocess
import sys
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
RUN = FIXTURES / "format1" / "run"

LEARNED = ["jmfnet", "kalmannet", "gru", "lstm", "transformer", "fitted-imm", "neural-imm"]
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
        text=True,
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
