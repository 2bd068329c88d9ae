"""Read text as people save it, and write files so that a crash never leaves half of one."""

import contextlib
import gzip
import io
import json
import os
import secrets
import shutil
import sys
import warnings
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from charset_normalizer import from_bytes

from jmf_jax._utils import limits
from jmf_jax._utils.errors import InputError

Json = dict[str, Any]  # What one of our JSON files holds.
FORMAT_VERSION = 5
_CHUNK = 2**20

CODE_PAGE = "cp1252"  # Excel's, in the West. A short file does not show if it is in another.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", CODE_PAGE]
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or zip archive",
    b"\x1f\x8b": "compressed",
    b"\x89HDF": "HDF5",
}


def read_bytes(path: Path, limit: int) -> bytes:
    """The path `-` is standard input."""
    if str(path) == "-":
        raw = sys.stdin.buffer.read(limit + 1)
        limits.check("standard input, in bytes,", len(raw), limit, "Split it.")
        return raw
    if not path.exists() or path.is_dir():
        raise InputError(f"There is no file {path}. Check the path.")
    limits.check(f"{path}, in bytes,", path.stat().st_size, limit, "Split the file.")
    with path.open("rb") as file:
        return file.read(limit)


def read_unpacked(path: Path, limit: int) -> bytes:
    """The limit also holds for what a gzipped file expands to, which is measured first."""
    raw = read_bytes(path, limit)
    if not raw.startswith(b"\x1f\x8b"):
        return raw
    try:
        stream = gzip.GzipFile(fileobj=io.BytesIO(raw))
        size = len(head := stream.read(_CHUNK))
        if head.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith((b"<", b"{")):
            limit = min(limit, limits.MARKUP_BYTES)
        limit = min(limit, max(limits.GZIP_RATIO * len(raw), limits.ANY_GZIP_BYTES))
        while size <= limit and (chunk := stream.read(_CHUNK)):
            size += len(chunk)
        if size <= limit:
            return gzip.decompress(raw)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is cut off or damaged ({error}). Compress it again.") from error
    raise InputError(
        f"Too large: {path} unpacks to over the limit of {limit:,} bytes for a file of its kind "
        "and size. Split it, or unpack it first."
    )


def decoded(path: Path, raw: bytes) -> tuple[str, str]:
    """The encoding and the text."""
    for magic, kind in _NOT_TEXT.items():
        if raw.startswith(magic):
            raise InputError(f"{path} is {kind}, not text. Save or unpack it as a text file.")
    matches = from_bytes(raw, threshold=1e9, cp_isolation=_ENCODINGS)
    if (found := matches.best()) is None:
        raise InputError(f"{path} is not text in UTF-8, UTF-16 or {CODE_PAGE}. Save it as UTF-8.")
    if found.encoding == CODE_PAGE:  # Its text is hardly ever valid UTF-8 by chance.
        found = next((each for each in matches if each.encoding == "utf_8"), found)
    return found.encoding, str(found).lstrip("\ufeff")


def warn_of_guess(path: Path | str, encoding: str, names: Iterable[str]) -> None:
    """A file does not say which code page it is in. That matters only for the spelling of names."""
    if encoding == CODE_PAGE and not "".join(names).isascii():
        message = f"{path} is not UTF-8, so its names were read as {encoding}."
        warnings.warn(f"{message} Save it as UTF-8 if they look wrong.", stacklevel=2)


@contextlib.contextmanager
def replacing(path: Path, mode: str = "w") -> Iterator[IO[Any]]:
    """Write beside `path`, then swap the finished file in. It keeps the old one's permissions."""
    text: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "newline": ""}
    if path.exists() and not path.is_file():  # A pipe or a device cannot be swapped.
        with path.open(mode, **text) as file:
            yield file
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(6)}.partial")
    try:
        with partial.open(mode, **text) as file:
            if path.exists():
                shutil.copymode(path, partial)
            yield file
        sync(partial)
        partial.replace(path)
        sync(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def sync(path: Path) -> None:
    if os.name != "posix":
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_json(path: Path, content: Json) -> None:
    with replacing(path) as file:
        json.dump({"format_version": FORMAT_VERSION, **content}, file, indent=1)
        file.write("\n")


def read_json(path: Path) -> Json:
    try:
        content = json.loads(read_bytes(path, limits.MODEL_FILE_BYTES))
        version = int(content["format_version"])
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise damaged(path) from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade jmf_jax."
        )
    return content


def damaged(path: Path) -> InputError:
    return InputError(f"{path} is damaged. Restore it from a copy, or train again.")
