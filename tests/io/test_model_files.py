import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROBOT

import jmf_jax as jmf

EXPLICIT = """
states = ["x", "vx"]
observations = ["seen"]
inputs = ["push"]
dt = 0.5
[[modes]]
F = [[1, 0.5], [0, 0.9]]
B = [[0], [1]]
H = [[2, 0]]
[[modes]]
motion = "constant-acceleration"
H = [[2, 0]]
"""

WRONG = {
    "Unknown key 'turn_rat'. Did you mean 'turn_rate'": ROBOT.replace("turn_rate", "turn_rat"),
    "Unknown key 'state'": ROBOT.replace("states", "state"),
    "Unknown motion": ROBOT.replace("constant-velocity", "straight"),
    "Unknown state 'z'": ROBOT.replace('= "y"', '= "z"'),
    "mode 'turn': turn_rate, in rad/s, is missing": ROBOT.replace("turn_rate = 0.1", ""),
    "dt, the seconds between rows, is missing": ROBOT.replace("dt = 1", ""),
    "Move dt above": ROBOT.replace("dt = 1", "").replace('meas_y = "y"', 'meas_y = "y"\ndt = 1'),
    "not valid TOML.*line 15": ROBOT.replace("0.1", "0,1"),
    r"mode 1: F must have shape \(2, 2\)": EXPLICIT.replace("[[1, 0.5], [0, 0.9]]", "[[1]]"),
    "either a motion or an F": ROBOT + "F = [[1]]",
}


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", name="m.toml", suffix=""):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return jmf.read_model(f"{tmp_path / name}{suffix}")

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_stock_modes_are_the_papers(read, linear, encoding):
    text = "# Café\n" + ROBOT.replace("constant-turn", "Constant Turn").replace("states", "States")
    model = read(text.replace("\n", "\r\n"), encoding)
    for mode, expected in zip(model.modes, linear.model.modes, strict=True):
        np.testing.assert_allclose(mode.f.matrix(jnp.ones(1)), expected.f.A, atol=1e-6)
        np.testing.assert_array_equal(mode.h.A, expected.h.A)


def test_explicit_matrices_are_padded_beside_an_acceleration(read):
    model, x, u = read(EXPLICIT), jnp.array([1.0, 2, 4]), jnp.array([10.0])
    assert model.states == ("x", "vx", "ax") and model.inputs == ("push",)
    np.testing.assert_allclose([mode.f(x, u) for mode in model.modes], [[2, 11.8, 0], [2.5, 4, 4]])
    np.testing.assert_allclose(model.modes[0].h(x, u), [2])


@pytest.mark.parametrize("message", WRONG)
def test_a_mistake_is_named(read, message):
    with pytest.raises(jmf.InputError, match=message):
        read(WRONG[message])


def test_python_models(read):
    source = "import jmf_jax\nmine = jmf_jax.systems.linear().model\n"
    assert read(source, name="m.py", suffix=":mine").mode_names == ("straight", "turn")
    with pytest.raises(jmf.InputError, match="no Model named 'model'"):
        read(source, name="m.py")
    with pytest.raises(jmf.InputError, match=r"n\.py, line 3: ZeroDivisionError"):
        read(source + "1 / 0", name="n.py")
