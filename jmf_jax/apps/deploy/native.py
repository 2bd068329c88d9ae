"""Compile C with the compiler at hand, and keep the result for next time."""

import contextlib
import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path

from jmf_jax.io.cache import cache_folder

_FLAGS = (
    "-std=gnu99",
    "-O2",
    "-ftree-vectorize",
    "-fno-trapping-math",
    "-fno-math-errno",
    "-shared",
    "-fPIC",
)
_TUNINGS = (("-march=native",), ())  # Not every compiler knows the first.


def load_library(files: Mapping[str, str], source: str) -> ctypes.CDLL:
    """Raises `OSError`, with the reason, if there is no compiler or it fails."""
    named = _command(os.environ.get("CC", "")) or [
        next(filter(shutil.which, ("cc", "gcc", "clang")), "cc")
    ]
    if not shutil.which(named[0]):
        raise OSError(f"there is no C compiler named {named[0]}")
    # The code is tuned to this machine, and a home folder may be shared by several.
    key = hashlib.sha256(repr((files, named, _FLAGS, platform.uname())).encode()).hexdigest()
    cache = _private_cache()
    with tempfile.TemporaryDirectory(dir=cache, ignore_cleanup_errors=True) as scratch:
        built, entry = Path(scratch, "filter.so"), cache and cache / f"{key}-cache"
        if entry and (code := _read_checked(entry)):  # Loading a damaged library would crash.
            built.write_bytes(code)
            return ctypes.CDLL(str(built))
        for path, text in files.items():
            Path(scratch, Path(path).name).write_text(text)
        for tuning in _TUNINGS:
            command = [*named, *_FLAGS, *tuning, source, "-lm", "-o", built.name]
            if not (
                done := subprocess.run(command, cwd=scratch, capture_output=True, text=True)
            ).returncode:
                break
        else:
            raise OSError(f"{named[0]} failed: {done.stderr.strip()[:200]}")
        library = ctypes.CDLL(str(built))
        if cache and entry:
            with contextlib.suppress(OSError):
                code, whole = built.read_bytes(), Path(scratch, "entry")
                whole.write_bytes(hashlib.sha256(code).digest() + code)
                whole.replace(entry)
        return library


def _read_checked(path: Path) -> bytes | None:
    """What follows the checksum, or None if it is absent or damaged."""
    stored = path.read_bytes() if path.exists() else b""
    return stored[32:] if hashlib.sha256(stored[32:]).digest() == stored[:32] else None


def _command(text: str) -> list[str]:
    """A path may hold spaces, and on Windows backslashes, which a POSIX shell would drop."""
    if shutil.which(text):
        return [text]
    words = shlex.shlex(text, posix=True)
    words.whitespace_split, words.escape, words.commenters = True, "", ""
    return list(words)


def _private_cache() -> Path | None:
    """None unless only this user can write to it, since what it holds is run."""
    folder = cache_folder("native")
    if folder is None or not hasattr(os, "getuid"):
        return folder
    status = folder.stat()
    safe = status.st_uid == os.getuid() and not status.st_mode & 0o022
    return folder if safe and os.access(folder, os.W_OK) else None
