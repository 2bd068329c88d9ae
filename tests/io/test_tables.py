"""Tables as people save them."""

import io

import numpy as np
import pandas as pd
import polars
import pytest
from filterpy import kalman
from helpers import ROBOT

import jmf_jax as jmf
from jmf_jax._utils import limits
from jmf_jax.io.tables.read import read_table
from jmf_jax.io.tables.times import usual_gap

HEADER = "trajectory,time,x,vx,y,vy,meas_x,meas_y"
ROWS = [
    "é,0,0.5,1,2,3,0.25,1234.5",
    "é,1,1.5,1,2,3,,-2.125",
    "é,2,2.5,1,2,3,2.25,0.001",
    "NA,0,9.5,1,2,3,9.25,7",
    "NA,1,8.5,1,2,3,8.25,8",
]
TEXT = "\n".join([HEADER, *ROWS]) + "\n"
OBSERVED = [[[0.25, 1234.5], [np.nan, -2.125], [2.25, 0.001]], [[9.25, 7], [8.25, 8], [np.nan] * 2]]


def with_times(spell):
    cells = [row.split(",") for row in ROWS]
    return "\n".join([HEADER, *(",".join([c[0], spell(int(c[1])), *c[2:]]) for c in cells)])


SAME = {
    "plain": TEXT,
    **{
        encoding: TEXT.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")
    },
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "tabs": TEXT.replace(",", "\t"),
    "decimal commas": TEXT.replace(",", ";").replace(".", ","),
    "quoted decimal commas": "\n".join(
        '"' + r.replace(",", '","').replace(".", ",") + '"' for r in [HEADER, *ROWS]
    ),
    "header spelling": TEXT.replace(HEADER, "Trajectory, TIME ,X,Vx,Y,vY,Meas X,meas-y"),
    "title": 'Run 3, x and "y\nsep=,\n\n' + TEXT,
    "blank rows": TEXT.replace("\nNA,0", "\n\n,,,,,,,\nNA,0") + "\n\n",
    "reversed columns": "\n".join(",".join(row.split(",")[::-1]) for row in [HEADER, *ROWS]),
    "other columns": TEXT.replace("\n", ",note\n"),
    "interleaved": "\n".join([HEADER, *(ROWS[i] for i in (0, 3, 1, 4, 2))]),
    "joined files": TEXT.replace("NA,0", f"{HEADER}\nNA,0"),
    **{word: TEXT.replace(",,", f",{word},") for word in ("NaN", "NA", "null", "#N/A", "#DIV/0!")},
    "epoch seconds": with_times(lambda t: f"{1_734_501_485 + t}.3"),
    "epoch nanoseconds": with_times(lambda t: str(1_734_501_485_318_454_633 + t * 10**9)),
    "nanoseconds": with_times(lambda t: str(t * 10**9)).replace("time", "time_ns"),
    "iso": with_times(lambda t: f"2024-12-18T05:58:0{t}.5+09:00"),
    **{name: TEXT.replace("time", name) for name in ("timestamp", "t", "DateTime")},
    "units": TEXT.replace(HEADER, "trajectory,Time (s),x,vx,y,vy,meas_x [m],meas_y [m]"),
    "row of units": TEXT.replace(HEADER, HEADER + "\n,s,m,m/s,m,m/s,m,m"),
    "stated unit": with_times(lambda t: repr(t / 60)).replace("time", "time [min]"),
    "quoted line break": TEXT.replace("\n", ',"a\nb"\n').replace('"a\nb"', "note", 1),
    "day first": with_times(lambda t: f"25/03/2024 10:00:0{t}.1"),
    "two-digit year": with_times(lambda t: f"3/25/24 10:00:0{t}" + ".0" * (t == 1)),
    "May and June": with_times(
        lambda t: ["31 May 2024 23:59:59", "1 Jun 2024 00:00:00", "1 Jun 2024 00:00:01"][t]
    ),
    "dotted": with_times(lambda t: f"25.03.2024 10:00:0{t}"),
    "month's name": with_times(lambda t: f"25 Mar 2024 10:00:0{t}"),
    "afternoon": with_times(
        lambda t: "3/25/2024 " + ["12:59:59 PM", "1:00:00 PM", "1:00:01 PM"][t]
    ),
    "midnight": with_times(lambda t: ["23:59:59.9", "00:00:00.9", "00:00:01.9"][t]),
    "hhmmss": with_times(lambda t: ["235958", "235959", "0"][t]),
    "hhmmss by day": with_times(lambda t: ["120059", "120100", "120101"][t]),
    "packed": with_times(lambda t: ["20240131235959", "20240201000000", "20240201000001"][t]),
    "date and time": with_times(
        lambda t: ["2024-01-31,23:59:59", "2024-02-01,00:00:00", "2024-02-01,00:00:01"][t]
    ).replace("time", "date,time"),
    "serial days": with_times(lambda t: f"{45376.5 + t / 86400:.11f}").replace(
        "time", "time (days)"
    ),
    "microseconds since boot": with_times(lambda t: str(5_000_000_000 + t * 10**6)).replace(
        "time", "time_us"
    ),
    "milliseconds of week": with_times(lambda t: str(345_600_000 + t * 1000)).replace(
        "time", "time [ms]"
    ),
}

