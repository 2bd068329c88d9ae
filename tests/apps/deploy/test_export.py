"""Exported filters against `run`."""

import io
import re
import shutil
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import ROBOT, ROOT, RUN, long, python
from numpy.testing import assert_allclose

import jmf_jax as jmf
from jmf_jax._utils.pytree import replace
from jmf_jax.apps.cli.main import main
from jmf_jax.apps.gps.tracker import pretrained_tracker
from jmf_jax.filters.gated_imm import GatedIMM
from jmf_jax.filters.outliers import Gate
from jmf_jax.filters.start import Start
from jmf_jax.model.noise_models import AccuracyCalibration, StudentT
from jmf_jax.model.statistics import sized, sticky

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("gcc"), reason="needs a C compiler"),
]
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
SANITIZED = [
    "gcc",
    "-std=c99",
    "-O1",
    *STRICT,
    "-fsanitize=address,undefined",
    "-fno-sanitize-recover=all",
]


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


def faulty(steps, scale=1.0):
    """A target that circles the origin, with gaps and outliers."""
    rng, angle = np.random.default_rng(0), 0.1 * np.arange(steps)
    ys = 30 * np.stack([np.cos(angle), np.sin(angle)], 1) + rng.normal(0, 2, (steps, 2))
    ys[rng.random(ys.shape) < 0.05], ys[100:110], ys[200::777] = np.nan, np.nan, 900
    return (scale * ys).astype(np.float32)


def through_the_example(filter, ys, us, folder, **options):
    jmf.export(filter, folder, **options)
    sources = [folder / "tracker.c", folder / "example/filter_csv.c"]
    subprocess.run([*SANITIZED, *sources, "-lm", "-o", folder / "run"], check=True)
    table = pd.DataFrame(
        ys if us is None else np.hstack([ys, us]),
        columns=[*filter.model.observations, *filter.model.inputs],
    )
    done = subprocess.run(
        [folder / "run"],
        input=table.to_csv(index=False),
        text=True,
        capture_output=True,
        check=True,
    )
    return pd.read_csv(io.StringIO(done.stdout)).to_numpy()


def assert_agree(found, expected):
    assert np.abs(found - expected).max() < 1e-4 * np.abs(expected).max()


@pytest.mark.parametrize(
    "name",
    [
        *("kalman", "imm", "tracker", "jmfnet", "neural-imm"),
        *long("fitted-imm", "kalmannet"),
        *long("jmfnet/direct", "jmfnet/factored"),
    ],
)
def test_c_agrees_with_run_under_the_sanitizers(name, linear, learned, tmp_path):
    ys, us, x0 = faulty(20_000), None, np.zeros(4)
    if name == "kalman":
        filter = jmf.KalmanFilter(linear.model.modes[0], jmf.Statistics(1, 5))
    elif name == "imm":
        filter = jmf.IMM(linear.model, linear.statistics)
    elif name == "tracker":
        filter, us = pretrained_tracker(), np.tile([[np.nan, 1.0]], (len(ys), 1))
    else:
        filter, x0, ys[:3, 0] = learned(name), None, np.nan
    assert_agree(
        through_the_example(filter, ys, us, tmp_path), jmf.run(filter, ys, x0, inputs=us).mean
    )


def test_a_model_file_with_every_kind_of_part(tmp_path):
    model = jmf.read_model(ROOT / "benchmarks/models/uwb_ranges.toml")
    model = replace(model, accuracy=(("A3", "A3_z"),))
    anchors, rng = (
        np.array([[40, 0, 2], [-40, 0, 1], [0, 40, 2], [0, -40, 1.0]]),
        np.random.default_rng(0),
    )
    path = 10 * np.exp(0.02j * np.arange(500))
    ys = np.abs(path[:, None] - anchors[:, 0] - 1j * anchors[:, 1]) + rng.normal(0, 0.1, (500, 4))
    ys[rng.random(ys.shape) < 0.1], ys[50::50, 1] = np.nan, 90
    us = np.hstack([np.tile(anchors.ravel(), (500, 1)), rng.uniform(0, 0.25, (500, 1))])
    start = Start(jnp.zeros(4), jnp.array([10.0, 2, 10, 2]), jnp.full(4, 0.1), jnp.ones((4, 4)), 3)
    parts = (
        Gate(*jnp.array([10.0, 10, 10])),
        StudentT(*jnp.array([4, 0.5])),
        AccuracyCalibration(*jnp.ones((3, 4))),
    )
    statistics = sized(model, jmf.Statistics(0.01, 0.01, sticky(3, 0.9)))
    statistics = replace(statistics, tail=parts[1], accuracy=parts[2])
    filter = GatedIMM(model, statistics, start, parts[0])
    ys = ys.astype(np.float32)
    assert_agree(through_the_example(filter, ys, us, tmp_path), jmf.run(filter, ys, inputs=us).mean)


