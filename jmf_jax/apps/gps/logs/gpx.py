"""GPX in and out. The document is edited in place, so it keeps all that it came with."""

import itertools
import re
from collections import Counter
from pathlib import Path
from typing import IO
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import pandas as pd

from jmf_jax._utils.errors import InputError
from jmf_jax.apps.gps.logs.log import METRES_PER_HDOP, Log, from_records, is_void, numbers
from jmf_jax.apps.gps.logs.xml import local_name
from jmf_jax.io.tables.writing import iso_times

_NAMESPACE = "http://www.topografix.com/GPX/1/1"
_OLD_NAMESPACE = "http://www.topografix.com/GPX/1/0"
# Garmin's extension, whose speed and course have the units of GPX 1.0's own.
_GARMIN = "{http://www.garmin.com/xmlschemas/TrackPointExtension/v2}"
_SENSORS = {"heart_rate": "hr", "cadence": "cad"}  # Columns, and their tags in that extension.
_ONLY_IN_1_0 = ("course", "speed", "url", "urlname")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def read_gpx(path: Path, root: Element) -> Log:
    runs = [
        (f"{(track.findtext('{*}name') or '').strip() or number}", segment.findall("{*}trkpt"))
        for number, track in enumerate(root.findall("{*}trk"), 1)
        for segment in track.findall("{*}trkseg")
    ]
    if not any(points for _, points in runs):
        runs = [
            ((route.findtext("{*}name") or "").strip() or "route", route.findall("{*}rtept"))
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

    def child(tag: str) -> np.ndarray:
        return numbers(point.findtext(prefix + tag) for point in points)

    def reported(tag: str) -> np.ndarray:
        own = child(tag)
        extended = numbers(next((e.text for e in p.iter(_GARMIN + tag)), None) for p in points)
        return np.where(np.isnan(own), extended, own)

    east, north = (numbers(point.get(key) for point in points) for key in ("lon", "lat"))
    unfixed = np.array([point.findtext(prefix + "fix") == "none" for point in points], bool)
    east, north = np.where(unfixed, 0, [east, north])
    records = {
        "trajectory": names,
        "time": [(point.findtext(prefix + "time") or "").strip() for point in points],
        "east": east,
        "north": north,
        "accuracy": METRES_PER_HDOP * child("hdop"),
        "speed": reported("speed"),
        "course": reported("course"),
        "elevation": child("ele"),
        **{
            name: numbers(point.findtext(f"{prefix}extensions//{{*}}{tag}") for point in points)
            for name, tag in _SENSORS.items()
        },
    }
    log = from_records(str(path), pd.DataFrame(records), Counter(), ["elevation", *_SENSORS])
    void = {id(point) for point in itertools.compress(points, is_void(east, north, True))}
    for run in [*root.iterfind("{*}trk/{*}trkseg"), *root.iterfind("{*}rte")] if void else ():
        run[:] = [point for point in run if id(point) not in void]
    log.document, log.elements = root, [point for point in points if id(point) not in void]
    return log


def write_gpx(file: IO[bytes], logs: list[Log], tables: list[pd.DataFrame]) -> None:
    documents = list(map(_edited, logs, tables))
    if len({document.tag for document in documents}) > 1:
        documents = list(map(_as_version_1_1, documents))
    root, *others = documents
    prefix, order = root.tag.removesuffix("gpx"), ["wpt", "rte", "trk", "extensions"]
    root.extend(child for other in others for child in other if local_name(child) in order[:3])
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


def _as_version_1_1(root: Element) -> Element:
    """What GPX 1.1 has no element for goes among its extensions."""
    old, new = root.tag.removesuffix("gpx"), f"{{{_NAMESPACE}}}"
    if old == new:
        return root
    kept = ("wpt", "rte", "trk")
    root[:] = [child for child in root if local_name(child) in kept]
    root.attrib = {"version": "1.1", "creator": root.get("creator", "jmf_jax")}
    for parent in [e for e in root.iter() if local_name(e) in (*kept, "trkpt", "rtept")]:
        moved = [
            c
            for c in parent
            if c.tag.removeprefix(old) in _ONLY_IN_1_0 or c.tag != old + local_name(c)
        ]
        if moved:
            extensions = Element(new + "extensions")
            extensions.extend(moved)
            rest = [child for child in parent if child not in moved]
            at = next(
                (i for i, c in enumerate(rest) if local_name(c) in ("trkseg", "rtept")), len(rest)
            )
            parent[:] = [*rest[:at], extensions, *rest[at:]]
    for element in root.iter():
        if element.tag == old + (name := local_name(element)):
            element.tag = (f"{{{_OLD_NAMESPACE}}}" if name in _ONLY_IN_1_0 else new) + name
    return root


def _edited(log: Log, table: pd.DataFrame) -> Element:
    root, points = (
        (log.document, log.elements or [])
        if log.document is not None and "outlier" in table
        else _new_document(log, table)
    )
    for point, lat, lon in zip(points, table["lat"], table["lon"]):
        point.attrib.update(lat=f"{lat:.9f}", lon=f"{(round(lon, 9) + 180) % 360 - 180:.9f}")
        for course in point.iterfind("{*}course"):
            course.text = "0" if numbers([course.text])[0] == 360 else course.text
    return root


def _new_document(log: Log, table: pd.DataFrame) -> tuple[Element, list[Element]]:
    ns = f"{{{_NAMESPACE}}}"
    root, segments, points = Element(ns + "gpx", version="1.1", creator="jmf_jax"), {}, []
    names = table["trajectory"].astype(str)
    for name in names.unique():
        track = SubElement(root, ns + "trk")
        SubElement(track, ns + "name").text = _NOT_XML.sub("", name)
        segments[name] = SubElement(track, ns + "trkseg")
    absent = [None] * len(table)
    heights, *readings = (
        pd.to_numeric(table[name], errors="coerce") if name in table else absent
        for name in ("elevation", *_SENSORS)
    )
    times = table["time"]
    if times.dtype.kind in "iuf" and "instant" in log.fixes:  # A Unix time, in some unit.
        dated = log.fixes.sort_values("seconds")
        since = (dated["instant"] - dated["instant"].iloc[0]).dt.total_seconds()
        elapsed = pd.to_timedelta(np.interp(times, dated["time"], since).round(6), unit="s")
        times = pd.Series(dated["instant"].iloc[0] + elapsed)
    ElementTree.register_namespace("gpxtpx", _GARMIN[1:-1])
    stamps = iso_times(times) if times.dtype.kind == "M" else absent
    for name, height, time, *values in zip(names, heights, stamps, *readings):
        points.append(point := SubElement(segments[name], ns + "trkpt"))
        if pd.notna(height) and np.isfinite(height):  # The schema allows no exponent.
            SubElement(point, ns + "ele").text = np.format_float_positional(
                round(float(height), 9), trim="0"
            )
        if time is not None:
            SubElement(point, ns + "time").text = str(time)
        if known := {
            tag: v for tag, v in zip(_SENSORS.values(), values) if pd.notna(v) and 0 <= v < 256
        }:
            extension = SubElement(
                SubElement(point, ns + "extensions"), _GARMIN + "TrackPointExtension"
            )
            for tag, value in known.items():
                SubElement(extension, _GARMIN + tag).text = str(round(value))
    return root, points