WRONG = {
    r"line 1: the column 'meas_y' is missing": TEXT.replace("meas_y", "measured"),
    r"'meas_x' is ambiguous \(column 4 and 7\)": TEXT.replace("vx", "meas_x"),
    r"line 4, column 'meas_x': 'oops' is not a number": TEXT.replace("2.25", "oops"),
    r"line 2, column 'meas_y': '1,234' is ambiguous": TEXT.replace("1234.5", '"1,234"'),
    r"'1,234.5' is ambiguous.*no thousands": TEXT.replace("1234.5", '"1,234.5"'),
    r"line 4, column 'meas_x': '2,25' is ambiguous": TEXT.replace("2.25", '"2,25"'),
    r"line 4: 9 cells": TEXT.replace("2.25", "2,25"),
    r"line 6: 6 cells": TEXT[:-8],
    r"line 5, column 'time': time 0 runs backwards.*'trajectory'": TEXT.replace("NA,", "é,"),
    r"line 3: an unclosed quote": TEXT.replace("\n", ",a\n").replace("125,a", '125,"a'),
    r"line 2: an unclosed quote": TEXT.replace("\n", ",a\n").replace("5,a", '5,"a', 2),
    r"rows are about 86400 s apart": with_times(lambda t: str(20240101 + t)),
    r"line 2, column 'time': day and month.*--date-order": with_times(
        lambda t: f"01/02/2024 10:00:0{t}"
    ),
    r"line 3, column 'time': every row needs a time": TEXT.replace("é,1", "é,"),
    r"line 3, column 'trajectory'": TEXT.replace("é,1", ",1"),
    r"line 7, column 'trajectory': this is a summary": TEXT + "Total,4,1,1,1,1,1,1",
    "line 6, column 'meas_y': '8é' is not a number": TEXT.encode()[:-1] + b"\xe9",
    "no rows": HEADER,
    "empty": "",
    "workbook": b"PK\x03\x04",
}