def test_double_precision_holds_map_coordinates(linear, tmp_path):
    filter, ys = (
        jmf.IMM(linear.model, linear.statistics, unscented=True),
        faulty(300, 0.01).astype(float) + 5.4e6,
    )
    stream, x0 = jmf.Stream(filter, [5.4e6, 0, 5.4e6, 0], 1), [5.4e6, 0, 5.4e6, 0]
    assert stream.backend == "c"
    assert_allclose(
        [stream.step(y).mean for y in ys], jmf.run(filter, ys, x0, 1).mean, rtol=0, atol=1e-4
    )


def test_any_name_stays_text_and_cpp_can_include_the_header(tmp_path):
    names = ['*/ "a" ??/ $name', "é\n#error"]
    filter = jmf.KalmanFilter(
        jmf.Model([jmf.Mode.linear(np.eye(2), np.eye(2))], names), jmf.Statistics(1, 1)
    )
    jmf.export(filter, tmp_path, name="step")
    (tmp_path / "a.cpp").write_text(
        '#include "step.h"\n#include <cstdio>\n'
        "int main() { const char *n[] = STEP_STATE_NAMES; step_state s;"
        'step_init(&s, 0); printf("%s%s", n[0], n[1]); }'
    )
    subprocess.run(["gcc", "-std=c99", *STRICT, "-c", "step.c"], cwd=tmp_path, check=True)
    subprocess.run(["g++", *STRICT, "a.cpp", "step.o"], cwd=tmp_path, check=True)
    assert subprocess.check_output([tmp_path / "a.out"]).decode() == "".join(names)


def test_what_cannot_be_written_is_named_and_nothing_is(linear, stored, tmp_path):
    spectral = jmf.Model([jmf.Mode(lambda x, u: jnp.fft.fft(x).real, lambda x, u: x)], ["a", "b"])
    for filter, name, message in (
        (jmf.KalmanFilter(spectral, jmf.Statistics(1, 1)), "a", r"test_export.py.* uses fft"),
        (jmf.ParticleFilter(linear.model, linear.statistics), "a", "ParticleFilter"),
        (stored("gru"), "a", "RecurrentFilter"),
        (stored("jmfnet"), "my-filter", "'my-filter'"),
    ):
        with pytest.raises(jmf.InputError, match=message):
            jmf.export(filter, tmp_path / "out", name=name)
    assert not (tmp_path / "out").exists()


def test_stablehlo_loads_without_this_package(stored, tmp_path):
    assert (
        main(
            [
                "export",
                str(RUN),
                "--filter",
                "neural-imm",
                "--to",
                "stablehlo",
                "--out",
                str(tmp_path),
            ]
        )
        == 0
    )
    program = f"""
import sys, pathlib, jax, numpy as np
files = (pathlib.Path(r"{tmp_path}", f"tracker_{{n}}.jaxexport") for n in ("init", "step"))
init, step = (jax.export.deserialize(bytearray(file.read_bytes())) for file in files)
assert step.platforms == ("cpu", "cuda")
print(*step.call(init.call(np.zeros(4, "f4")), np.ones(2, "f4"))[1]["mean"])
assert "jmf_jax" not in sys.modules
"""
    expected = jmf.run(stored("neural-imm"), [[1.0, 1]], np.zeros(4)).mean[0]
    assert_allclose(np.array(python("-c", program).split(), float), expected, atol=1e-5)


def test_a_stream_gives_the_same_with_no_compiler_or_a_damaged_cache(stored, tmp_path, monkeypatch):
    filter, ys = stored("fitted-imm"), faulty(300)
    expected = jmf.run(filter, ys)
    for backend in ("c", "c", "jax"):
        if backend == "jax":
            monkeypatch.setenv("CC", "no-such-compiler")
        stream = jmf.Stream(filter)
        found = jax.tree.map(lambda *rows: np.stack(rows), *map(stream.step, ys))
        assert stream.backend == backend and backend in repr(stream)
        chex.assert_trees_all_close(found, expected, rtol=1e-3, atol=1e-3)
        (entry,) = tmp_path.glob("jmf_jax/native/*")
        entry.write_bytes(entry.read_bytes()[:999])
    with pytest.raises(jmf.InputError, match=r"y must have shape \(2,\)"):
        stream.step([1.0])


