"""GeoJSON, GeoParquet and GeoDataFrames, as frames with a column for each coordinate."""

import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jmf_jax._utils import limits
from jmf_jax._utils.errors import InputError
from jmf_jax.io.tables.expansion import read_parquet

_WGS84 = "OGC:CRS84"


def from_geodataframe(frame: pd.DataFrame, where: str) -> pd.DataFrame:
    rest = pd.DataFrame(frame.drop(columns=frame.geometry.name))
    return _with_coordinates(rest, *_coordinates(frame.geometry.to_numpy(), where), frame.crs)


def from_geoparquet(path: Path, raw: bytes) -> pd.DataFrame | None:
    """None if it is plain Parquet, or no valid Parquet at all."""
    import pyarrow.parquet as parquet

    try:
        about = (parquet.read_metadata(pa.BufferReader(raw)).metadata or {}).get(b"geo")
    except (pa.ArrowException, OSError):
        return None
    if about is None:
        return None
    import shapely

    try:
        table, name = read_parquet(path, raw), (about := json.loads(about))["primary_column"]
        column, crs = table[name].combine_chunks(), about["columns"][name].get("crs", _WGS84)
        if pa.types.is_struct(column.type):
            x, y = (column.field(axis).to_numpy(zero_copy_only=False) for axis in "xy")
        else:
            x, y = _coordinates(shapely.from_wkb(column.cast(pa.binary()).to_pylist()), str(path))
    except (
        KeyError,
        json.JSONDecodeError,
        pa.ArrowException,
        OSError,
        shapely.errors.ShapelyError,
    ) as error:
        raise InputError(
            f"{path} is not valid GeoParquet of points ({error}). Write it again."
        ) from error
    rest = [n for n in table.column_names if n not in about["columns"] and n != "bbox"]
    return _with_coordinates(table.select(rest).to_pandas(), x, y, crs)


def from_geojson(path: Path, raw: bytes) -> pd.DataFrame:
    """Points with a time among their properties, or lines with a list of times."""
    limits.check(f"{path}, in bytes,", len(raw), limits.MARKUP_BYTES, "Split the file.")
    try:
        content = json.loads(raw)
        features = content["features"] if content["type"] == "FeatureCollection" else [content]
        rows = [row for number, feature in enumerate(features, 1) for row in _rows(feature, number)]
        crs = (content.get("crs") or {"properties": {"name": _WGS84}})["properties"]["name"]
        # Beside lines, points are waypoints.
        rows = [row for row in rows if row[2]] or rows
        if any(len(point) == 1 for point, *_ in rows):
            raise ValueError("a position has one number")
        x, y, z = (
            np.array([[*point, *[np.nan] * 3][:3] for point, *_ in rows], float).reshape(-1, 3).T
        )
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path} is not GeoJSON of points or lines ({type(error).__name__}: {error}). Give a "
            "FeatureCollection whose features have times."
        ) from error
    frame = pd.DataFrame([properties for _, properties, _ in rows], dtype=object)
    # A long id would lose digits as a float, which a gap in its column would make it.
    frame = frame.apply(
        lambda c: c if any(isinstance(v, int) and abs(v) > 2**53 for v in c) else c.infer_objects()
    )
    if np.isfinite(z).any() and "elevation" not in frame:
        frame["elevation"] = z
    return _with_coordinates(frame, x, y, crs)


def _rows(
    feature: dict[str, Any], number: int
) -> Iterator[tuple[list[float], dict[str, Any], bool]]:
    """Each fix's position and properties, and whether it lies on a line."""
    geometry, own = feature.get("geometry", feature) or {}, feature.get("properties") or {}
    if geometry.get("type", "Point") == "Point":  # An empty one is a fix with no position.
        yield (
            geometry.get("coordinates") or [],
            {k: v for k, v in own.items() if not isinstance(v, list | dict)},
            False,
        )
    elif geometry.get("type") in ("LineString", "MultiLineString"):
        listed = own | (own.get("coordinateProperties") or {})
        keys = ("coordTimes", "times", "timestamps", "time")
        times: Any = next((listed[key] for key in keys if isinstance(listed.get(key), list)), None)
        lines = geometry["coordinates"]
        if geometry["type"] == "LineString":
            lines, times = [lines], times and [times]
        parts = np.cumsum([1, *(not _is_cut(*pair) for pair in itertools.pairwise(lines))])
        for part, line in enumerate(lines):
            name = f"{number}/{parts[part]}" if parts[-1] > 1 else str(number)
            for point, time in zip(line, times[part] if times else [None] * len(line), strict=True):
                yield point, {"trajectory": name, "time": time}, True


def _is_cut(before: list[list[float]], after: list[list[float]]) -> bool:
    """Whether these are one line, which RFC 7946 has cut in two at the antimeridian."""
    return bool(before and after) and abs(before[-1][0] - after[0][0]) == 360


def _coordinates(geometries: np.ndarray, where: str) -> tuple[np.ndarray, np.ndarray]:
    import shapely

    if (shapely.get_type_id(geometries) > shapely.GeometryType.POINT).any():
        raise InputError(
            f"{where} holds lines or areas. Give one point for each fix, with its time."
        )
    points = np.array(geometries, object)
    points[shapely.is_empty(points)] = None
    return shapely.get_x(points), shapely.get_y(points)


def _with_coordinates(
    frame: pd.DataFrame, x: np.ndarray, y: np.ndarray, crs: object
) -> pd.DataFrame:
    """As `lon` and `lat` or, with no reference system, as `x` and `y`."""
    import pyproj

    names = ("x", "y") if crs is None else ("lon", "lat")
    if crs is not None:
        try:
            to_degrees = pyproj.Transformer.from_crs(pyproj.CRS(crs), _WGS84, always_xy=True)
        except pyproj.exceptions.ProjError as error:
            raise InputError(
                f"The reference system is unknown ({error}). Use EPSG:4326."
            ) from error
        x, y = (np.array(part) for part in to_degrees.transform(x.tolist(), y.tolist()))
    renamed = frame.rename(columns={name: f"raw_{name}" for name in names})
    return pd.concat([pd.DataFrame(dict(zip(names, (x, y))), frame.index), renamed], axis=1)
