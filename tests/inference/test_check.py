"""A filter says when data are unlike those that it was fitted to."""

import numpy as np
import pandas as pd
import pytest

import jmf_jax as jmf
from jmf_jax.apps.cli.main import main

pytestmark = pytest.mark.slow


def spoiled(linear, tracks, how):
    ys, xs = np.array(tracks.observations), np.asarray(tracks.states)
    if how == "stuck":
        ys[:, 25:, 1] = ys[:, 25:26, 1]
    return {
        "noise": xs[..., ::2] + 3 * (ys - xs[..., ::2]),
        "feet": ys * 3.281,
        "kilometres": ys / 1000,
        "speed": ys + 9 * xs[..., ::2],
    }.get(how, ys)


@pytest.mark.parametrize("name", ["fitted-imm", "jmfnet"])
@pytest.mark.parametrize(
    ("how", "words"),
    [
        ("noise", "noisier"),
        ("feet", "other units"),
        ("kilometres", "kilometres"),
        ("stuck", "stuck"),
        ("speed", "times as far"),
    ],
)
def test_a_mismatch_is_named(name, how, words, linear, tracks, learned):
    problems = jmf.check(learned(name), spoiled(linear, tracks, how))["problem"]
    assert (problems != "").mean() > 0.95 and problems.str.contains(words).mean() > 0.8
    assert how != "stuck" or problems.str.contains(linear.model.observations[1]).all()


@pytest.mark.parametrize("name", ["fitted-imm", "jmfnet"])
def test_ordinary_data_pass_wherever_they_lie(name, tracks, learned):
    for ys in (tracks.observations, tracks.observations + 3000):
        assert not jmf.check(learned(name), ys)["problem"].any()


def test_the_commands_warn(linear, tracks, learned, tmp_path, capsys):
    jmf.save(learned("fitted-imm"), tmp_path / "f")
    for factor in (1, 1000):
        table = pd.DataFrame(factor * tracks.observations[0], columns=linear.model.observations)
        table.assign(time=range(50), x=0).to_csv(path := tmp_path / "t.csv", index=False)
        for command in (f"estimate {tmp_path}/f {path}", f"evaluate {tmp_path}/f --data {path}"):
            assert main(command.split()) == 0
            assert ("unlike the training data" in capsys.readouterr().err) == (factor > 1)


def test_a_filter_with_no_record_is_refused(stored, tracks):
    with pytest.raises(jmf.InputError, match="no record of its training data"):
        jmf.check(stored("jmfnet"), tracks.observations)