def test_follow_answers_as_estimate_does(tmp_path, monkeypatch, capsys):
    times = [0, 1, 2, 5, 6, 7]
    text = "time_ms,meas_x,meas_y\n" + "".join(f"{1000 * t},{t},{2 * t}\n" for t in times)
    (tmp_path / "t.csv").write_text(text)
    command = ["estimate", str(RUN), "--filter", "fitted-imm"]
    assert main([*command, str(tmp_path / "t.csv")]) == 0
    expected = pd.read_csv(io.StringIO(capsys.readouterr().out))
    monkeypatch.setattr(sys, "stdin", io.StringIO(text.replace("6000", "5500,oops,1\n6000")))
    assert main([*command, "-", "--follow"]) == 1
    out, err = capsys.readouterr()
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), expected, atol=1e-3)
    assert "line 6" in err


def test_the_example_reads_quoted_cells(tmp_path):
    jmf.export(
        jmf.KalmanFilter(jmf.Mode.linear([[1.0]], [[1.0]]), jmf.Statistics(1e9, 1e-9)), tmp_path
    )
    sources = [tmp_path / "tracker.c", tmp_path / "example/filter_csv.c"]
    subprocess.run([*SANITIZED, *sources, "-lm", "-o", tmp_path / "run"], check=True)
    heading = re.search(r'OBSERVATION_NAMES {(".*")', (tmp_path / "tracker.h").read_text())[1]
    text = f'note,{heading},n\n"a,7,b",1,0\n"two\nlines, ""8""","2",0\n5" disk,3,0\n'
    assert subprocess.check_output([tmp_path / "run"], input=text, text=True).split()[1:] == list(
        "123"
    )
    assert subprocess.run([tmp_path / "run"], input=text + '"open,4,0\n', text=True).returncode == 1


def compiled_example(filter, folder):
    jmf.export(filter, folder)
    sources = [folder / "tracker.c", folder / "example/filter_csv.c"]
    subprocess.run([*SANITIZED, *sources, "-lm", "-o", folder / "run"], check=True)
    return lambda text: subprocess.run([folder / "run"], input=text, text=True, capture_output=True)


def test_the_example_follows_times_and_trajectories(tmp_path):
    (tmp_path / "m.toml").write_text(ROBOT)
    model = jmf.read_model(tmp_path / "m.toml")
    imm, times = jmf.IMM(model, jmf.Statistics(1, 5, sticky(2, 0.9))), [0, 1, 2.2, 7, 0, 1]
    table = pd.DataFrame(
        {"trajectory": list("aaaabb"), "Time (s)": times, "meas_x": times, "meas_y": 1}
    )
    example, data = compiled_example(imm, tmp_path), jmf.read_trajectories(table, model)
    expected = jmf.run(imm, data.observations, np.zeros(4), inputs=data.inputs).mean
    found = pd.read_csv(io.StringIO(example(table.to_csv(index=False)).stdout))
    assert_allclose(found, expected[np.isfinite(data.observations[..., 0])], atol=1e-4)
    for wrong in (table.assign(trajectory=list("aabbaa")), table.assign(trajectory="a")):
        assert example(wrong.to_csv(index=False)).returncode == 1


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_a_build_that_ignores_nan_is_stopped_and_a_strict_one_passes(compiler, stored, tmp_path):
    if not shutil.which(compiler):
        pytest.skip(f"needs {compiler}")
    for name, filter in (("net", stored("neural-imm")), ("gps", "tracker")):
        jmf.export(filter, tmp_path, name=name)
        command = [
            compiler,
            "-std=c99",
            "-fsyntax-only",
            tmp_path / f"{name}.c",
            tmp_path / "example/filter_csv.c",
        ]
        subprocess.run([*command, *STRICT], check=True)
        assert (
            "NaN marks"
            in subprocess.run(
                [*command, "-ffinite-math-only"], text=True, capture_output=True
            ).stderr
        )


def test_cc_may_hold_backslashes(linear, tmp_path, monkeypatch):
    (compiler := tmp_path / "tools\\bin\\gcc").write_text('#!/bin/sh\nexec gcc "$@"\n')
    compiler.chmod(0o755)
    monkeypatch.setenv("CC", f"{compiler} -O1")
    assert jmf.Stream(jmf.IMM(linear.model, linear.statistics), linear.x0).backend == "c"