@pytest.fixture
def read(tmp_path):
    def read(content, model=ROBOT):
        (tmp_path / "t.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        if isinstance(model, str):
            (tmp_path / "m.toml").write_text(model)
            model = jmf.read_model(tmp_path / "m.toml")
        return jmf.read_trajectories(tmp_path / "t.csv", model)

    return read


@pytest.mark.filterwarnings("ignore:.*not UTF-8")
@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_data(read, form):
    data = read(SAME[form])
    np.testing.assert_array_equal(data.observations, OBSERVED)
    np.testing.assert_array_equal(data.states[0, :, 0], [0.5, 1.5, 2.5])
    np.testing.assert_allclose(data.inputs, 1, rtol=1e-9)
    assert data.lengths.tolist() == [3, 2]


@pytest.mark.parametrize("message", WRONG)
def test_a_wrong_or_ambiguous_file_is_named(read, message):
    with pytest.raises(jmf.InputError, match=message):
        read(WRONG[message])


GAPPY = "time,meas_x,meas_y\n0,0,0\n1.1,1,1\n4.1,4,4\n5,5,5\n"


def test_stock_motions_follow_the_time(read):
    data = read(GAPPY)
    np.testing.assert_allclose(data.inputs[0, :, 0], [1, 1.1, 1, 1, 1, 0.9])
    assert data.states is None


@pytest.mark.parametrize(
    ("dt", "expected"), [(1.0, [0, 1, np.nan, np.nan, 4, 5]), (None, [0, 1, 4, 5])]
)
def test_dropped_rows_are_missing_steps_if_the_model_has_a_dt(read, linear, dt, expected):
    data = read(GAPPY, jmf.Model(linear.model.modes, observations=["meas_x", "meas_y"], dt=dt))
    np.testing.assert_array_equal(data.observations[0, :, 0], expected)


def test_too_much_is_refused_before_it_is_allocated(read, linear, monkeypatch):
    with pytest.raises(jmf.InputError, match=r"Time jumps by .* line 6"):
        read(GAPPY + "9e9,1,1\n", linear.model)
    monkeypatch.setattr(limits, "FILE_BYTES", 10)
    with pytest.raises(jmf.InputError, match="Too large"):
        read(TEXT)


def test_a_header_in_another_code_page(read, linear):
    model = jmf.Model(linear.model.modes, observations=["широта", "долгота"])
    with pytest.raises(jmf.InputError, match="not UTF-8"):
        read("долгота;широта\n1,5;2\n".encode("cp1251"), model)


def test_npz_holds_arrays_or_columns_and_never_pickles(tmp_path, linear):
    path = tmp_path / "t.npz"
    np.savez(path, observations=OBSERVED, lengths=[3, 2])
    np.testing.assert_array_equal(jmf.read_trajectories(path, linear.model).observations, OBSERVED)
    np.savez(path, meas_x=[1, 2], meas_y=[0.1, np.nan], time=[0, 1])
    np.testing.assert_array_equal(
        jmf.read_trajectories(path, linear.model).observations[0], [[1, 0.1], [2, np.nan]]
    )
    np.savez(path, observations=OBSERVED, state=OBSERVED)
    with pytest.raises(jmf.InputError, match="Did you mean 'states'"):
        jmf.read_trajectories(path, linear.model)
    np.savez(path, observations=np.array([{}], object))
    with pytest.raises(jmf.InputError, match="plain arrays"):
        jmf.read_trajectories(path, linear.model)


def test_the_uwb_table(data_dir):
    model = jmf.read_model(data_dir / "uwb/robot.toml")
    data = jmf.read_trajectories(data_dir / "uwb/test.csv", model)
    assert data.lengths.sum() == 4314
    squares = ((data.observations - data.states[..., ::2]) ** 2).sum(-1)
    assert np.sqrt(np.nanmean(squares)) == pytest.approx(0.997, abs=1e-3)


@pytest.fixture
def robot(tmp_path):
    (tmp_path / "robot.toml").write_text(ROBOT)
    return jmf.read_model(tmp_path / "robot.toml")


@pytest.mark.parametrize("form", ["pandas", "indexed", "polars", "parquet", "xlsx"])
def test_frames_and_binary_tables(form, robot, tmp_path):
    frame = pd.read_csv(io.StringIO(TEXT), keep_default_na=False, na_values=[""])
    frame["time"] = pd.Timestamp("2024-03-25") + pd.to_timedelta(frame["time"], "s")
    sources = {
        "pandas": frame,
        "indexed": frame.set_index("time"),
        "polars": polars.from_pandas(frame),
    }
    if form not in sources:
        sources[form] = tmp_path / f"t.{form}"
        (frame.to_excel if form == "xlsx" else frame.to_parquet)(sources[form])
    data = jmf.read_trajectories(sources[form], robot)
    np.testing.assert_array_equal(data.observations, OBSERVED)
    np.testing.assert_allclose(data.inputs, 1)


def test_options_explain_a_table(robot):
    frame = pd.DataFrame({"when": ["01/02/2024", "02/02/2024"], "E": [1, 2], "meas_y": [3, 4]})
    model = jmf.Model(robot.modes, robot.states, robot.observations, ["dt"], 86400.0)
    columns = {"time": "when", "meas_x": "E"}
    for order, days in (("dmy", 2), ("mdy", 32)):
        data = jmf.read_trajectories(frame, model, columns=columns, date_order=order)
        assert data.lengths == days and data.observations[0, -1].tolist() == [2, 4]
    with pytest.raises(jmf.InputError, match="Unknown name for a column"):
        jmf.read_trajectories(frame, model, columns={"E": "north"})


def test_without_times_an_empty_row_is_a_step(read):
    with pytest.warns(UserWarning, match="evenly spaced"):
        data = read("meas_x,meas_y\n1,1\n,\n\n3,3\n")
    np.testing.assert_array_equal(data.observations[0, :, 0], [1, np.nan, 3])


@pytest.mark.parametrize("times", [[3, 2, 1, 0], [0, 2, 1, 3], [0, 3, 1, 2]])
def test_rows_out_of_order_are_sorted_and_keep_their_places(times, robot):
    frame = pd.DataFrame({"time": times, "meas_x": times, "meas_y": 0})
    with pytest.warns(UserWarning, match="sorted"):
        table = read_table(frame, robot)
    assert table.data.observations[0, :, 0].tolist() == [0, 1, 2, 3]
    assert table.step.tolist() == times


def test_two_rows_of_one_instant_both_update_with_no_motion_between(robot):
    model = jmf.Model(robot.modes[:1], robot.states, robot.observations, ["dt"], 1.0)
    twice = pd.DataFrame({"time": [0, 1, 1, 2], "meas_x": [0, 1, 2, 3], "meas_y": 0})
    data = jmf.read_trajectories(twice, model)
    found = jmf.run(
        jmf.KalmanFilter(model, jmf.Statistics(0.1, 1)),
        data.observations[0],
        np.ones(4),
        1,
        data.inputs[0],
    )
    oracle = kalman.KalmanFilter(2, 1)
    oracle.F, oracle.H, oracle.Q, oracle.x = (
        np.array([[1, 1], [0, 1]]),
        np.eye(1, 2),
        0.1 * np.eye(2),
        np.ones(2),
    )
    for row, y in enumerate(twice["meas_x"]):
        if row != 2:
            oracle.predict()
        oracle.update(y)
        np.testing.assert_allclose(found.mean[row, :2], oracle.x, atol=1e-5)


def test_truth_for_only_some_states(read):
    with pytest.warns(UserWarning, match="no column for vy"):
        states = read(TEXT.replace("vy", "speed")).states
    assert np.isnan(states[..., 3]).all() and states[0, 0, 0] == 0.5


@pytest.mark.parametrize("count", range(1, 12))
def test_the_usual_gap_is_the_median_of_those_near_the_lower_quartile(count):
    gaps = np.random.default_rng(count).choice([1, 1, 2, 5], count) + np.linspace(0, 0.4, count)
    expected = np.median(gaps[gaps < 1.5 * np.quantile(gaps, 0.25)])
    assert usual_gap(np.append(-gaps, 0)) == pytest.approx(expected)
