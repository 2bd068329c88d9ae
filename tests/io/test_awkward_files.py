"""Units, clocks, quotes and locales that are easy to misread, and small files that expand."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from helpers import RUN, python

import jmf_jax as jmf
from jmf_jax._utils import limits
from jmf_jax.io.files import decoded


def clock_model(dt=None):
    return jmf.Model([jmf.Mode.linear([[1]], [[1]])], ["x"], ["y"], ["time"], dt)


@pytest.fixture
def seconds(tmp_path):
    def read(heading, cells, dt=None, **options):
        rows = [f"{cell},1" for cell in cells]
        (tmp_path / "t.csv").write_text("\n".join([f"{heading},y", *rows]), "utf-8")
        times = jmf.read_trajectories(tmp_path / "t.csv", clock_model(dt), **options).inputs
        return np.diff(times[0, :, 0])

    return read


@pytest.mark.parametrize(
    ("heading", "unit"),
    {
        "Time (mins)": 60, "t (hr)": 3600, "time (millis)": 1e-3, "time(millisecond)": 1e-3,
        "time [µs]": 1e-6, "time_min": 60, "time (ms since boot)": 1e-3, "time (UTC)": 1,
        "timestampMs": 1e-3, '"Time\n(hours)"': 3600,
    }.items(),
)  # fmt: skip
def test_a_headings_unit_is_converted(seconds, heading, unit):
    np.testing.assert_allclose(seconds(heading, [1, 2, 3]), unit)


@pytest.mark.parametrize("unit", ["ticks", "m", "10 ms", "1/100 s"])
def test_an_unknown_unit_is_an_error(seconds, unit):
    with pytest.raises(jmf.InputError, match=r"no unit of time.*--time-unit"):
        seconds(f"time ({unit})", [1, 2])
    assert seconds(f"time ({unit})", [1, 2], time_unit="min") == 60


def test_two_part_times_are_hours_and_minutes_or_are_refused(seconds):
    assert seconds("time", ["59:59", "00:00", "00:01"], time_unit="s").tolist() == [1, 1]
    assert seconds("time", ["12:30", "12:31"], dt=60).tolist() == [60]
    assert seconds("time", ["12:30.5", "12:31"]).tolist() == [0.5]
    for dt in (1, None):
        with pytest.raises(jmf.InputError, match="--time-unit s if mm:ss"):
            seconds("time", ["12:30", "12:31"], dt=dt)


@pytest.mark.parametrize("rate", [250, 256, 300, 1000, 10_000])
def test_seconds_since_midnight_are_not_a_spreadsheets_days(seconds, rate):
    np.testing.assert_allclose(seconds("time", 36_000 + np.arange(20) / rate), 1 / rate, rtol=1e-6)


@pytest.mark.parametrize("step", [0.1, 1, 7, 60, 300])
def test_a_spreadsheets_days_need_their_unit(seconds, step):
    days = 45_000 + np.arange(20) * step / 86_400
    with pytest.raises(jmf.InputError, match="--time-unit"):
        seconds("time", days, dt=step)
    found = seconds("time", days, time_unit="days")
    np.testing.assert_allclose(found, step, atol=1e-4)


@pytest.mark.parametrize(
    "form",
    [
        "%a %b %d %H:%M:%S %Y",
        "%a %b %d %H:%M:%S UTC %Y",
        "%a %b %d %H:%M:%S +0100 %Y",
        "%d/%b/%Y:%H:%M:%S +0000",
        "%a %b %d %Y %H:%M:%S GMT+0100 (Central European Time)",
    ],
)
def test_dates_as_programs_print_them(seconds, form):
    times = pd.date_range("2024-12-31 23:59:58", periods=4, freq="s")
    assert seconds("time", times.strftime(form)).tolist() == [1, 1, 1]


def test_quoted_line_breaks(tmp_path):
    (tmp_path / "t.csv").write_text('"my\nnote",time,"y\n(m)"\n"a\nb",0,5\n"c\n\nd",1,6\n')
    found = jmf.read_trajectories(tmp_path / "t.csv", clock_model())
    assert found.observations.ravel().tolist() == [5, 6]


@pytest.mark.long
@pytest.mark.slow
def test_standard_output_is_utf8_under_an_ascii_locale(tmp_path):
    (tmp_path / "t.csv").write_text("trajectory,time,meas_x,meas_y\nZoë,1,0,0\n", "utf-8")
    locale = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    assert "Zoë" in python("-m", "jmf_jax.estimate", RUN, tmp_path / "t.csv", **locale)


def test_stopped_needs_no_velocity():
    assert jmf.motion.stopped(["x", "y"], 1.0)(np.array([1.0, 2]), None).tolist() == [1, 2]


def test_a_stray_cell_far_out_is_refused_by_name(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["time", "y"])
    book.active["XFD6000"] = 1
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(jmf.InputError, match=r"limit is 33,554,432.*XFD6000"):
        jmf.read_trajectories(tmp_path / "t.xlsx", clock_model())


def test_a_long_string_that_many_cells_share_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/sharedStrings.xml", f"<sst><si><t>{'a' * 2**21}</t></si></sst>")
        book.writestr("xl/worksheets/sheet1.xml", '<c t="s"><v>0</v></c>' * 10_000)
    with pytest.raises(jmf.InputError, match=r"the text in.*limit"):
        jmf.read_trajectories(tmp_path / "t.xlsx", clock_model())


def test_parquet_that_expands_is_refused(tmp_path):
    note = pa.DictionaryArray.from_arrays(np.zeros(20_000, np.int32), ["a" * 2**19])
    table = pa.table({"time": np.arange(20_000), "y": np.ones(20_000), "note": note})
    pyarrow.parquet.write_table(table, tmp_path / "t.parquet", store_schema=False)
    with pytest.raises(jmf.InputError, match=f"limit is {limits.PARQUET_BYTES:,}"):
        jmf.read_trajectories(tmp_path / "t.parquet", clock_model())


@pytest.mark.parametrize("last", ["2,", "nan,nan", "NA,NA", "1e400,-"])
def test_numbers_parse_alike_as_numbers_and_as_text(tmp_path, last):
    model = jmf.Model([jmf.Mode.linear([[1]], [[1]])], ["x"], ["y"])
    (tmp_path / "t.csv").write_text(f"x,y\n1.5,+2\n-.5,\n1e3,1.234\n{last}\n")
    with pytest.warns(UserWarning, match="no time column"):
        data = jmf.read_trajectories(tmp_path / "t.csv", model)
    np.testing.assert_array_equal(data.observations[0, :, 0], [2, np.nan, 1.234, np.nan])
    np.testing.assert_array_equal(data.states[0, :3, 0], [1.5, -0.5, 1000])


@pytest.mark.parametrize("text", ["\u221222.5", "Zürich", "5 °C", "µ", "東京"])
def test_a_short_utf8_file_is_not_taken_for_a_code_page(text):
    table = f"trajectory,time,meas_x,meas_y\na,0,1.5,20.25\na,1,2.5,21.5\na,2,1203.75,{text}\n"
    assert decoded("table.csv", table.encode())[1] == table
