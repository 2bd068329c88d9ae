import json

import h5py
import numpy as np
import pandas as pd
import pytest

import jmf_jax as jmf
from jmf_jax.apps.cli.main import main
from jmf_jax.io.metr_la import read_speeds
from jmf_jax.systems import traffic

TIMES = pd.date_range("2012-03-01", periods=4 * 288, freq="5min", unit="ns")
MINUTES = (TIMES.hour * 60 + TIMES.minute).to_numpy()


def test_the_three_public_forms_agree(tmp_path):
    values = np.random.default_rng(0).uniform(10, 70, (len(TIMES), 3)).round(2)
    values[5, 1] = 0
    sensors = ["773869", "767541", "767542"]
    pd.DataFrame(values, TIMES, sensors).to_csv(tmp_path / "METR-LA.csv")
    day_share = np.broadcast_to(MINUTES[:, None] / 1440, values.shape)
    np.save(tmp_path / "node_values.npy", np.stack([values, day_share], -1).astype(np.float32))
    with h5py.File(tmp_path / "metr-la.h5", "w") as file:
        file["df/axis0"], file["df/axis1"] = (
            np.array(sensors, "S"),
            TIMES.to_numpy().astype(np.int64),
        )
        file["df/block0_values"] = values
    for path in tmp_path.iterdir():
        speeds = read_speeds(path)
        np.testing.assert_allclose(speeds.values, np.where(values == 0, np.nan, values), rtol=1e-6)
        np.testing.assert_array_equal(speeds.minute_of_day, MINUTES)
        assert path.suffix == ".npy" or list(speeds.sensors) == sensors
    assert speeds.modes[12 * np.array([5, 6, 10, 15, 19])].tolist() == [3, 0, 1, 2, 3]


def test_days_are_split_in_order_and_pieces_join_without_a_jump():
    clock = np.arange(len(TIMES), dtype=np.float32)[:, None].repeat(101, 1)
    train, validation, test = traffic.split(traffic.Speeds(("s",) * 101, clock, MINUTES))
    assert (
        train.values.max() < validation.values.min() < validation.values.max() < test.values.min()
    )
    data = traffic.splice(test, np.zeros(101), 8, np.random.default_rng(0))
    np.testing.assert_array_equal(
        data.states[..., 0] - data.x0[:, :1], np.tile(np.arange(1, 51), (8, 1))
    )
    assert data.observations.shape == (8, 50, 100) and set(data.modes.ravel()) == {0, 1, 2, 3}


@pytest.mark.slow
@pytest.mark.long
def test_the_task_runs_on_a_real_week(data_dir, tmp_path):
    flags = "--filter jmfnet --epochs 1 --batches 25 --batch-size 4 --train-size 128"
    flags += " --validation-size 32 --test-size 32"
    week = str(data_dir / "metr-la/week1.csv")
    assert (
        main(
            ["train", "--system", "traffic", "--data", week, "--out", str(tmp_path), *flags.split()]
        )
        == 0
    )
    scores = json.loads((tmp_path / "metrics.json").read_text())["test"]
    assert scores["jmfnet"]["mse_unseen"] < scores["last-known"]["mse_unseen"]
    assert scores["ridge"]["mse_seen"] == pytest.approx(0, abs=1e-6)
    assert jmf.load(tmp_path).model.modes[0].f.params["hidden2"]["kernel"].shape == (300, 300)


@pytest.mark.parametrize("unit", ["us", "ns"])
def test_the_stored_unit_of_time_is_used(unit, tmp_path):
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file["df/axis0"], file["df/block0_values"] = [b"1"], np.ones((2, 1))
        file["df/axis1"] = np.array(["2012-03-01T06:00", "2012-03-01T06:05"], f"M8[{unit}]").astype(
            np.int64
        )
        file["df/axis1"].attrs["kind"] = np.bytes_(f"datetime64[{unit}]")
    assert read_speeds(tmp_path / "m.h5").minute_of_day.tolist() == [360, 365]
