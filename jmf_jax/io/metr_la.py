"""The METR-LA freeway speeds, in any of their three public forms."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jmf_jax._utils import limits
from jmf_jax._utils.errors import InputError
from jmf_jax.systems.traffic import Speeds

WHERE = (
    "The traffic task needs the METR-LA data set (Li, Yu, Shahabi and Liu, ICLR 2018). Its authors "
    "link to metr-la.h5 from their repository, github.com/liyaguang/DCRNN. Pass that file, or a "
    "copy named METR-LA.csv or node_values.npy, with --data PATH."
)


def read_speeds(path: Path) -> Speeds:
    if not path.is_file():
        raise InputError(f"There is no file {path}. {WHERE}")
    limits.check(f"{path}, in bytes,", path.stat().st_size, limits.FILE_BYTES, "Use fewer days.")
    read = {".h5": _from_hdf5, ".hdf5": _from_hdf5, ".npy": _from_npy}.get(
        path.suffix.lower(), _from_csv
    )
    try:
        sensors, values, day_share = read(path)
        values = np.array(values, np.float32)
    except (OSError, KeyError, ValueError, IndexError, EOFError) as error:
        raise InputError(f"{path} is not METR-LA as published ({error}). {WHERE}") from error
    values[~(np.isfinite(values) & (values > 0))] = np.nan
    return Speeds(tuple(sensors), values, np.round(day_share * 1440).astype(int) % 1440)


def _from_hdf5(path: Path) -> tuple[Iterable[str], np.ndarray, np.ndarray]:
    try:
        import h5py
    except ImportError as error:
        raise InputError(f"Reading {path} needs h5py. Run: pip install h5py") from error

    with h5py.File(path, "r") as file:
        frame = file["df"]
        sensors = frame["axis0"][:].astype(str).tolist()
        kind = np.bytes_(frame["axis1"].attrs.get("kind", b"")).decode()
        unit = re.search(r"datetime64\[(\w+)", kind)  # pandas before 3 names none.
        times = frame["axis1"][:].astype(f"datetime64[{unit[1] if unit else 'ns'}]")
        day_share = (times - times.astype("datetime64[D]")) / np.timedelta64(1, "D")
        return sensors, frame["block0_values"][:], day_share


def _from_csv(path: Path) -> tuple[Iterable[str], np.ndarray, np.ndarray]:
    import pandas as pd

    frame = pd.read_csv(path, index_col=0, encoding="utf-8-sig")
    times = pd.to_datetime(frame.index.astype(str), format="ISO8601")
    return (
        map(str, frame.columns),
        frame.to_numpy(float),
        (times.hour * 60 + times.minute).to_numpy() / 1440,
    )


def _from_npy(path: Path) -> tuple[Iterable[str], np.ndarray, np.ndarray]:
    array = np.load(path, allow_pickle=False)
    if array.ndim != 3 or array.shape[2] != 2:
        raise ValueError(f"its shape is {array.shape}, not [time, sensor, 2]")
    return [f"sensor{i}" for i in range(array.shape[1])], array[..., 0], array[:, 0, 1]
