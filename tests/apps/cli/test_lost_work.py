"""No command replaces what it reads, and no two writers spoil each other's work."""

import io
import os
import shutil

import pytest
from helpers import ROBOT, RUN, TINY_FLAGS

from jmf_jax.apps.cli.main import main
from jmf_jax.io.files import replacing
from jmf_jax.io.overwriting import alone_in


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(RUN, "run")
    (tmp_path / "m.toml").write_text(ROBOT)
    (tmp_path / "t.csv").write_text("time,meas_x,meas_y\n0,1,2\n1,2,3\n")


@pytest.mark.parametrize(
    "command",
    [
        "evaluate run --data t.csv --out ./t.csv",
        "evaluate run --out run/run.json",
        "evaluate run --out run/filters/gru/checkpoint.json",
        "estimate run t.csv --model m.toml --out m.toml",
        "estimate run t.csv --segments run/run.json",
        "export run --filter gru --to stablehlo --name run --out run",
        "train --data run/filters/gru/checkpoint.json --model m.toml --out run --overwrite",
    ],
)
def test_an_input_is_never_replaced(command, tmp_path, capsys):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    before = contents()
    assert main(command.split()) == 1
    assert "would replace" in capsys.readouterr().err and contents() == before


def test_a_second_training_into_one_folder_is_refused(tmp_path, capsys):
    with alone_in(tmp_path / "new"):
        assert main(["train", "--system", "linear", "--out", "new"]) == 1
    assert "Another training" in capsys.readouterr().err and not (tmp_path / "new").exists()


@pytest.mark.skipif(os.name != "posix", reason="It needs file modes.")
def test_two_writers_each_write_a_whole_file_of_the_same_mode(tmp_path):
    (path := tmp_path / "t.csv").chmod(0o600)
    with replacing(path) as first:
        first.write("first")
        with replacing(path) as second:
            second.write("the second")
        assert path.read_text() == "the second"
    assert path.read_text() == "first" and path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("times", "answered"),
    [([0, 1, 2, 9000, 3, 4], [0, 1, 2, 3, 4]), ([0, 1, 2, 9000, 9001], [0, 1, 2, 9000, 9001])],
)
def test_follow_sets_aside_one_stamp_in_the_future_and_keeps_a_real_gap(
    times, answered, linear, monkeypatch, capsys
):
    lines = [",".join(["time", *linear.model.observations]), *(f"{t},{t},1" for t in times)]
    monkeypatch.setattr("sys.stdin", io.StringIO("\n".join(lines)))
    assert main(["estimate", "run", "-", "--follow", "--filter", "fitted-imm"]) == 0
    out, err = capsys.readouterr()
    assert [float(line.split(",")[1]) for line in out.splitlines()[1:]] == answered
    assert ("line 5 was set aside" in err) == (answered != times)


def files_in(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def test_a_refused_overwrite_leaves_the_old_run(tmp_path, capsys):
    (tmp_path / "t.csv").write_text(
        "time,meas_x,meas_y\n" + "".join(f"{t},{t},0\n" for t in range(20))
    )
    (tmp_path / "truth.csv").write_text("time,target,x,y\n1000,a,0,0\n")
    command = (
        "train --filter jpda --model m.toml --data t.csv --truth truth.csv --out run --overwrite"
    )
    assert main(command.split()) == 1 and "shares no" in capsys.readouterr().err
    assert files_in(tmp_path / "run") == files_in(RUN)


@pytest.mark.slow
def test_an_old_run_stays_until_its_replacement_is_whole(tmp_path, monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    command = ["train", "--system", "linear", "--filter", "fitted-imm", "--out", "run", *TINY_FLAGS]
    command += [f"--{part}-size=32" for part in ("train", "validation", "test")]
    with monkeypatch.context() as patched:
        patched.setattr("jmf_jax.apps.cli.train.summarise", interrupt)
        assert main([*command, "--overwrite"]) == 130
    assert files_in(RUN).items() < files_in(tmp_path / "run").items()
    assert main([*command, "--resume"]) == 0
    out, err = capsys.readouterr()
    assert "Saved in run." in out and "Training on " in err
    assert os.listdir("run/filters") == ["fitted-imm"] and not list((tmp_path / "run").glob(".*"))
