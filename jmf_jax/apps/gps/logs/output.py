"""Write cleaned tracks, whole or not at all."""

from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from jmf_jax._utils.errors import InputError
from jmf_jax.apps.gps.logs.gpx import write_gpx
from jmf_jax.apps.gps.logs.log import Log
from jmf_jax.io.files import replacing
from jmf_jax.io.tables.writing import iso_times, write_table

TABLE_SUFFIXES = (".csv", ".geojson", ".parquet")
SUFFIXES = (".gpx", *TABLE_SUFFIXES)


def write_tracks(out: Path | None, logs: list[Log], tables: list[pd.DataFrame]) -> None:
    suffix = out.suffix.lower() if out else ".csv"
    if suffix in (".gpx", ".geojson") and not logs[0].geographic:
        raise InputError(
            f"{suffix} holds latitude and longitude, and this log is in metres. Write .csv or "
            ".parquet."
        )
    table = pd.concat(tables, ignore_index=True)
    if out is None or suffix == ".csv":
        write_table(out, [(name, plain_column(column)) for name, column in table.items()])
        return
    with replacing(out, "wb") as file:
        if suffix == ".gpx":
            write_gpx(file, logs, tables)
        elif suffix == ".geojson":
            _write_geojson(file, table)
        else:
            table.astype(
                {name: str for name, kind in table.dtypes.items() if kind == "object"}
            ).to_parquet(file, index=False)


def plain_column(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "M":
        return iso_times(column)
    if column.dtype.kind in "iufb" and isinstance(column.dtype, np.dtype):
        return column.to_numpy(int if column.dtype.kind == "b" else None)
    return column.astype(object).where(column.notna(), "").to_numpy()


def _write_geojson(file: IO[bytes], table: pd.DataFrame) -> None:
    """A point for each fix, so that each keeps its time, speed and mode."""
    rest = table.drop(columns=["lon", "lat"])
    properties = rest.to_json(orient="records", lines=True, date_format="iso").splitlines()
    file.write(b'{"type": "FeatureCollection", "features": [')
    heights = pd.to_numeric(table.get("elevation", table["lon"] * np.nan), errors="coerce")
    for i, (lon, lat, height, own) in enumerate(
        zip(table["lon"], table["lat"], heights, properties)
    ):
        position = f"{(lon + 180) % 360 - 180:.9f}, {lat:.9f}" + (
            f", {height}" if np.isfinite(height) else ""
        )
        point = f'{{"type": "Point", "coordinates": [{position}]}}'
        feature = f'{{"type": "Feature", "geometry": {point}, "properties": {own}}}'
        file.write(((",\n" if i else "\n") + feature).encode())
    file.write(b"\n]}\n")
