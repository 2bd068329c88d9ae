"""The user's cache folder."""

import contextlib
import os
from pathlib import Path


def cache_folder(*parts: str) -> Path | None:
    """None where there is no home folder to write to."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jmf_jax", *parts)
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder


def prune(cache: Path, most_bytes: int) -> None:
    """Remove the entries that have gone unused the longest."""
    with contextlib.suppress(OSError):  # Another process may be at it too.
        files, total = {path: path.stat() for path in cache.glob("*-cache")}, 0
        for path in sorted(files, key=lambda p: -max(files[p].st_atime, files[p].st_mtime)):
            if (total := total + files[path].st_size) > most_bytes:
                path.unlink()
