"""GPX in and out. The document is edited in place, so it keeps all that it came with."""

import contextlib
import io
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import IO
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import pandas as pd

from jmf_jax.core import limits
from jmf_jax.core.errors import InputError
from jmf_jax.io.writing import iso_times
from jmf_jax.tracking.log import METRES_PER_HDOP, Log, check_range, is_void

_NAMESPACE = "http://www.topografix.com/GPX/1/1"
_LARGEST = 2**28  # Bytes. The tree takes some ten times as much memory.
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def read_gpx(path: Path, raw: bytes) -> Log:
    root = _parse(path, raw)
    runs = [
        (f"{(track.findtext('{*}name') or '').strip() or number}", segment.findall("{*}trkpt"))
        for number, track in enumerate(root.findall("{*}trk"), 1)
        for segment in track.findall("{*}trkseg")
    ]
    if not any(points for _, points in runs):
        runs = [
            (route.findtext("{*}name") or "route", route.findall("{*}rtept"))
            for route in root.findall("{*}rte")
        ]
    runs = [run for run in runs if run[1]]
    unique = len({name for name, _ in runs}) == len(runs)
    names = [
        name if unique else f"{name}/{i}"
        for i, (name, points) in enumerate(runs, 1)
        for _ in points
    ]
    points = [point for _, each in runs for point in each]
    prefix = root.tag.removesuffix("gpx")

    def numbers(texts: Iterable[str | None]) -> np.ndarray:
        return pd.to_numeric(pd.Series(list(texts), dtype=object), errors="coerce").to_numpy(float)

    east, north = (numbers(point.get(key) for point in points) for key in ("lon", "lat"))
    spelled = pd.Series(
        [(point.findtext(prefix + "time") or "").strip() for point in points], dtype=object
    )
    time = pd.to_datetime(spelled, format="ISO8601", utc=True, errors="coerce")
    fixes = {
        "trajectory": names,
        "time": time,
        "seconds": (time - time.min()).dt.total_seconds() if time.notna().any() else np.nan,
        "east": east,
        "north": north,
        "accuracy": METRES_PER_HDOP * numbers(point.findtext(prefix + "hdop") for point in points),
    }
    others = pd.DataFrame(
        {"elevation": numbers(point.findtext(prefix + "ele") for point in points)}
    )
    log = Log(
        str(path),
        pd.DataFrame(fixes),
        others.dropna(axis=1, how="all"),
        Counter(),
        True,
        root,
        points,
    )
    log.keep(~is_void(east, north, True), "void")
    check_range(
        log.fixes["east"].to_numpy(),
        log.fixes["north"].to_numpy(),
        lambda i: f"{path}, point {i + 1}",
    )
    return log


def _parse(path: Path, raw: bytes) -> Element:
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import iterparse

    limits.check(f"{path}, in bytes,", len(raw), _LARGEST, "Split the file.")
    try:
        events = iterparse(io.BytesIO(raw.lstrip(b" \t\r\n")), ["start-ns"])
        for _, (prefix, uri) in events:
            with contextlib.suppress(ValueError):  # ElementTree keeps ns0, ns1 and so on to itself.
                ElementTree.register_namespace(prefix, uri)
    except DefusedXmlException as error:
        raise InputError(
            f"{path} declares XML entities, which are never expanded. Remove its DOCTYPE."
        ) from error
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(
            f"{path} is not valid XML ({error}). If it was cut off, close its open tags."
        ) from error
    root = events.root
    if (kind := root.tag.rpartition("}")[2]) != "gpx":
        raise InputError(
            f"{path} is {kind[:20]!r} XML, not GPX. Convert it to GPX, as GPSBabel can."
        )
    return root


def write_gpx(file: IO[bytes], logs: list[Log], tables: list[pd.DataFrame]) -> None:
    root, *others = map(_edited, logs, tables)
    prefix, order = root.tag.removesuffix("gpx"), ["wpt", "rte", "trk", "extensions"]
    for other in others:
        own = other.tag.removesuffix("gpx")  # GPX 1.0 and 1.1 have different namespaces.
        for element in other.iter():
            if element.tag.rpartition("}")[0] == own[:-1]:
                element.tag = prefix + element.tag.removeprefix(own)
        root.extend(child for child in other if child.tag.removeprefix(prefix) in order[:3])
    ranks = {prefix + tag: rank for rank, tag in enumerate(order, 1)}
    root[:] = sorted(root, key=lambda child: ranks.get(child.tag, 0))
    if prefix:
        ElementTree.register_namespace("", prefix[1:-1])
    try:
        ElementTree.ElementTree(root).write(file, "UTF-8", xml_declaration=True)
    except RecursionError as error:
        raise InputError(
            "The GPX nests its elements too deeply to write. Write CSV instead."
        ) from error


def _edited(log: Log, table: pd.DataFrame) -> Element:
    root, points = (
        (log.document, log.elements) if log.document is not None else _new_document(table)
    )
    for point, lat, lon in zip(points, table["lat"], table["lon"]):
        point.attrib.update(lat=f"{lat:.9f}", lon=f"{(lon + 180) % 360 - 180:.9f}")
    return root


def _new_document(table: pd.DataFrame) -> tuple[Element, list[Element]]:
    ns = f"{{{_NAMESPACE}}}"
    root, segments, points = Element(ns + "gpx", version="1.1", creator="jmf_jax"), {}, []
    names = table["trajectory"].astype(str)
    for name in names.unique():
        track = SubElement(root, ns + "trk")
        SubElement(track, ns + "name").text = _NOT_XML.sub("", name)
        segments[name] = SubElement(track, ns + "trkseg")
    absent = [None] * len(table)
    heights = pd.to_numeric(table["elevation"], errors="coerce") if "elevation" in table else absent
    for name, height, time in zip(
        names, heights, iso_times(table["time"]) if table["time"].dtype.kind == "M" else absent
    ):
        points.append(SubElement(segments[name], ns + "trkpt"))
        for tag, value in (("ele", height), ("time", time)):
            if pd.notna(value):
                SubElement(points[-1], ns + tag).text = str(value)
    return root, points
