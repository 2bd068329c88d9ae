"""Tell a log's format by its content, and read it."""

import re
from os import PathLike
from pathlib import Path

import numpy as np
import pyarrow as pa

from jmf_jax._utils import limits
from jmf_jax._utils.errors import InputError, unknown
from jmf_jax.apps.gps.logs import gnss_logger, nmea, spatial
from jmf_jax.apps.gps.logs.columns import names_coordinates
from jmf_jax.apps.gps.logs.fitness import read_fit, read_tcx
from jmf_jax.apps.gps.logs.gpx import read_gpx
from jmf_jax.apps.gps.logs.log import Log, Options, finished
from jmf_jax.apps.gps.logs.tables import read_fix_table, table_names
from jmf_jax.apps.gps.logs.xml import local_name, parse_xml
from jmf_jax.io.files import read_unpacked
from jmf_jax.io.tables.sheets import Source, frame_sheet, read_sheet

_COORDINATES = ("degrees", "metres")
_XML_READERS = {"gpx": read_gpx, "TrainingCenterDatabase": read_tcx}


def read_log(source: Source, options: Options) -> Log:
    if options.step is not None and not 0 < options.step < np.inf:
        raise InputError(f"step must be a positive number of seconds, not {options.step}.")
    if options.coordinates not in (None, *_COORDINATES):
        raise unknown("kind of coordinates", options.coordinates, _COORDINATES)
    if isinstance(source, str | PathLike):
        return finished(_read_file(Path(source), options), options.step)
    if hasattr(source, "active_geometry_name") and not _told_coordinates(options):
        source = spatial.from_geodataframe(source, "The frame")
    sheet = frame_sheet(source, "The frame", may_be_empty=True)
    log = read_fix_table(sheet, options, source if hasattr(source, "iloc") else None)
    return finished(log, options.step) if len(sheet.lines) else log


def _told_coordinates(options: Options) -> bool:
    return bool({"lat", "lon", "x", "y"} & options.layout.columns.keys())


def _read_file(path: Path, options: Options) -> Log:
    raw = read_unpacked(path, limits.FILE_BYTES)
    head = _ascii(raw[: 2**14]).lstrip("\xef\xbb\xbf\xff\xfe \t\r\n")
    if raw[8:12] == b".FIT":
        return read_fit(path, raw)
    if head.startswith("<"):
        root = parse_xml(path, raw)
        if (kind := local_name(root)) not in _XML_READERS:
            raise InputError(
                f"{path} is {kind[:20]!r} XML, not GPX or TCX. Convert it, as GPSBabel can."
            )
        return _XML_READERS[kind](path, root)
    if gnss_logger.HEADER.search(head):
        return gnss_logger.read_gnss_logger(path, _ascii(raw))
    frame = spatial.from_geojson(path, raw) if head.startswith("{") else None
    frame = spatial.from_geoparquet(path, raw) if raw.startswith(b"PAR1") else frame
    if frame is not None:
        return read_fix_table(frame_sheet(frame, str(path)), options)
    if nmea.SENTENCE.search(head) or re.match(r"\$[A-Z]{5},", head):
        lines = [line for line in head.splitlines() if "$" not in line]
        # A table may hold sentences in a column.
        if not (_told_coordinates(options) or any(map(names_coordinates, lines))):
            return nmea.read_nmea(path, _ascii(raw))
    sheet = read_sheet(path, table_names(options), raw)
    del raw
    log = read_fix_table(sheet, options)
    del sheet
    pa.default_memory_pool().release_unused()  # Arrow keeps the text's memory otherwise.
    return log


def _ascii(raw: bytes) -> str:
    """The ASCII in any encoding, and among any noise."""
    return raw.replace(b"\0", b"").decode("latin-1")
